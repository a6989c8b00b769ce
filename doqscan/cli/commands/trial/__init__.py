"""Commands for trying doqscan out."""
