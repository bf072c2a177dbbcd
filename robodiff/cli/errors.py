"""Errors that the command reports without a traceback."""


class UsageError(Exception):
    """A mistake that the user can mend. The message says how."""
