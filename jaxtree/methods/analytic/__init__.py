"""Closed forms and the exercise boundary."""
