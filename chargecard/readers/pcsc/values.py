"""The enums and records of the typed API. Numbers are as they go on the wire."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag


class Status(IntEnum):
    SUCCESS = 0x9000
    FAILED = 0x6300
    NOT_SUPPORTED = 0x6A81


class KeyKind(IntFlag):
    """With no flag: a card key, sent in the clear and kept until the reader loses power."""

    STORED = 0x20
    ENCRYPTED = 0x40
    READER = 0x80


class MifareKey(IntEnum):
    A = 0x60
    B = 0x61


class ValueOperation(IntEnum):
    STORE = 0
    INCREMENT = 1
    DECREMENT = 2


class RfMode(IntEnum):
    SEND_AND_RECEIVE = 0
    SEND_ONLY = 1


class SamBaud(IntEnum):
    """The last two are for the rate after the reset only."""

    BAUD_9600 = 0
    BAUD_19200 = 1
    BAUD_38400 = 2
    BAUD_55800 = 3
    BAUD_57600 = 4
    BAUD_115200 = 5
    BAUD_230400 = 6
    FROM_ATR = 0xFE
    NO_PPS = 0xFF


class DualCardMode(IntEnum):
    """How to treat a chip that is both, such as the FM1208."""

    CPU = 0
    MIFARE = 1


class Cipher(IntEnum):
    NXP = 0
    SHANGHAI = 1


class DateFormat(IntEnum):
    YEAR_FIRST = 0
    MONTH_FIRST = 1


class Font(IntEnum):
    SIMPLIFIED_CHINESE = 1
    TRADITIONAL_CHINESE = 2
    RUSSIAN = 3

    @property
    def encoding(self) -> str:
        # The maker names no code page for Russian, only one byte a letter.
        return ("gb2312", "big5", "cp1251")[self - 1]


class FontSize(IntEnum):
    DOTS_16 = 0
    DOTS_24 = 1
    DOTS_32 = 2


class Backlight(IntEnum):
    OFF = 0
    ON = 1
    TIMED = 2


class Draw(IntFlag):
    PLAIN = 0
    INVERSE = 0x01
    CLEAR_ROWS = 0x02
    CLEAR_SCREEN = 0x04
    BACKLIGHT = 0x08


class Led(IntFlag):
    NONE = 0
    RED = 0x01
    GREEN = 0x02
    BLUE = 0x04
    YELLOW = 0x08


class Buzzer(IntFlag):
    """The maker's table starts a beep with bit 4, and the maker's example with bit 3."""

    OFF = 0
    ENDS_ON = 0x01
    STARTS_ON_BIT_3 = 0x08
    STARTS_ON = 0x10


class Signals(IntFlag):
    """What the reader does by itself when a card arrives."""

    NONE = 0
    BUZZER = 0x01
    LED = 0x02


@dataclass(frozen=True, slots=True)
class Version:
    hardware: tuple[int, int]
    software: tuple[int, int]

    def __str__(self) -> str:
        return "hardware {}.{}, software {}.{}".format(*self.hardware, *self.software)


@dataclass(frozen=True, slots=True)
class TagInfo:
    """An ISO 15693 tag's system information. `other` holds its memory size and IC reference."""

    flags: int
    uid: bytes
    dsfid: int
    afi: int
    other: bytes


@dataclass(frozen=True, slots=True)
class StoredPicture:
    """A picture in flash from `block` on, and where it goes. Height and row count 8 dots each."""

    block: int
    width: int
    height: int
    row: int = 0
    column: int = 0
