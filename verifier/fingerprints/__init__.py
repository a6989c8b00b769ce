"""Tells which QUIC library a server runs. Nothing here needs a QUIC stack, so stored records can use it."""
