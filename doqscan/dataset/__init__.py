"""Writes the inventory as a data set, to release with a paper."""
