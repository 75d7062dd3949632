"""Recombining trees for one asset."""
