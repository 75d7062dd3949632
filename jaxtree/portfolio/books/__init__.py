"""Pricing a whole file or frame of deals, for Python and for the command line alike.

1. Read and check the deals (`loading.py`).
2. Group those of one structure into batches, and run the batches side by side (`scheduling.py`).
3. Build each batch's option, market and method, and call the verbs on them (`valuation.py`).
4. Gather the results in the deals' order (`results.py`), beside the user's columns (`output.py`).
"""
