"""Compiling a function once: for the process, and with `enable_cache` for later runs too."""
