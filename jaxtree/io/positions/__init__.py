"""Positions: what is held and how much of it, and the markets that value it.

1. A broker's statement gives up its table of positions (`statements.py`).
2. Each row is an option, a stock, a future or cash (`instruments.py`), on some underlying and in
   some size (`roles.py`, `holding_rows.py`, `holdings.py`).
3. Each underlying's market is found (`markets.py`), and joins the rows' own terms (`joining.py`).
"""
