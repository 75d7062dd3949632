"""Non-recombining scenario trees (Kaut and Wallace)."""
