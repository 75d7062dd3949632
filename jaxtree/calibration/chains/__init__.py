"""Option chains as data, before any model.

A `Chain` is what the files hold (`chain.py`). From it come one expiry's `Quotes` (`quotes.py`) and
their put-call parity (`parity.py`), or a `Listing` of all the expiries of a day (`listing.py`).
The other files know the exchanges: roots, hours, settlement times, and prices in coins.
"""
