"""Recombining lattices for several assets."""
