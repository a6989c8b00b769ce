"""Joins blocklists, downloaded lists and the opt-out register into the gate."""
