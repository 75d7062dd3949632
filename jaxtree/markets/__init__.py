"""Markets say how prices move."""
