"""The 16 commands of the ZLG600A-DCP, and the three of other makers' C2 Mifare dialect."""

from enum import IntEnum, IntFlag

from dcp_protocol.layout import Bytes, Command, Int, Layout, Prefixed, Rest
from dcp_protocol.secrets import always, apdu_answer, apdu_command, mifare_blocks

DEFAULT_BAUD = 57600
BAUDS = (9600, 19200, 38400, 57600, 115200)  # a rate's code is its index
SAM_1, SAM_2, CONTACTLESS = 0x10, 0x11, 0xFF
WAIT_FOR_EVER = 0xFFFF
GREEN, RED = 0x80, 0x40


class Feature(IntFlag):
    """The third byte of the version reply."""

    CONTACT = 0x80
    CONTACTLESS = 0x40
    SAM = 0x20
    LED = 0x08
    BUZZER = 0x04
    DISPLAY = 0x02


class CardType(IntEnum):
    TYPE_A = 0x0A
    TYPE_B = 0x0B
    MIFARE = 0x1A


class KeyType(IntEnum):
    A = 0x60
    B = 0x61


class ValueMode(IntEnum):
    DECREMENT = 0xC0
    INCREMENT = 0xC1


_CONTACT_SLOT = Int("slot", high=0x1F)
_BLOCK = Int("block")
_BLOCK_DATA = Bytes("data", 16, secret=mifare_blocks)
_VALUE = Int("value", 4, "little", signed=True)
_KEY_TYPE = Int("key_type", enum=KeyType)
_KEY = Bytes("key", 6, secret=always)
_UID = Bytes("uid", 4)
_PADDING = Rest("padding", optional=True, default=b"")

SET_BAUD = Command("set_baud", 0x3001, Layout(Int("baud_code")))
VERSION = Command(
    "version",
    0x3111,
    reply=Layout(
        Bytes("specification", 2),
        Int("features"),
        Bytes("reserved", 5, default=bytes(5)),
        Bytes("acquirer", 8),
        Prefixed("vendor"),
        _PADDING,
    ),
    harmless=True,
)
# A second beep tells the driver of the car something else, so it is not repeated.
BEEP = Command("beep", 0x3113, Layout(Int("duration_ms", 2), Int("times", low=1)))
SET_LEDS = Command("set_leds", 0x3114, Layout(Int("leds")), harmless=True)
RF_ON = Command("rf_on", 0x3190, harmless=True)
RF_OFF = Command("rf_off", 0x3191, harmless=True)

POWER_ON = Command(
    "power_on",
    0x3222,
    Layout(Int("wait_ms", 2), _CONTACT_SLOT),
    Layout(Int("protocol"), Rest("atr")),
    harmless=True,
)
POWER_OFF = Command("power_off", 0x3223, Layout(_CONTACT_SLOT), harmless=True)
ACTIVATE = Command(
    "activate",
    0x3224,
    Layout(Int("wait_ms", 2)),
    Layout(
        Int("card_type", enum=CardType, open=True),
        Prefixed("uid", shortest=4, longest=10),
        Prefixed("atr", optional=True, default=b""),
        _PADDING,
    ),
    harmless=True,
)
TRANSMIT = Command(
    "transmit",
    0x3226,
    Layout(Int("slot"), Rest("apdu", 4, 261, secret=apdu_command)),
    Layout(Rest("answer", 2, secret=apdu_answer)),
)

AUTHENTICATE = Command("authenticate", 0x0246, Layout(_KEY_TYPE, _UID, _KEY, _BLOCK), harmless=True)
READ_BLOCK = Command("read_block", 0x0247, Layout(_BLOCK), Layout(_BLOCK_DATA), harmless=True)
WRITE_BLOCK = Command("write_block", 0x0248, Layout(_BLOCK, _BLOCK_DATA), harmless=True)
WRITE_VALUE = Command("write_value", 0x0250, Layout(_BLOCK, _VALUE))
READ_VALUE = Command("read_value", 0x0251, Layout(_BLOCK), Layout(_VALUE), harmless=True)
CHANGE_VALUE = Command(
    "change_value",
    0x024A,
    Layout(
        Int("mode", enum=ValueMode),
        _BLOCK,
        Int("amount", 4, "little", signed=True),
        Int("to_block"),
    ),
)

C2_AUTHENTICATE = Command(
    "c2_authenticate", 0xC202, Layout(_KEY_TYPE, _BLOCK, _KEY, _UID), harmless=True
)
C2_READ_BLOCK = Command("c2_read_block", 0xC203, READ_BLOCK.request, READ_BLOCK.reply, True)
C2_WRITE_BLOCK = Command("c2_write_block", 0xC204, WRITE_BLOCK.request, harmless=True)

COMMANDS = {
    command.code: command
    for command in (
        *(SET_BAUD, VERSION, BEEP, SET_LEDS, RF_ON, RF_OFF),
        *(POWER_ON, POWER_OFF, ACTIVATE, TRANSMIT),
        *(AUTHENTICATE, READ_BLOCK, WRITE_BLOCK, WRITE_VALUE, READ_VALUE, CHANGE_VALUE),
        *(C2_AUTHENTICATE, C2_READ_BLOCK, C2_WRITE_BLOCK),
    )
}
