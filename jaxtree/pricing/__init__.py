"""The verbs, and the method that each uses by default."""
