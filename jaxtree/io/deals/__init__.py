"""Deals: their vocabulary, their files, and the values that they describe.

1. Check each value by its key's reader (`vocabulary.py`): deal by deal in a deal file
   (`deal_files.py`), and column by column in a book (`book_*.py`). Both give `Deals` (`fields.py`).
2. Stack the deals of one structure into a `Batch` (`batch.py`).
3. Build a batch's market, option and method (`build_*.py`), fitting what its assets' files hold.
"""
