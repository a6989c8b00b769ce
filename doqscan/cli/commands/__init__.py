"""A file for each command, in a folder for each section of `doqscan --help`."""
