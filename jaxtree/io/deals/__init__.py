"""Deals: their vocabulary, their files, and the values that they describe."""
