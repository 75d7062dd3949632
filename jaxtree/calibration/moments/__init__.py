"""Moment matching: discrete laws with given means, variances, skewness, kurtosis and correlations.

`fit.py` finds a small one by optimisation (Kaut and Wallace), and `many_scenarios.py` a large one
by Høyland, Kaut and Wallace's heuristic. The other files estimate moments from a history, measure
and correct those of a tree's stages, and search for the range of prices that they leave open.
"""
