"""Sampling the paths of any market."""
