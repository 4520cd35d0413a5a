"""The status that opens every reply."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0x0000
    BAUD_UNSUPPORTED = 0x0001
    CONTACT_CARD_UNSUPPORTED = 0x1001
    CONTACT_CARD_NOT_INSERTED = 0x1002
    CONTACT_CARD_NOT_POWERED = 0x1004
    CONTACT_CARD_POWER_ON_FAILED = 0x1005
    CONTACT_CARD_DATA_ERROR = 0x1007
    SAM_UNSUPPORTED = 0x2001
    SAM_POWER_ON_FAILED = 0x2002
    SLOT_OUT_OF_RANGE = 0x2003
    SAM_NOT_POWERED = 0x2004
    SAM_SILENT = 0x2006
    SAM_DATA_ERROR = 0x2007
    CONTACTLESS_UNSUPPORTED = 0x3001
    ACTIVATION_FAILED = 0x3005
    NO_CARD_IN_TIME = 0x3006
    CARD_ERROR = 0x3007
    # Not in the ZLG600A-DCP's manual, but sent by related readers.
    BAD_FORMAT = 0x00F1
    BAD_LENGTH = 0x00F2
    BAD_CHECKSUM = 0x00F3
    BAD_COMMAND = 0x00F4
    BAD_PARAMETER = 0x00F5
    CARD_NOT_ACTIVATED = 0x3004
    HALT_FAILED = 0x3008
    SEVERAL_CARDS = 0x3009
    AUTHENTICATION_FAILED = 0xC001


def describe(status: int) -> str:
    """For instance `30 06 (no card in time)`."""
    try:
        meaning = Status(status).name.lower().replace("_", " ").replace("sam ", "SAM ")
    except ValueError:
        meaning = "undocumented failure"
    return f"{status >> 8:02X} {status & 0xFF:02X} ({meaning})"
