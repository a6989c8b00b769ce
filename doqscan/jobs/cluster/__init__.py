"""Spreads scans and campaigns over workers on several machines."""
