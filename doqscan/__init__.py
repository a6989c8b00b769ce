"""Discovers and verifies DNS over QUIC resolvers."""
