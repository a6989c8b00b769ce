"""Stores results, and keeps them on disk while the database is away."""
