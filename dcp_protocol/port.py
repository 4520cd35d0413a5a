"""The byte pipe under a link."""

from typing import Protocol


class Port(Protocol):
    """A serial line, real or simulated. Every method raises `PortError` when the line is gone."""

    def write(self, data: bytes) -> None:
        """Send all of `data` in one write."""

    def read(self, timeout_s: float) -> bytes:
        """Return what has arrived as soon as there is any, or nothing after `timeout_s`."""

    def set_baud(self, baud: int) -> None: ...

    def close(self) -> None: ...
