"""What billing raises. Each message names the cause and, where there is one, the cure."""


class InputError(ValueError):
    """A value or file from a user is wrong. Nothing was changed."""


class LedgerError(Exception):
    """The ledger could not be read or written. The transaction left no trace."""
