"""The servers that the lab's hosts run."""
