"""Fitting a market's own numbers to prices.

`calibrate.py` does that for any market, through `unknowns.py` and `problem.py`. `chains.py` applies
it to the quotes of a chain, and `leverage.py` makes a stochastic volatility reprice them.
"""
