"""A portfolio, and its profit and loss in scenarios.

1. Like positions are valued together, as groups (`groups.py`, `valuing.py`).
2. What today has settled is fixed in each contract, and a smile gets its rule (`forms.py`).
3. A scenario moves spots and volatilities, and lets time pass (`shocks.py`, `moving.py`).
4. Values are interpolated in a table of each option (`interpolation.py`), and repriced wherever
   that is in doubt (`revaluation.py`).
"""
