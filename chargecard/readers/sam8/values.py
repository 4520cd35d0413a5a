"""The values that SAM8 commands take and return, and the reader's memory map."""

from dataclasses import dataclass
from enum import IntEnum

from chargecard.readers.contract import KeyType

DEFAULT_BAUD = 115200
BAUD_CODES = {9600: 2, 19200: 4, 38400: 5, 57600: 8, 115200: 9, 230400: 0x0B, 460800: 0x0D}
BAUDS = {0: DEFAULT_BAUD} | {code: baud for baud, code in BAUD_CODES.items()}
SAM_BAUD_CODES = {9600: 1, 19200: 2, 38400: 3, 56000: 4, 115200: 5}
SAM_SLOTS = 8
MAX_APDU = 489
SEARCH_S = 0.28  # how long the reader takes to find no card
FOR_EVER = 0xFFFFFFFF  # as a number of searches
NEVER_SLEEP = 0xFFFF  # any time above 0xFF0 keeps the field on
DONE = 0xAA  # success, for the reset and memory commands; the others answer 0

# RF channel N has its part of the memory map at N * CHANNEL_SPAN, with these offsets.
CHANNEL_SPAN = 0x10000
MAPPED_CHANNELS = (1, 2)
REGISTERS, LAST_SAK, LAST_UID, LAST_ATQA, LAST_ATS = 0, 0x1000, 0x1002, 0x100E, 0x1010
KEY_AREA, DELAY_SETTINGS, EEPROM = 0x1050, 0x1060, 0x2000
KEY_SIZE = 6
EEPROM_SIZE, EEPROM_KEYS = 0x200, 0x80  # from EEPROM_KEYS on, it is write-only
# SAM slot N (from 1) has its historical bytes at SAM_SELECTED + N * SAM_SPAN.
SAM_SELECTED, SAM_SPAN, SAM_RATE = 0x30000, 0x100, 0x10


class Result(IntEnum):
    """What the Mifare and Ultralight commands answer. Other commands document only `OK`."""

    OK = 0
    READ_FAILED = 1
    WRITE_FAILED = 2
    BAD_CHANNEL = 3
    AUTHENTICATION_FAILED = 4
    SELECT_FAILED = 5
    BAD_BLOCK = 6
    NO_CARD = 7


class Modulation(IntEnum):
    TYPE_A = 0
    TYPE_B = 1
    TYPE_A_SHANGHAI = 2  # the Shanghai transport keys, as for an FM11RF08SH
    TYPE_B_SHANGHAI = 3


class TagType(IntEnum):
    MIFARE = 0
    CPU_A = 1
    TYPE_B = 2


class SearchMode(IntEnum):
    REPORT_EACH = 0
    REPORT_FOUND = 1
    REPORT_EACH_BLOCKING = 2
    REPORT_FOUND_BLOCKING = 3

    @property
    def only_found(self) -> bool:
        return bool(self & 1)

    @property
    def blocking(self) -> bool:
        return bool(self & 2)


class SerialSetting(IntEnum):
    BAUD = 0  # a value of BAUD_CODES
    DATA_BITS = 1  # 6 to 8
    STOP_BITS = 2  # 1 one, 2 one and a half, 3 two
    PARITY = 3  # 0 none, 1 odd, 2 even


SERIAL_VALUES = {
    SerialSetting.BAUD: tuple(BAUDS),
    SerialSetting.DATA_BITS: (6, 7, 8),
    SerialSetting.STOP_BITS: (1, 2, 3),
    SerialSetting.PARITY: (0, 1, 2),
}
EIGHT_N_ONE = {SerialSetting.DATA_BITS: 8, SerialSetting.STOP_BITS: 1, SerialSetting.PARITY: 0}


@dataclass(frozen=True, slots=True)
class KeyRef:
    """Where the reader finds a Mifare key: in the channel's key area, or in its EEPROM."""

    key_type: KeyType = "A"
    eeprom_address: int | None = None

    def __str__(self) -> str:
        if self.eeprom_address is None:
            return f"key {self.key_type} in the key area"
        return f"key {self.key_type} in EEPROM at {self.eeprom_address:04X}"


@dataclass(frozen=True, slots=True)
class Status:
    """The last three are None unless details were asked for. `sam_rates` has a code per slot."""

    version: str
    loader_version: str
    made: str
    modulation: int | None = None
    sam_slot: int | None = None
    sam_rates: bytes | None = None


@dataclass(frozen=True, slots=True)
class Tag:
    """A selected card. `uid` and `atqa` are in wire order."""

    uid: bytes
    atqa: bytes
    sak: int
    takes_apdus: bool


@dataclass(frozen=True, slots=True)
class CpuLink:
    """A CPU card's ATS, and the rates agreed to and from it."""

    ats: bytes
    rates_kbps: tuple[int, int]


@dataclass(frozen=True, slots=True)
class Report:
    """One report of an autonomous search, after `searches` tries in all."""

    channel: int
    searches: int
    tag: Tag | None


def is_protected(block: int) -> bool:
    """Whether commands 01, 02, 05 and 06 may refuse this block.

    The manual goes by its two low bits, which in a large sector bars three data blocks too.
    """
    return block & 3 == 3
