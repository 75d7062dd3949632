"""Dupire's local volatility, from all the expiries of a chain.

It is bootstrapped from one expiry to the next on the forward equation, after Andreasen and Huge
(2011). American quotes are de-Americanised on the way. `fit.py` has the steps, and `risk.py`
differentiates a price through the fit, to each quote.
"""
