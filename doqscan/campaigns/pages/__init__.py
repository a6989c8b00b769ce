"""Times page loads in a real browser, for each DNS protocol."""
