"""Reads what other scanners found, and tells a UDP reply from every other outcome."""
