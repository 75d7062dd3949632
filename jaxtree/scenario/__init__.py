"""Moment matching and non-recombining scenario trees."""
