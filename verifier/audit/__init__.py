"""The control questions of an audit, and what their responses say: lying, validating, filtering."""
