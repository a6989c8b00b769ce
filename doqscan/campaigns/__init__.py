"""Campaigns: rounds of measurements at resolvers. `queries` and `pages` are their kinds."""
