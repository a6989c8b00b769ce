"""The commands: each parses, calls one function, and renders the result."""
