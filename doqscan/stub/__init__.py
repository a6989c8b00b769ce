"""A stub resolver that spreads its queries over many upstreams, and races them."""
