"""The errors that a command shows as one line, without a traceback."""


class InputError(ValueError):
    """Something the user gave is wrong. The message names it and says what to do. Exit status 2."""


class BrokerError(RuntimeError):
    """The broker cannot be reached, or could not do what was asked. Exit status 1."""
