"""Answers questions from the inventory, without changing what was observed."""
