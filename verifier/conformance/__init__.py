"""Holds one DoQ server against RFC 9250, for its operator."""
