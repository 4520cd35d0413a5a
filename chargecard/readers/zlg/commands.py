"""Every command of the ZLG600A and the ZSN603, for the driver, the emulator and the decoder.

A command's code is its class, then its letter. One that moves a card from state to state is not
`harmless`: sent again, it would fail, and hide that it had worked.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from chargecard.readers.zlg import values as v
from chargecard.readers.zlg.frames import Frame, Framing
from dcp_protocol import secrets
from dcp_protocol.layout import Bytes, Command, Field, Int, Layout, Prefixed, Rest, Values
from dcp_protocol.mifare import is_trailer

DEVICE, MIFARE, CONTACT, ISO14443, PLUS = 0x01, 0x02, 0x05, 0x06, 0x07
CLASS_NAMES = {
    DEVICE: "device",
    MIFARE: "Mifare",
    CONTACT: "ISO 7816",
    ISO14443: "ISO 14443",
    PLUS: "PLUS CPU",
}
EEPROM_SIZE = 256
DETECT_AT_POWER_UP = 0x10  # a bit of the work mode


@dataclass(frozen=True)
class _Sized(Rest):
    """The remaining bytes, in one of a few sizes."""

    sizes: tuple[int, ...] = ()

    def encode(self, value: Any) -> bytes:
        return self.decode(super().encode(value))

    def decode(self, raw: bytes) -> bytes:
        if len(raw) not in self.sizes:
            raise ValueError(f"must be {' or '.join(map(str, self.sizes))} bytes, not {len(raw)}")
        return raw


@dataclass(frozen=True)
class _SelfCounted(Prefixed):
    """Bytes after a length that counts itself too."""

    def encode(self, value: Any) -> bytes:
        data = super().encode(value)
        return bytes([len(data)]) + data[1:]

    def extent(self, data: bytes, at: int) -> tuple[int, int]:
        start, end = super().extent(data, at)
        return start, max(start, end - 1)


def _plus_blocks(data: bytes, values: Values) -> Iterable[int]:
    """Keys lie in trailers and past block 255. A run of blocks steps over trailers."""
    block = values.get("block")
    plain = isinstance(block, int) and block <= 0xFF and not is_trailer(block)
    return () if plain else range(len(data))


def _command(
    name: str,
    command_class: int,
    letter: str,
    *request: Field,
    reply: tuple[Field, ...] = (),
    harmless: bool = False,
) -> Command:
    code = command_class << 8 | ord(letter)
    return Command(name, code, Layout(*request), Layout(*reply), harmless)


def _setting(name: str, letter: str, *request: Field) -> Command:
    return _command(name, DEVICE, letter, *request, harmless=True)


def _also(command: Command, letter: str | None = None) -> Command:
    """The same command in the ISO 14443 class."""
    return replace(command, code=ISO14443 << 8 | (ord(letter) if letter else command.code & 0xFF))


_KEY_TYPE = Int("key_type", enum=v.Key)
_KEY_SLOT = Int("key_slot", high=15)
_KEY = _Sized("key", sizes=(6, 16), secret=secrets.always)
_AES_KEY = Bytes("key", 16, secret=secrets.always)
_ANTENNA = Int("antenna", enum=v.Antenna)
_REGISTER = Int("register", high=0x3F)
_ADDRESS = Int("address")

VERSION = _command("version", DEVICE, "A", reply=(Rest("text", 1),), harmless=True)
CONFIGURE = _setting("configure", "B")
SLEEP = _setting("sleep", "C")
SET_PROTOCOL = _setting("set_protocol", "D", Int("protocol", enum=v.CardProtocol))
LOAD_KEY = _setting("load_key", "E", _KEY_TYPE, _KEY_SLOT, _KEY)
WRITE_REGISTER = _command("write_register", DEVICE, "F", _REGISTER, Int("value"))
READ_REGISTER = _command(
    "read_register", DEVICE, "G", _REGISTER, reply=(Int("value"),), harmless=True
)
SET_BAUD = _command("set_baud", DEVICE, "H", Int("baud_code"))
SET_ANTENNA = _setting("set_antenna", "I", _ANTENNA)
# Whatever an installation keeps in the EEPROM may be a key.
READ_EEPROM = _command(
    "read_eeprom",
    DEVICE,
    "b",
    Int("offset"),
    Int("count", low=1),
    reply=(Rest("data", 1, secret=secrets.always),),
    harmless=True,
)
WRITE_EEPROM = _setting(
    "write_eeprom", "c", Int("offset"), Prefixed("data", shortest=1, secret=secrets.always)
)

SET_FRAMING = _command("set_framing", DEVICE, "K", Int("framing", enum=Framing))
SET_WORK_MODE = _command("set_work_mode", DEVICE, "U", Int("mode"), _ADDRESS)
WORK_MODE = _command("work_mode", DEVICE, "V", reply=(Int("mode"), _ADDRESS), harmless=True)
LOAD_USER_KEY = _setting("load_user_key", "a", Int("key_slot", high=1), _AES_KEY)

SELECT_CHANNEL = _setting("select_channel", "K", Int("channel", high=7))
SET_ADDRESS = _command("set_address", DEVICE, "L", _ADDRESS)
SET_LED = _setting("set_led", "M", Int("on", high=1))
BEEP = _command("beep", DEVICE, "N", Int("pattern"))

_REQUEST = Int("request", enum=v.Request)
_CASCADE = Int("cascade", enum=v.Cascade)
_UID = Bytes("uid", 4)
_ATQA = Int("atqa", 2, "little")
_CARD = (_ATQA, Int("sak"), Prefixed("uid", shortest=4, longest=10))
_BLOCK = Int("block")
_BLOCK_DATA = Bytes("data", 16, secret=secrets.mifare_blocks)
_VALUE = Int("value", 4, "little", signed=True)
_AMOUNT = Int("amount", 4, "little", signed=True, low=0)
_RAW_ANSWER = (Rest("answer", secret=secrets.raw_answer),)

REQUEST = _command("request", MIFARE, "A", _REQUEST, reply=(_ATQA,))
ANTICOLLISION = _command(
    "anticollision",
    MIFARE,
    "B",
    _CASCADE,
    Int("known_bits", high=31),
    replace(_UID, optional=True),
    reply=(_UID,),
    harmless=True,
)
SELECT = _command("select", MIFARE, "C", _CASCADE, _UID, reply=(Int("sak"),))
HALT = _command("halt", MIFARE, "D")
AUTHENTICATE_STORED = _command(
    "authenticate_stored", MIFARE, "E", _KEY_TYPE, _UID, _KEY_SLOT, _BLOCK, harmless=True
)
AUTHENTICATE = _command(
    "authenticate", MIFARE, "F", _KEY_TYPE, _UID, replace(_KEY, leave=1), _BLOCK, harmless=True
)
READ_BLOCK = _command("read_block", MIFARE, "G", _BLOCK, reply=(_BLOCK_DATA,), harmless=True)
WRITE_BLOCK = _command("write_block", MIFARE, "H", _BLOCK, _BLOCK_DATA)
WRITE_PAGE = _command(
    "write_page", MIFARE, "I", Int("page"), Bytes("data", 4, secret=secrets.written_pages)
)
CHANGE_VALUE = _command(
    "change_value", MIFARE, "J", Int("change", enum=v.ValueChange), _BLOCK, _AMOUNT, Int("to")
)
RESET_FIELD = _command("reset_field", MIFARE, "L", Int("off_ms"), harmless=True)
ACTIVATE = _command("activate", MIFARE, "M", Int("reserved", default=0), _REQUEST, reply=_CARD)
START_DETECTION = _command(
    "start_detection",
    MIFARE,
    "N",
    Int("mode", high=0x0F),
    _ANTENNA,
    _REQUEST,
    Int("key_source", enum=v.KeySource),
    replace(_KEY_TYPE, optional=True),
    replace(_KEY, sizes=(1, 6, 16), leave=1, optional=True),  # a stored key's slot, or the key
    replace(_BLOCK, optional=True),
    harmless=True,
)
# A module that detects a card sends this command's reply unasked.
READ_DETECTION = _command(
    "read_detection",
    MIFARE,
    "O",
    Int("keep_detecting", high=1),
    reply=(_ANTENNA, *_CARD, replace(_BLOCK_DATA, optional=True, default=b"")),
)
WRITE_VALUE = _command("write_value", MIFARE, "P", _BLOCK, _VALUE)
READ_VALUE = _command("read_value", MIFARE, "Q", _BLOCK, reply=(_VALUE,), harmless=True)
TRANSCEIVE = _command(
    "transceive",
    MIFARE,
    "S",
    _SelfCounted("frame", shortest=1, longest=254, secret=secrets.raw_command),
    reply=_RAW_ANSWER,
)
EXCHANGE = _command(
    "exchange",
    MIFARE,
    "X",
    Rest("frame", 1, leave=2, secret=secrets.raw_command),
    Int("wtxm_crc"),
    Int("fwi", high=15),
    reply=_RAW_ANSWER,
)

_APDU = Rest("apdu", 1, secret=secrets.apdu_command)
_ANSWER = (Rest("answer", 2, secret=secrets.apdu_answer),)
_SAM_BAUD = Int("baud", enum=v.SamBaud)
# The first 16 bytes are left over in the module's buffer, perhaps from an earlier answer.
_ATR = (Bytes("unused", 16, secret=secrets.always), Rest("atr", 1))

SAM_RESET = _command("sam_reset", CONTACT, "A", _SAM_BAUD, reply=_ATR, harmless=True)
SAM_APDU = _command("sam_apdu", CONTACT, "B", _APDU, reply=_ANSWER)
SAM_COLD_RESET = _command("sam_cold_reset", CONTACT, "C", _SAM_BAUD, reply=_ATR, harmless=True)
SAM_WARM_RESET = _command("sam_warm_reset", CONTACT, "D", _SAM_BAUD, reply=_ATR, harmless=True)
SAM_POWER_OFF = _command("sam_power_off", CONTACT, "E", harmless=True)
SAM_PPS = _command("sam_pps", CONTACT, "F", Bytes("pps", 4))
SAM_T0 = _command("sam_t0", CONTACT, "G", _APDU, reply=_ANSWER)
SAM_T1 = _command("sam_t1", CONTACT, "H", _APDU, reply=_ANSWER)
SAM_COLD_RESET_9600 = replace(SAM_COLD_RESET, request=Layout())
SAM_WARM_RESET_9600 = replace(SAM_WARM_RESET, request=Layout())

_CID = Int("cid", high=14)
_REQUEST_B = (Int("request", enum=v.RequestB), Int("afi"))
_PUPI = Bytes("pupi", 4)
_CARD_B = (_PUPI, Bytes("application_data", 4), Bytes("protocol_info", 4))

# Each Mifare command's twin in the ISO 14443 class.
TWINS = {
    **{c: _also(c) for c in (REQUEST, ANTICOLLISION, SELECT, HALT, RESET_FIELD, ACTIVATE)},
    EXCHANGE: _also(EXCHANGE, "J"),
}
RATS = _command("rats", ISO14443, "E", _CID, reply=(Rest("ats", 1),))
PPS = _command("pps", ISO14443, "F", Int("dsi_dri", high=15))
DESELECT = _command("deselect", ISO14443, "G")
CARD_APDU = _command("card_apdu", ISO14443, "H", _APDU, reply=_ANSWER)
ACTIVATE_B = _command("activate_b", ISO14443, "N", *_REQUEST_B, reply=_CARD_B)
RESET_FIELD_B = _also(RESET_FIELD, "O")
REQUEST_B = _command(
    "request_b", ISO14443, "P", *_REQUEST_B, Int("slots_log2", high=4), reply=_CARD_B
)
SLOT_MARKER = _command("slot_marker", ISO14443, "Q", Int("slot", low=2, high=16), reply=_CARD_B)
ATTRIB = _command("attrib", ISO14443, "R", _PUPI, _CID, Int("protocol_type", high=15))
HALT_B = _command("halt_b", ISO14443, "S", _PUPI)
READ_ID = _command("read_id", ISO14443, "T", *_REQUEST_B, reply=(Bytes("id", 8),))

_PLUS_BLOCK = Int("block", 2, "little")
_KEY_BLOCK = Int("key_block", 2, "little")
_COUNT = Int("count", low=1, high=3)
_PLUS_DATA = _Sized("data", sizes=(16, 32, 48), secret=_plus_blocks)

PLUS_PERSONALISE = _command(
    "plus_personalise", PLUS, "B", _PLUS_BLOCK, Bytes("data", 16, secret=_plus_blocks)
)
PLUS_COMMIT = _command("plus_commit", PLUS, "C")
PLUS_FIRST_AUTH = _command("plus_first_auth", PLUS, "J", _KEY_BLOCK, _AES_KEY)
PLUS_FIRST_AUTH_STORED = _command("plus_first_auth_stored", PLUS, "K", _KEY_BLOCK, _KEY_SLOT)
PLUS_NEXT_AUTH = _command("plus_next_auth", PLUS, "L", _KEY_BLOCK, _AES_KEY)
PLUS_NEXT_AUTH_STORED = _command("plus_next_auth_stored", PLUS, "M", _KEY_BLOCK, _KEY_SLOT)
PLUS_RESET_AUTH = _command("plus_reset_auth", PLUS, "N")
PLUS_READ = _command(
    "plus_read",
    PLUS,
    "O",
    Int("mode", low=0x30, high=0x37),
    _PLUS_BLOCK,
    _COUNT,
    reply=(_PLUS_DATA,),
    harmless=True,
)
PLUS_WRITE = _command(
    "plus_write",
    PLUS,
    "P",
    Int("mode", low=0xA0, high=0xA3),
    _PLUS_BLOCK,
    _COUNT,
    _PLUS_DATA,
    # The manuals describe 16 bytes here, and show none.
    reply=(Rest("unused", secret=secrets.always),),
)
PLUS_CHANGE_VALUE = _command(
    "plus_change_value",
    PLUS,
    "S",
    Int("change", enum=v.PlusValueChange),
    _PLUS_BLOCK,
    Int("to", 2, "little"),
    _AMOUNT,
)

_SHARED = (
    *(VERSION, CONFIGURE, SLEEP, SET_PROTOCOL, LOAD_KEY, WRITE_REGISTER, READ_REGISTER),
    *(SET_BAUD, SET_ANTENNA, READ_EEPROM, WRITE_EEPROM),
    *TWINS,
    *TWINS.values(),
    *(AUTHENTICATE_STORED, AUTHENTICATE, READ_BLOCK, WRITE_BLOCK, WRITE_PAGE, CHANGE_VALUE),
    *(START_DETECTION, READ_DETECTION, WRITE_VALUE, READ_VALUE, TRANSCEIVE),
    *(SAM_APDU, SAM_POWER_OFF, SAM_T0),
    *(RATS, PPS, DESELECT, CARD_APDU, ACTIVATE_B, RESET_FIELD_B, REQUEST_B, ATTRIB, HALT_B),
    *(PLUS_PERSONALISE, PLUS_COMMIT, PLUS_FIRST_AUTH, PLUS_FIRST_AUTH_STORED, PLUS_NEXT_AUTH),
    *(PLUS_NEXT_AUTH_STORED, PLUS_RESET_AUTH, PLUS_READ, PLUS_WRITE, PLUS_CHANGE_VALUE),
)


@dataclass(frozen=True, eq=False)
class Model:
    """`bauds` gives each rate's code. It and `framings` are in the order to search them."""

    name: str
    commands: Mapping[int, Command]
    bauds: Mapping[int, int]
    framings: tuple[Framing, ...]
    learns_baud: bool

    @property
    def default_baud(self) -> int:
        return next(iter(self.bauds))

    def command(self, frame: Frame) -> Command | None:
        code = frame.command_class << 8 | frame.code
        return self.commands.get(code) if frame.code <= 0xFF else None


def _by_code(*own: Command) -> dict[int, Command]:
    return {command.code: command for command in (*_SHARED, *own)}


ZLG600A = Model(
    "ZLG600A",
    _by_code(
        *(SET_FRAMING, SET_WORK_MODE, WORK_MODE, LOAD_USER_KEY, SLOT_MARKER),
        *(SAM_RESET, SAM_COLD_RESET, SAM_WARM_RESET, SAM_PPS, SAM_T1),
    ),
    # 19200 comes first: at that rate the manual's two accounts of `Interface.UART` agree.
    {19200: 1, 9600: 0, 115200: 5, 57600: 4, 38400: 3, 230400: 7, 28800: 2, 172800: 6},
    (Framing.ADDRESSED, Framing.CLASSIC),
    learns_baud=True,
)
ZSN603 = Model(
    "ZSN603",
    _by_code(
        *(SELECT_CHANNEL, SET_ADDRESS, SET_LED, BEEP, READ_ID),
        *(SAM_COLD_RESET_9600, SAM_WARM_RESET_9600),
    ),
    {9600: 0, 4800: 9, 2400: 8},
    (Framing.ADDRESSED,),
    learns_baud=False,
)
