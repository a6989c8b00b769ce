"""The packets that a scan sends. Nothing here knows of targets or settings."""
