"""Grids for Asian and lookback options on one asset."""
