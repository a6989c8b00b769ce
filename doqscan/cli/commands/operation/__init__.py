"""Commands for running weekly scans."""
