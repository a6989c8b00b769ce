"""One file for each format of address list. `recognition` says which a file is in."""
