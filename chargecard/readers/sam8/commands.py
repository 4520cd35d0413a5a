"""Every command of the standard firmware, as data for the driver, the emulator and the decoder."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from chargecard.readers.sam8 import values as v
from dcp_protocol import layout
from dcp_protocol.errors import StatusError
from dcp_protocol.layout import Bytes, Field, Int, Layout, Prefixed, Rest, Values
from dcp_protocol.mifare import block_number
from dcp_protocol.secrets import (
    apdu_answer,
    apdu_command,
    mifare_blocks,
    trailer_offsets,
    written_pages,
)

_IN_EEPROM, _EEPROM_KEY_B = 0x8000, 0x4000


@dataclass(frozen=True)
class _Key(Field):
    """Two bytes that say where a key is. They are not the key."""

    def encode(self, value: Any) -> bytes:
        if not isinstance(value, v.KeyRef) or value.key_type not in ("A", "B"):
            raise ValueError('must be a KeyRef of type "A" or "B"')
        is_b = value.key_type == "B"
        if value.eeprom_address is None:
            return bytes([0, is_b])
        if value.eeprom_address not in range(v.EEPROM_SIZE):
            raise ValueError("must have an EEPROM address from 0 to 0x1FF")
        return (_IN_EEPROM | _EEPROM_KEY_B * is_b | value.eeprom_address).to_bytes(2)

    def extent(self, data: bytes, at: int) -> tuple[int, int]:
        return at, at + 2

    def decode(self, raw: bytes) -> v.KeyRef:
        word = int.from_bytes(raw)
        if word & _IN_EEPROM:
            return v.KeyRef("B" if word & _EEPROM_KEY_B else "A", word % v.EEPROM_SIZE)
        if word > 1:
            raise ValueError("must be 00 00, 00 01, or have its top bit set")
        return v.KeyRef("B" if word else "A")


def _sector_blocks(data: bytes, values: Values) -> Iterable[int]:
    sector, block = values.get("sector"), values.get("block")
    if isinstance(sector, int) and isinstance(block, int):
        return trailer_offsets(block_number(sector, block), len(data))
    return range(len(data))


def _mapped_keys(data: bytes, values: Values) -> Iterable[int]:
    address = values.get("address")
    if isinstance(address, int):
        offset = address % v.CHANNEL_SPAN
        if not v.KEY_AREA <= offset < v.DELAY_SETTINGS and offset < v.EEPROM + v.EEPROM_KEYS:
            return ()
    return range(len(data))


def _eeprom_keys(data: bytes, values: Values) -> Iterable[int]:
    address = values.get("address")
    plain = values.get("is_key") == 0 and isinstance(address, int)
    return () if plain and values["address"] + len(data) <= v.EEPROM_KEYS else range(len(data))


def _key_page(data: bytes, values: Values) -> Iterable[int]:
    """Page 8 of an FM11RF005M, the Ultralight that authenticates, is its key."""
    return range(len(data)) if values.get("authenticate") and values.get("page") == 8 else ()


def _written_page(data: bytes, values: Values) -> Iterable[int]:
    return {*_key_page(data, values), *written_pages(data, values)}


@dataclass(frozen=True, eq=False)
class Command(layout.Command):
    """`ok` is the result that means success, and `wait_s` how long the reader may look for a card.

    A command that `needs_session` fails without a selected card or a reset SAM, both of which a
    restart of the reader takes away.
    """

    ok: int = 0
    wait_s: float = 0
    needs_session: bool = False

    @cached_property
    def failure(self) -> Layout:
        """The part of a reply that counts when its result is not `ok`."""
        return Layout(*(field for field in self.reply.fields if field.name in _ALWAYS_VALID))

    @property
    def uses_field(self) -> bool:
        names = {field.name for field in self.request.fields}
        return "channel" in names and "address" not in names

    def failed(self, reply: bytes) -> bool:
        return any(
            span.field.name == "result" and not span.problem and span.value != self.ok
            for span in self.failure.spans(reply)
        )

    def parse(self, reply: bytes) -> dict[str, Any]:
        """The values of a reply. Raises `StatusError` for a failure."""
        if not self.failed(reply):
            return self.reply.unpack(reply)
        values = self.failure.unpack(reply, trailing=True)
        result, info = values["result"], values.get("error_info")
        text = f"{self.name} failed with result {result:02X}"
        if isinstance(result, v.Result):
            text += f" ({result.name.lower().replace('_', ' ')})"
        raise StatusError(text + (f", error info {info:02X}" if info else ""), result)


_ALWAYS_VALID = ("channel", "sam", "searches", "result", "error_info")
BY_CODE: dict[int, Command] = {}


def _command(
    name: str, code: int, request: list[Field], reply: list[Field], **more: Any
) -> Command:
    BY_CODE[code] = Command(name, code, Layout(*request), Layout(*reply), **more)
    return BY_CODE[code]


def _flag(name: str) -> Int:
    return Int(name, high=1)


_CHANNEL = Int("channel", low=1, high=8)
_ECHO = Int("channel")  # a refusal echoes even a channel that does not exist
_SAM = Int("sam", high=v.SAM_SLOTS - 1)
_RESULT = Int("result")
_CARD_RESULT = Int("result", enum=v.Result, open=True)
_ADDRESS = Int("address", 4)
_KEY = _Key("key")
_SECTOR, _BLOCK = Int("sector", high=0x37), Int("block", high=15)
_AT_BLOCK = [_CHANNEL, _SECTOR, _BLOCK, _KEY]
_OUTCOME: list[Field] = [_ECHO, _CARD_RESULT, Int("error_info", optional=True, default=0)]
_SECTOR_BLOCK = Bytes("data", 16, secret=_sector_blocks)
_APDU = Prefixed("apdu", 4, shortest=4, longest=v.MAX_APDU, secret=apdu_command)
_ANSWER = Prefixed("answer", 4, shortest=2, longest=v.MAX_APDU, secret=apdu_answer)

# The reader itself

STATUS = _command(
    "status",
    0x04,
    [_flag("details")],
    [
        Bytes("version", 4),
        Bytes("loader_version", 4),
        Bytes("made", 4),
        Int("modulation", 2, optional=True),
        Int("selected_sam", optional=True),
        Bytes("sam_rates", 8, optional=True),
    ],
    harmless=True,
)
RESET = _command("reset", 0x1A, [_flag("to_loader")], [_RESULT], ok=v.DONE)
SIGNATURE = _command(
    "signature",
    0x4C,
    [_flag("with_random")],
    [Bytes("signature", 16), Bytes("random", 16, optional=True, default=b"")],
    harmless=True,
)
_SETTING: list[Field] = [Int("port", high=0, default=0), Int("setting", enum=v.SerialSetting)]
GET_SERIAL = _command("get_serial", 0x1E, _SETTING, [_RESULT, Int("value")], harmless=True)
SET_SERIAL = _command("set_serial", 0x1F, [*_SETTING, Int("value")], [_RESULT])

_MEMORY = {"ok": v.DONE, "harmless": True}
WRITE_WORD = _command(
    "write_word", 0x33, [_ADDRESS, Bytes("data", 4, secret=_mapped_keys)], [_RESULT], **_MEMORY
)
READ_WORD = _command(
    "read_word", 0x34, [_ADDRESS], [_RESULT, Bytes("data", 4, secret=_mapped_keys)], **_MEMORY
)
# Not harmless as such: a write to one of the RF chip's registers can send a frame to the card.
WRITE_BYTE = _command(
    "write_byte", 0x36, [_ADDRESS, Int("value", secret=_mapped_keys)], [_RESULT], ok=v.DONE
)
READ_BYTE = _command(
    "read_byte", 0x37, [_ADDRESS], [_RESULT, Int("value", secret=_mapped_keys)], **_MEMORY
)
WRITE_FLASH = _command(
    "write_flash", 0x07, [_flag("erase"), _ADDRESS, Bytes("data", 4)], [_RESULT], harmless=True
)
READ_FLASH = _command("read_flash", 0x08, [_ADDRESS], [_RESULT, Bytes("data", 4)], harmless=True)
WRITE_EEPROM = _command(
    "write_eeprom",
    0x41,
    [
        _CHANNEL,
        Int("address", 2, high=v.EEPROM_SIZE - 1),
        _flag("is_key"),
        Prefixed("data", shortest=1, longest=16, secret=_eeprom_keys),
    ],
    [_ECHO, _RESULT],
    harmless=True,
)
READ_EEPROM = _command(
    "read_eeprom",
    0x42,
    [_CHANNEL, Int("address", 2, high=v.EEPROM_KEYS - 1), Int("length", low=1, high=16)],
    [_ECHO, _RESULT, Rest("data", 1, 16)],
    harmless=True,
)

# SAMs

SAM_RESET = _command(
    "sam_reset",
    0x21,
    [_SAM, Int("reset_rate", low=1, high=5), Int("pts_rate", high=5)],
    [Int("sam"), _RESULT, Prefixed("atr", shortest=2)],
    harmless=True,
)
SAM_APDU = _command(
    "sam_apdu", 0x22, [_SAM, _APDU], [Int("sam"), _RESULT, _ANSWER], needs_session=True
)

# The field, and CPU cards

SET_MODULATION = _command(
    "set_modulation",
    0x27,
    [_CHANNEL, Int("modulation", enum=v.Modulation), Int("auto_sleep_100ms", 2)],
    [_ECHO, _RESULT],
    harmless=True,
)
RF_OFF = _command("rf_off", 0x09, [_CHANNEL], [_RESULT], harmless=True)
# Not harmless, like CPU_INIT: a card that is selected already answers neither of them.
SEARCH = _command(
    "search",
    0x28,
    [
        _CHANNEL,
        Int("times", 4),
        Int("interval_10ms", 2),
        Int("mode", enum=v.SearchMode),
        _flag("wake_halted"),
    ],
    [
        _ECHO,
        Int("searches", 4),
        _RESULT,
        Bytes("atqa", 2),
        Int("sak"),
        Int("tag_status"),
        Rest("uid", 4, 10),
    ],
    wait_s=v.SEARCH_S,
)
CPU_INIT = _command(
    "cpu_init",
    0x29,
    [_CHANNEL, Int("rate")],
    [_ECHO, _RESULT, Int("rate"), Rest("ats", 1, 64)],
    needs_session=True,
)
CPU_APDU = _command(
    "cpu_apdu", 0x2A, [_CHANNEL, _APDU], [_ECHO, _RESULT, _ANSWER], needs_session=True
)
HALT = _command(
    "halt", 0x2F, [_CHANNEL, Int("tag_type", enum=v.TagType)], [_ECHO, _RESULT], harmless=True
)

# Mifare Classic, finding the card first. A repeated write could land on another card.

_FIND: list[Field] = [_CHANNEL, Int("block"), _KEY]
_CARD_BLOCK = Bytes("data", 16, secret=mifare_blocks)
_FIND_WRITE: Any = [*_FIND, _CARD_BLOCK], [_CARD_RESULT]
_FIND_READ: Any = _FIND, [_CARD_RESULT, _CARD_BLOCK]
WAIT_AND_WRITE = _command("wait_and_write", 0x01, *_FIND_WRITE, wait_s=v.SEARCH_S)
WAIT_AND_READ = _command("wait_and_read", 0x02, *_FIND_READ, wait_s=v.SEARCH_S, harmless=True)
FIND_AND_WRITE = _command("find_and_write", 0x05, *_FIND_WRITE)
FIND_AND_READ = _command("find_and_read", 0x06, *_FIND_READ, harmless=True)
FIND_AND_WRITE_ANY = _command("find_and_write_any", 0x11, *_FIND_WRITE)
FIND_AND_READ_ANY = _command("find_and_read_any", 0x12, *_FIND_READ, harmless=True)

# Mifare Classic and Ultralight, on the selected card


def _reads(name: str, code: int, request: list[Field], *reply: Field) -> Command:
    return _command(name, code, request, [*_OUTCOME, *reply], needs_session=True, harmless=True)


def _changes(name: str, code: int, *request: Field) -> Command:
    return _command(name, code, list(request), _OUTCOME, needs_session=True)


READ_BLOCK = _reads("read_block", 0x2C, _AT_BLOCK, _SECTOR_BLOCK)
READ_ANY_BLOCK = _reads("read_any_block", 0x4B, _AT_BLOCK, _SECTOR_BLOCK)
WRITE_BLOCK = _changes("write_block", 0x2B, *_AT_BLOCK, _SECTOR_BLOCK)
WRITE_ANY_BLOCK = _changes("write_any_block", 0x4A, *_AT_BLOCK, _SECTOR_BLOCK)
_COUNT, _BLOCKS = Int("count", low=1, high=15), Rest("data", 16, 240, secret=_sector_blocks)
READ_SECTOR = _reads("read_sector", 0x2E, [*_AT_BLOCK, _COUNT], _BLOCKS)
WRITE_SECTOR = _changes("write_sector", 0x2D, *_AT_BLOCK, _COUNT, _BLOCKS)

_VALUE: list[Field] = [Int("value", 4, signed=True), Int("value_address")]
_AMOUNT = Int("amount", 4, high=0x7FFFFFFF)
INIT_VALUE = _changes("init_value", 0x43, *_AT_BLOCK, *_VALUE)
READ_VALUE = _reads("read_value", 0x44, _AT_BLOCK, *_VALUE)
INCREMENT = _changes("increment", 0x45, *_AT_BLOCK, _AMOUNT)
DECREMENT = _changes("decrement", 0x46, *_AT_BLOCK, _AMOUNT)
COPY_VALUE = _changes("copy_value", 0x47, _CHANNEL, _SECTOR, _BLOCK, Int("target", high=15), _KEY)

_AT_PAGE = [_CHANNEL, Int("page", high=0x28), _flag("authenticate"), _KEY]
WRITE_PAGE = _changes(
    "write_page", 0x48, *_AT_PAGE, _flag("native_write"), Bytes("data", 4, secret=_written_page)
)
READ_PAGES = _reads(
    "read_pages", 0x49, _AT_PAGE, Int("length", high=16), Rest("data", 4, 16, secret=_key_page)
)
