"""Reads a server's certificates, and judges whether they are trusted."""
