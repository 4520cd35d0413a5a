"""The little of PC/SC that the driver needs, so that an emulator can stand in for pyscard."""

from enum import Enum, auto
from typing import Protocol


class Cause(Enum):
    NO_CARD = auto()  # absent, unpowered or reset by another program: nothing reached it
    LOST = auto()  # the exchange broke off, and the command may have run
    IN_USE = auto()  # another program holds the card
    OFFLINE = auto()  # the reader or the PC/SC service is gone


class PcscError(Exception):
    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Connection(Protocol):
    """Exclusive use of the card in one PC/SC reader. It ends when that card leaves."""

    @property
    def t0(self) -> bool:
        """Whether the protocol in use is T=0."""

    def reset(self) -> bytes:
        """Take the card's power away, give it back, and return the ATR."""

    def transmit(self, apdu: bytes) -> bytes: ...

    def close(self, *, power_off: bool = False) -> None:
        """Never raises."""


class Backend(Protocol):
    """A PC/SC context. Its methods and those of its connections raise only `PcscError`."""

    def readers(self) -> list[str]: ...

    def wait_for_card(self, reader: str, wait_ms: int) -> bool:
        """Return as soon as `reader` holds a card, or False after `wait_ms`."""

    def stayed_powered(self, reader: str) -> bool:
        """Whether the card has kept its power since a program last used it. Changes nothing."""

    def connect(self, reader: str) -> Connection:
        """Power the card if need be, without resetting it."""

    def close(self) -> None:
        """Never raises."""
