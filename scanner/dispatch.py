"""The released path of `scanner.processes.dispatch`."""

from scanner.processes.dispatch import Traffic, dispatch

__all__ = ["Traffic", "dispatch"]
