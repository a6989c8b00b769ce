"""Commands that measure resolvers, or resolve through them."""
