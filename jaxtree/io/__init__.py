"""Users' files to values."""
