"""What is asked of an endpoint: its DoQ, its features, and what else its address serves."""
