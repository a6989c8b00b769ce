"""The weekly job: its plan, its stages, its doubts, and the folder that it publishes."""
