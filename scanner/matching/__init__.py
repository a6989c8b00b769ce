"""Ties each reply to its probe, without keeping anything for a target."""
