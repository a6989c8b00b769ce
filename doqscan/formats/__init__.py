"""Files in and out, with no database."""
