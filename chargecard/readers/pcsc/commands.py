"""Every pseudo-APDU, as data: those of PC/SC part 3, and Jinmuyu's.

A command's `code` is the fixed start of its APDU. Its `request` is all the rest, with Lc or Le,
and its `reply` is the answer without the status word.
"""

from collections.abc import Iterable
from typing import Any

from chargecard.readers.pcsc import values as v
from dcp_protocol.errors import ParameterError, ProtocolError
from dcp_protocol.layout import EMPTY, Bytes, Command, Field, Int, Layout, Rest
from dcp_protocol.secrets import always, mifare_blocks, raw_answer, raw_command

CLASS = 0xFF
KEY_SLOTS = 32
SAM_SLOTS = 4
FLASH_BLOCK_BYTES = 512
FLASH_BLOCKS = 16384

_LC_AT = 4
_table: list[Command] = []


def _command(name: str, code: int, *request: Field, reply: Iterable[Field] = ()) -> Command:
    _table.append(Command(name, code, Layout(*request), Layout(*reply) if reply else EMPTY))
    return _table[-1]


def _fixed(name: str, value: int) -> Int:
    return Int(name, default=value, low=value, high=value)


def _le(value: int) -> Int:
    return _fixed("le", value)


_LC = Int("lc", default=0)
_BLOCK = Int("block")
_KEY_SLOT = Int("key_slot", high=KEY_SLOTS - 1)
_VALUE = Int("value", 4, "little", signed=True)
_RF_FRAME = Rest("frame", 1, 255, secret=raw_command)
_RF_ANSWER = [Rest("answer", secret=raw_answer)]
_SLOT = Int("slot", high=SAM_SLOTS)
_RATES = Int("baud", enum=v.SamBaud), Int("pps", enum=v.SamBaud)
_TIME = (
    Int("year", 2),
    Int("month", low=1, high=12),
    Int("day", low=1, high=31),
    Int("hour", high=23),
    Int("minute", high=59),
    Int("second", high=59),
    Int("weekday", high=7),
)
_ENABLED = Int("enabled", high=1)
_FONT = Int("font", enum=v.Font)
_STYLE = Int("style", high=0x0F)
_ROW, _COLUMN = Int("row", high=15), Int("column", high=239)
_SIZE = Int("width", low=1, high=240), Int("height", low=1, high=16)
_TEXT = Rest("text", 1, 252)
_PICTURE = _STYLE, Int("block", 2, "little", high=FLASH_BLOCKS - 1), *_SIZE, _ROW, _COLUMN
_FLASH_AT = Int("block", 2, high=FLASH_BLOCKS - 1), Int("offset", 2, high=FLASH_BLOCK_BYTES - 1)
_BLINK = Int("first_100ms"), Int("second_100ms"), Int("times")
_SIGNALS = Int("signals", high=3)

# PC/SC part 3, which any contactless reader takes.
GET_UID = _command("get_uid", 0xFFCA0000, _le(0), reply=[Rest("uid", 4, 10)])
GET_ATS = _command("get_ats", 0xFFCA0100, _le(0), reply=[Rest("ats")])
LOAD_KEY = _command(
    "load_key", 0xFF82, Int("kind"), _KEY_SLOT, _LC, Rest("key", 1, 255, secret=always)
)
AUTHENTICATE = _command(
    "authenticate",
    0xFF860000,
    *(_LC, _fixed("version", 1), Int("block", 2, high=255)),
    *(Int("key_type", enum=v.MifareKey), _KEY_SLOT),
)
READ = _command(
    "read_binary", 0xFFB000, _BLOCK, Int("le"), reply=[Rest("data", 1, secret=mifare_blocks)]
)
WRITE = _command("update_binary", 0xFFD600, _BLOCK, _LC, Rest("data", 4, 255, secret=mifare_blocks))

# Jinmuyu's, on the contactless reader.
CHANGE_VALUE = _command(
    "change_value", 0xFFD700, _BLOCK, _LC, Int("operation", enum=v.ValueOperation), _VALUE
)
COPY_VALUE = _command("copy_value", 0xFFD700, _BLOCK, _LC, _fixed("operation", 3), Int("target"))
READ_VALUE = _command("read_value", 0xFFB100, _BLOCK, _le(4), reply=[_VALUE])
RF = _command("direct_rf", 0xFF000000, _LC, _RF_FRAME, reply=_RF_ANSWER)
RF_TIMED = _command(
    "direct_rf_timed",
    0xFF00FFFF,
    *(_LC, Int("mode", enum=v.RfMode), Int("fwi", high=14), _RF_FRAME),
    reply=_RF_ANSWER,
)
WRITE_AFI = _command("write_afi", 0xFF004006, _LC, Int("afi"))
LOCK_AFI = _command("lock_afi", 0xFF004007, _le(0))
WRITE_DSFID = _command("write_dsfid", 0xFF004008, _LC, Int("dsfid"))
LOCK_DSFID = _command("lock_dsfid", 0xFF004009, _le(0))
TAG_INFO = _command(
    "get_system_info",
    0xFF00400A,
    _le(0),
    reply=[Int("flags"), Bytes("uid", 8), Int("dsfid"), Int("afi"), Rest("other")],
)
TAG_LOCKS = _command(
    "get_block_security", 0xFF00400B, _LC, _BLOCK, Int("more_blocks"), reply=[Rest("locks", 1)]
)
LOCK_BLOCK = _command("lock_block", 0xFF00400C, _LC, _BLOCK)

# Jinmuyu's, on the device controller.
SWITCH_SAM = _command("switch_sam", 0xFF006100, _LC, _SLOT)
RESET_SAM = _command("reset_sam", 0xFF006010, _LC, _SLOT, *_RATES, reply=[Rest("atr", 2, 33)])
SET_SAM_RATES = _command("set_sam_rates", 0xFF006011, _LC, _SLOT, *_RATES)
GET_SAM_RATES = _command("get_sam_rates", 0xFF006012, _LC, _SLOT, reply=_RATES)

SET_CLOCK = _command("set_clock", 0xFF00FB00, _LC, *_TIME)
GET_CLOCK = _command("get_clock", 0xFF00FB01, _le(8), reply=_TIME)
SHOW_TIME = _command("show_time", 0xFF00FB02, _LC, _ENABLED, _ROW, _COLUMN)
SHOW_DATE = _command("show_date", 0xFF00FB03, _LC, _ENABLED, _ROW, _COLUMN)
SET_DATE_FORMAT = _command("set_date_format", 0xFF00FB04, _LC, Int("format", enum=v.DateFormat))

SET_FONT = _command("set_font", 0xFF00FC00, _LC, _FONT)
GET_FONT = _command("get_font", 0xFF00FC01, _le(1), reply=[_FONT])
DRAW_TEXT = _command("draw_text", 0xFF00FC02, _LC, _STYLE, _ROW, _COLUMN, _TEXT)
DRAW_PICTURE = _command(
    "draw_picture", 0xFF00FC03, _LC, _STYLE, _ROW, _COLUMN, *_SIZE, Rest("dots", 1, 250)
)
ERASE_ROWS = _command("erase_rows", 0xFF00FC04, _LC, Rest("rows", 1, 2))
SET_BOOT_PICTURE = _command("set_boot_picture", 0xFF00FC05, _LC, *_PICTURE, Int("seconds"))
SET_IDLE_PICTURE = _command("set_idle_picture", 0xFF00FC06, _LC, *_PICTURE, Int("seconds"))
SET_BACKLIGHT = _command(
    "set_backlight", 0xFF00FC07, _LC, Int("mode", enum=v.Backlight), Int("seconds")
)
DRAW_STORED = _command("draw_stored_picture", 0xFF00FC08, _LC, *_PICTURE)
DRAW_TEXT_AT = _command(
    "draw_text_at", 0xFF00FC09, _LC, Int("style", high=0x3F), Int("y", high=127), _COLUMN, _TEXT
)
SET_FONT_SIZE = _command("set_font_size", 0xFF00FC0A, _LC, Int("size", enum=v.FontSize))

READ_FLASH = _command(
    "read_flash",
    0xFF00FD00,
    _LC,
    *_FLASH_AT,
    Int("length", 2, low=1, high=256),
    reply=[Rest("data")],
)
WRITE_FLASH = _command("write_flash", 0xFF00FD01, _LC, *_FLASH_AT, Rest("data", 1, 251))

GET_SERIAL = _command("get_serial_number", 0xFF00FF00, _le(10), reply=[Bytes("serial", 10)])
GET_VERSION = _command(
    "get_version", 0xFF00FF01, _le(4), reply=[Bytes("hardware", 2), Bytes("software", 2)]
)
SET_LEDS = _command("set_leds", 0xFF00FF02, _LC, Int("state"), Int("mask", high=0x0F), *_BLINK)
SET_BUZZER = _command("set_buzzer", 0xFF00FF03, _LC, Int("state"), Int("mask", high=1), *_BLINK)
SET_CIPHER = _command("set_cipher", 0xFF00FF05, _LC, Int("cipher", enum=v.Cipher))
FACTORY_RESET = _command("factory_reset", 0xFF00FF06, _le(0))
REBOOT = _command("reboot", 0xFF00FF07, _le(0))
SET_FAST_BOOT = _command("set_fast_boot", 0xFF00FF08, _LC, _ENABLED)
GET_FAST_BOOT = _command("get_fast_boot", 0xFF00FF08, _le(0), reply=[_ENABLED])
SET_DUAL_MODE = _command("set_dual_card_mode", 0xFF00FF10, _LC, Int("mode", enum=v.DualCardMode))
SET_SIGNALS = _command("set_card_signals", 0xFF00FF21, _LC, _SIGNALS)
GET_SIGNALS = _command("get_card_signals", 0xFF00FF21, _le(0), reply=[_SIGNALS])

COMMANDS = tuple(_table)


def header(command: Command) -> bytes:
    return command.code.to_bytes(command.code.bit_length() // 8, "big")


def build(command: Command, /, **values: Any) -> bytes:
    """The APDU, or `ParameterError`."""
    apdu = bytearray(header(command) + command.request.pack(**values))
    if _LC in command.request.fields:
        length = len(apdu) - _LC_AT - 1
        if length > 255:
            raise ParameterError(f"{command.name} carries at most 255 bytes, not {length}")
        apdu[_LC_AT] = length
    return bytes(apdu)


def identify(apdu: bytes) -> Command | None:
    """The command that `apdu` is, or is a damaged form of."""
    if not apdu or apdu[0] != CLASS:
        return None
    candidates = [command for command in COMMANDS if apdu.startswith(header(command))]
    # Some commands share a header, and differ in length.
    return min(candidates, key=lambda command: _misfit(command, apdu), default=None)


def _misfit(command: Command, apdu: bytes) -> int:
    body = apdu[len(header(command)) :]
    spans = list(command.request.spans(body))
    return sum(span.problem is not None for span in spans) + (spans[-1].end < len(body))


def parse(command: Command, apdu: bytes) -> dict[str, Any]:
    """The values in `apdu`, or `ProtocolError`."""
    values = command.request.unpack(apdu[len(header(command)) :])
    following = len(apdu) - _LC_AT - 1
    if values.pop("lc", following) != following:
        raise ProtocolError(f"Lc says {apdu[_LC_AT]} bytes, but {following} follow")
    return values
