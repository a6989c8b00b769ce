"""Times single queries to resolvers, protocol against protocol."""
