"""An implicit recombining tree for two assets, each with its own market."""
