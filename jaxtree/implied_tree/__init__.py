"""The recombining tree of a local volatility, walked forwards."""
