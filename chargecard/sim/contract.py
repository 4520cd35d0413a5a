"""The shapes that virtual cards and emulated readers share."""

from typing import Any, Protocol, runtime_checkable


class Silent(Exception):
    """A virtual card or SAM gave no answer: it is absent, unpowered, or was pulled away."""


@runtime_checkable
class Chip(Protocol):
    """A virtual card or SAM that takes APDUs."""

    def reset(self) -> bytes:
        """Lose all that needs power, and return the ATR (contact) or ATS (contactless)."""

    def process(self, apdu: bytes) -> bytes:
        """Run one command. The answer ends in its status word."""

    def dump(self) -> dict[str, Any]:
        """All that the chip keeps without power, as JSON values."""


@runtime_checkable
class ContactlessChip(Chip, Protocol):
    uid: bytes
    type_b: bool


class Device(Protocol):
    """An emulated serial reader. It does no I/O and reads no clock: times are in seconds."""

    @property
    def baud(self) -> int: ...

    def receive(self, data: bytes, now: float) -> None:
        """Take bytes from the host."""

    def transmit(self, now: float) -> bytes:
        """Return the bytes that are due to the host by `now`."""

    def next_due(self) -> float | None:
        """When `transmit` next has work, if neither the host nor a card does anything."""

    def restart(self) -> None:
        """Lose power and come back: default baud rate, field off, SAMs unpowered."""
