"""A simulated population of hosts, on real sockets."""
