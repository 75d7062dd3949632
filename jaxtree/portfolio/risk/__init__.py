"""A portfolio's risk, and its report.

`risk.py` gathers the Greeks in money (`exposures.py`), a ladder, the losses in scenarios
(`scenarios.py`, `shortfall.py`) and the profit between two days (`attribution.py`). They are added
up by underlying and by currency (`totals.py`), and saved (`report.py`, `page.py`).
"""
