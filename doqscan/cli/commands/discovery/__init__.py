"""Commands that find and verify resolvers."""
