"""Moment matching: small discrete laws with given moments (Kaut and Wallace)."""
