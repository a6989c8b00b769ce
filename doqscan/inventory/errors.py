"""The error for an inventory that cannot be reached, started or used."""

from blocklists.errors import DoqscanError


class InventoryError(DoqscanError):
    """The database failed us. The message never holds its password."""
