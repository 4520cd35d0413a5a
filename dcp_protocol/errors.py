"""One family of errors for everything that can go wrong between host and reader."""


class DcpError(Exception):
    """The base of every error in this package."""


class PortError(DcpError):
    """The port cannot be opened, or has gone."""
