"""The errors for a scan that cannot start or go on."""

from blocklists.errors import DoqscanError


class ScanError(DoqscanError):
    """This machine cannot send the scan: a privilege, a route or the link is missing."""


class PathLost(ScanError):
    """Nothing has replied for `outage_wait`, not even what did before. The scan can be resumed."""


class Paused(ScanError):
    """The exclusions cannot be read just now, so nothing can be planned."""
