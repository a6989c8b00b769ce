"""The inventory as one HTML page."""
