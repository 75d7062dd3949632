"""One market from all the expiries of a chain."""
