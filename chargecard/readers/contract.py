"""What the service needs from a reader, whatever its family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Literal, Self

from chargecard.clock import Clock, SystemClock
from chargecard.errors import Failure
from dcp_protocol.port import Port
from dcp_protocol.trace import Trace

if TYPE_CHECKING:
    from chargecard.readers.pcsc.backend import Backend


class ReaderError(Failure):
    """A reader command failed. Unless a subclass says otherwise, it may have reached the card."""


class ReaderOffline(ReaderError):
    """The port is gone or the reader is silent. Close the reader and open it again."""


class OutcomeUnknown(ReaderError):
    """The answer was lost or damaged and the command was not repeated. Ask the card."""


class CardGone(ReaderError):
    """The card did not answer, before or after the command took effect. Find it again."""


class SamNotPowered(ReaderError):
    """The slot is empty or has lost power, perhaps only after the command ran. Ask the SAM."""


class AuthenticationFailed(ReaderError):
    """A Mifare card refused the key, or left. It must be found again."""


class Unsupported(ReaderError):
    """This reader lacks what was asked of it. Nothing was sent."""


class Capability(StrEnum):
    CPU_CARD = "cpu_card"
    MIFARE = "mifare"
    SAM = "sam"
    LIGHTS = "lights"
    BUZZER = "buzzer"
    DISPLAY = "display"


class CardKind(StrEnum):
    TYPE_A = "type_a"  # ISO 14443-4: takes APDUs
    TYPE_B = "type_b"  # likewise
    MIFARE = "mifare"  # Mifare Classic
    OTHER = "other"  # good for its UID only


@dataclass(frozen=True, slots=True)
class Card:
    """An activated contactless card. `uid` is in wire order."""

    uid: bytes
    kind: CardKind
    atr: bytes = b""


KeyType = Literal["A", "B"]


class Reader(ABC):
    """An open reader. One thread owns it. Every method raises only `ReaderError`.

    SAM slots count from 1. A command marked `harmless` may be sent again after a lost answer;
    no other ever is.
    """

    capabilities: frozenset[Capability]
    sam_slots: int

    @property
    def echoing(self) -> bool:
        """Whether the adapter has been heard to give back what the host sends."""
        return False

    @abstractmethod
    def version(self) -> str:
        """Ask the reader what it is. Changes nothing, and leaves an active card active."""

    @abstractmethod
    def find_card(self, wait_ms: int = 0) -> Card | None:
        """Activate a card afresh, returning as soon as there is one, or None after `wait_ms`.

        A card that rests in the field is found by every call, whatever state it was left in.
        """

    @abstractmethod
    def card_apdu(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        """Exchange one APDU with the card last found. The answer ends in its status word."""

    @abstractmethod
    def sam_power_on(self, slot: int) -> bytes:
        """Power or reset a SAM, and return its ATR."""

    @abstractmethod
    def sam_power_off(self, slot: int) -> None: ...

    @abstractmethod
    def sam_apdu(self, slot: int, apdu: bytes, *, harmless: bool = False) -> bytes:
        """Exchange one APDU with a SAM. 61xx and 6Cxx are left to the caller."""

    @abstractmethod
    def authenticate(self, block: int, key: bytes, key_type: KeyType = "A") -> None:
        """Open the sector of `block` on the Mifare Classic card last found."""

    @abstractmethod
    def read_block(self, block: int) -> bytes: ...

    @abstractmethod
    def write_block(self, block: int, data: bytes) -> None: ...

    def set_lights(self, *, green: bool, red: bool) -> None:  # noqa: B027
        """Does nothing on a reader without lights."""

    def beep(self, duration_ms: int, times: int = 1) -> None:  # noqa: B027
        """Does nothing on a reader without a buzzer."""

    def show(self, text: str) -> None:  # noqa: B027
        """Does nothing on a reader without a display."""

    @abstractmethod
    def close(self) -> None:
        """Release the port. Never raises, and leaves the SAMs powered."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True)
class ReaderConfig:
    """The `[reader]` settings. `options` holds the keys that belong to one driver."""

    port: str
    driver: str = "dcp"
    baud: int | None = None
    options: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Wiring:
    """What a driver is given of the outside world.

    `open_port(name, baud)` replaces the real serial port, for a simulated line, and
    `open_pcsc()` the system's PC/SC service.
    """

    clock: Clock = field(default_factory=SystemClock)
    trace: Trace | None = None
    open_port: Callable[[str, int], Port] | None = None
    open_pcsc: "Callable[[], Backend] | None" = None
