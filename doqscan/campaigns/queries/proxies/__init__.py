"""Proxies as vantage points: `measure --via` estimates what a client at a proxy's exit would see."""
