"""Finds QUIC endpoints without keeping state for any target."""
