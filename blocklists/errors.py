"""The root of every error that doqscan reports to a person instead of crashing."""


class DoqscanError(Exception):
    """The work could not be done. The message says what happened, where, and what to do."""


class InputError(DoqscanError, ValueError):
    """An argument, a setting or a file is wrong."""


class NeedsContact(InputError):
    """Too many public addresses for a command that does not say who is sending."""
