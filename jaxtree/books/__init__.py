"""Pricing a whole file or frame of deals, for Python and for the command line alike."""
