"""The errors for a scan that cannot start or go on."""

from blocklists.errors import DoqscanError


class ScanError(DoqscanError):
    """This machine cannot send the scan: a privilege, a route or the link is missing."""


class PathLost(ScanError):
    """The path stays down, or a stretch has failed in each of its sweeps. The scan can be resumed."""


class Paused(ScanError):
    """The exclusions cannot be read just now, so nothing can be planned."""
