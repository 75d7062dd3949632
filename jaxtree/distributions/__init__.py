"""Laws of returns."""
