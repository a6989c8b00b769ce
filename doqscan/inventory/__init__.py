"""The Postgres inventory of scans and resolvers."""
