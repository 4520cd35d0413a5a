"""What the commands take and return."""

from dataclasses import dataclass, field
from enum import IntEnum


class Status(IntEnum):
    """The ZSN603's. The ZLG600A documents only that 0 is success."""

    OK = 0x00
    UNKNOWN_CLASS = 0x15
    UNKNOWN_COMMAND = 0x16
    BAD_PARAMETER = 0x17
    FAILED = 0x18


class CardProtocol(IntEnum):
    TYPE_A = 0x00
    TYPE_B = 0x04


class Antenna(IntEnum):
    """The driver pins. Under auto-detect, `NONE` means TX1 and TX2 by turns."""

    NONE = 0
    TX1 = 1
    TX2 = 2
    BOTH = 3


class Interface(IntEnum):
    """What a ZLG600A listens on after power-up. The manual's two tables differ on 2 and 3."""

    AUTOMATIC = 0
    I2C = 1
    UART = 2
    UART_LAST_BAUD = 3


class Key(IntEnum):
    A = 0x60
    B = 0x61


class Request(IntEnum):
    """`ALL` wakes halted cards too."""

    IDLE = 0x26
    ALL = 0x52


class RequestB(IntEnum):
    IDLE = 0x00
    ALL = 0x08


class Cascade(IntEnum):
    LEVEL_1 = 0x93
    LEVEL_2 = 0x95
    LEVEL_3 = 0x97


class ValueChange(IntEnum):
    DECREMENT = 0xC0
    INCREMENT = 0xC1


class PlusValueChange(IntEnum):
    INCREMENT = 0xB7
    DECREMENT = 0xB9


class KeySource(IntEnum):
    NONE = 0x00
    STORED = 0x45
    GIVEN = 0x46


class DetectMode(IntEnum):
    """The bits of auto-detect's mode."""

    PUSH = 0x01
    INTERRUPT = 0x02
    REPEAT = 0x04
    HALT = 0x08


class SamBaud(IntEnum):
    BAUD_9600 = 0x11
    BAUD_38400 = 0x13


@dataclass(frozen=True, slots=True)
class WorkMode:
    """With `detect`, the module starts auto-detect at power-up."""

    interface: Interface
    address: int
    detect: bool = False


@dataclass(frozen=True, slots=True)
class TypeACard:
    """`uid` is in wire order."""

    atqa: int
    sak: int
    uid: bytes


@dataclass(frozen=True, slots=True)
class TypeBCard:
    pupi: bytes
    application_data: bytes
    protocol_info: bytes


@dataclass(frozen=True, slots=True)
class Detection:
    """A card that auto-detect found. `data` is the block that it was asked to read, or empty."""

    antenna: Antenna
    card: TypeACard
    data: bytes = field(repr=False)
