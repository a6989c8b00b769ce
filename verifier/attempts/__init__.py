"""How one question reaches a server: within our limits, in its turn, and in the form that it wants."""
