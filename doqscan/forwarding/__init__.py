"""Forwards DNS queries to one server, for the stub and for the browser of page loads."""
