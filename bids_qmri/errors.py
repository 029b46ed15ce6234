"""Errors that are the user's to fix."""


class InputError(ValueError):
    """Bad input. The message names the file, the key and the remedy, and is shown without a traceback."""
