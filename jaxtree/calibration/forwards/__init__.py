"""The forward curve that all the expiries of a chain imply, before any smile is fitted.

Put-call parity, or its counterpart for American quotes, gives the spot, the rates, the cost of
borrowing and the cash dividends. On the way, stale quotes are set aside and the exercise is
inferred. `fit.py` has the steps.
"""
