"""The two kinds of error that the command line reports in one line."""


class UsageError(ValueError):
    """A setting, argument or file from a user is wrong. Nothing was changed. Exit status 2."""


class Failure(Exception):
    """The request was right, but a reader, card or server could not meet it. Exit status 1."""
