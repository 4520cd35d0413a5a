"""The typed card commands, a class for each command class."""

from typing import Any

from chargecard.readers.contract import KeyType
from chargecard.readers.zlg import commands as c
from chargecard.readers.zlg.link import Link
from chargecard.readers.zlg.values import (
    Antenna,
    Cascade,
    Detection,
    DetectMode,
    Key,
    KeySource,
    PlusValueChange,
    Request,
    RequestB,
    SamBaud,
    TypeACard,
    TypeBCard,
    ValueChange,
)
from dcp_protocol import guards
from dcp_protocol.errors import ParameterError, StatusError
from dcp_protocol.layout import Command, Values

_FWT_UNIT_S = 302e-6
_LEVEL_SWITCH_KEYS = (0x9002, 0x9003)
_LAST_DATA_BLOCK = 0xFF


def key_code(key_type: KeyType) -> Key:
    if key_type not in ("A", "B"):
        raise ParameterError('key_type must be "A" or "B"')
    return Key[key_type]


class _Group:
    def __init__(self, link: Link) -> None:
        self._link = link

    def _call(self, command: Command, /, **values: Any) -> dict[str, Any]:
        return self._link.call(command, **values)

    def _bytes(self, field: str, command: Command, /, **values: Any) -> bytes:
        return bytes(self._call(command, **values)[field])


class _TypeA(_Group):
    """ISO 14443-3 A, which two classes offer alike. With no card, these raise `StatusError`."""

    def request(self, request: Request = Request.ALL) -> int:
        """Returns the ATQA. A card that rests in the field answers every second time."""
        return int(self._call(c.REQUEST, request=request)["atqa"])

    def anticollision(
        self, cascade: Cascade = Cascade.LEVEL_1, uid: bytes | None = None, known_bits: int = 0
    ) -> bytes:
        """Four bytes of a UID, which start with the first `known_bits` of `uid`."""
        if (uid is None) != (known_bits == 0):
            raise ParameterError("give both uid and known_bits, or neither")
        return self._bytes("uid", c.ANTICOLLISION, cascade=cascade, known_bits=known_bits, uid=uid)

    def select(self, uid: bytes, cascade: Cascade = Cascade.LEVEL_1) -> int:
        """Returns the SAK. With its bit 2 set, the UID goes on at the next level."""
        return int(self._call(c.SELECT, cascade=cascade, uid=uid)["sak"])

    def halt(self) -> None:
        self._call(c.HALT)

    def reset_field(self, off_ms: int = 10) -> None:
        """Switch the field off for a while, or with 0 until the next request."""
        self._call(c.RESET_FIELD, off_ms=off_ms, wait_s=off_ms / 1000)

    def activate(self, request: Request = Request.ALL) -> TypeACard:
        """Request, anticollision and select in one."""
        return TypeACard(**self._call(c.ACTIVATE, request=request))

    def exchange(
        self,
        frame: bytes,
        *,
        crc: bool = True,
        fwi: int = 4,
        wtxm: int = 0,
        irreversible: bool = False,
    ) -> bytes:
        """Send one raw block. The card has 302 µs × 2^`fwi` × `wtxm` to answer."""
        if wtxm not in range(60) or fwi not in range(16):
            raise ParameterError("wtxm must be 0 to 59, and fwi 0 to 15")
        guards.check_raw(frame, irreversible)
        wait_s = _FWT_UNIT_S * 2**fwi * max(wtxm, 1)
        return self._bytes(
            "answer", c.EXCHANGE, frame=frame, wtxm_crc=wtxm << 2 | crc, fwi=fwi, wait_s=wait_s
        )


class Mifare(_TypeA):
    """Mifare Classic and Ultralight, and auto-detect."""

    def authenticate(
        self, block: int, uid: bytes, key: bytes | int, key_type: KeyType = "A"
    ) -> None:
        """`key` is 6 or 16 bytes, or a stored key's slot. Read a block before changing sector."""
        values = {"key_type": key_code(key_type), "uid": uid[-4:], "block": block}
        if isinstance(key, int):
            self._call(c.AUTHENTICATE_STORED, key_slot=key, **values)
        else:
            self._call(c.AUTHENTICATE, key=key, **values)

    def read_block(self, block: int) -> bytes:
        """16 bytes: a block, or four Ultralight pages."""
        return self._bytes("data", c.READ_BLOCK, block=block)

    def write_block(self, block: int, data: bytes, *, irreversible: bool = False) -> None:
        """Block 0 and sector trailers are `irreversible`."""
        c.WRITE_BLOCK.request.pack(block=block, data=data)
        guards.check_block(block, data, irreversible)
        self._call(c.WRITE_BLOCK, block=block, data=data)

    def write_page(self, page: int, data: bytes, *, irreversible: bool = False) -> None:
        """4 bytes of an Ultralight. Any page but 4 to 15 is `irreversible`."""
        guards.check_page(page, irreversible)
        self._call(c.WRITE_PAGE, page=page, data=data)

    def read_value(self, block: int) -> int:
        return int(self._call(c.READ_VALUE, block=block)["value"])

    def write_value(self, block: int, value: int) -> None:
        guards.check_value_block(block)
        self._call(c.WRITE_VALUE, block=block, value=value)

    def increment(self, block: int, amount: int, to: int | None = None) -> None:
        """The result goes to block `to`, or back to `block`."""
        self._call(c.CHANGE_VALUE, change=ValueChange.INCREMENT, **_move(block, amount, to))

    def decrement(self, block: int, amount: int, to: int | None = None) -> None:
        self._call(c.CHANGE_VALUE, change=ValueChange.DECREMENT, **_move(block, amount, to))

    def transceive(self, frame: bytes, *, irreversible: bool = False) -> bytes:
        """Send a native command, such as an NTAG's password."""
        guards.check_raw(frame, irreversible)
        return self._bytes("answer", c.TRANSCEIVE, frame=frame)

    def start_detection(
        self,
        *,
        block: int | None = None,
        key: bytes | int | None = None,
        key_type: KeyType = "A",
        push: bool = True,
        interrupt: bool = False,
        repeat: bool = False,
        halt: bool = False,
        antenna: Antenna = Antenna.BOTH,
        request: Request = Request.IDLE,
    ) -> None:
        """Have the module watch for a card, and read `block` with `key` if they are given.

        With `push` it reports unasked: see `wait_for_detection`. Otherwise ask with
        `read_detection`. Any other command ends the watch.
        """
        if (block is None) != (key is None):
            raise ParameterError("give both block and key, or neither")
        if (push or interrupt) and self._link.wire.on_i2c:
            raise ParameterError("on I²C pass push=False and no interrupt, and use read_detection")
        flags = zip(DetectMode, (push, interrupt, repeat, halt), strict=True)
        values: dict[str, Any] = {"key_source": KeySource.NONE}
        if key is not None:
            values = {"key_type": key_code(key_type), "block": block, **_detection_key(key)}
        mode = sum(bit for bit, wanted in flags if wanted)
        self._call(c.START_DETECTION, mode=mode, antenna=antenna, request=request, **values)
        self._link.detecting = True

    def wait_for_detection(self, wait_ms: int) -> Detection | None:
        """The oldest card that the module has reported unasked. Sends nothing."""
        wire = self._link.wire
        reported = wire.detections[self._link.address]
        if not reported:
            wire.listen(wait_ms / 1000, until=lambda: reported)
        return _detection(reported.popleft()) if reported else None

    def read_detection(self, *, keep_detecting: bool = False) -> Detection | None:
        """The card that auto-detect holds, if any. After an error, start the watch again."""
        try:
            return _detection(self._call(c.READ_DETECTION, keep_detecting=keep_detecting))
        except StatusError:
            return None


def _move(block: int, amount: int, to: int | None) -> Values:
    to = block if to is None else to
    for number in (block, to):
        if number > _LAST_DATA_BLOCK:
            raise ParameterError(f"block {number:#06x} cannot hold a value; use a data block")
        guards.check_value_block(number)
    return {"block": block, "amount": amount, "to": to}


def _detection_key(key: bytes | int) -> Values:
    if isinstance(key, int):
        if key not in range(16):
            raise ParameterError("a stored key's slot must be 0 to 15")
        return {"key_source": KeySource.STORED, "key": bytes([key])}
    if len(key) not in (6, 16):
        raise ParameterError(f"key must be 6 or 16 bytes, not {len(key)}")
    return {"key_source": KeySource.GIVEN, "key": key}


def _detection(found: Values) -> Detection:
    card = TypeACard(found["atqa"], found["sak"], found["uid"])
    return Detection(found["antenna"], card, found["data"])


class Iso14443(_TypeA):
    """CPU cards. For type B, first `set_protocol` on the module."""

    def _call(self, command: Command, /, **values: Any) -> dict[str, Any]:
        return super()._call(c.TWINS.get(command, command), **values)

    def rats(self, cid: int = 0) -> bytes:
        """Start ISO 14443-4 on the selected card. Returns the ATS."""
        return self._bytes("ats", c.RATS, cid=cid)

    def pps(self, dsi_dri: int = 0) -> None:
        self._call(c.PPS, dsi_dri=dsi_dri)

    def deselect(self) -> None:
        self._call(c.DESELECT)

    def apdu(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        """The answer ends in its status word. Only a `harmless` APDU is ever sent again."""
        return self._bytes("answer", c.CARD_APDU, apdu=apdu, harmless=harmless)

    def activate_b(self, request: RequestB = RequestB.ALL, afi: int = 0) -> TypeBCard:
        return TypeBCard(**self._call(c.ACTIVATE_B, request=request, afi=afi))

    def reset_field_b(self, off_ms: int = 10) -> None:
        self._call(c.RESET_FIELD_B, off_ms=off_ms, wait_s=off_ms / 1000)

    def request_b(
        self, request: RequestB = RequestB.ALL, afi: int = 0, slots_log2: int = 0
    ) -> TypeBCard:
        return TypeBCard(**self._call(c.REQUEST_B, request=request, afi=afi, slots_log2=slots_log2))

    def attrib(self, pupi: bytes, cid: int = 0, protocol_type: int = 1) -> None:
        self._call(c.ATTRIB, pupi=pupi, cid=cid, protocol_type=protocol_type)

    def halt_b(self, pupi: bytes) -> None:
        self._call(c.HALT_B, pupi=pupi)


class Zlg600aIso14443(Iso14443):
    def slot_marker(self, slot: int) -> TypeBCard:
        """Type B anticollision. The manual gives its frames, but calls it reserved."""
        return TypeBCard(**self._call(c.SLOT_MARKER, slot=slot))


class Zsn603Iso14443(Iso14443):
    def read_id(self, request: RequestB = RequestB.ALL, afi: int = 0) -> bytes:
        """The 8-byte chip number of a Chinese identity card, which is of type B."""
        return self._bytes("id", c.READ_ID, request=request, afi=afi)


def _check_plus_block(block: int, data: bytes, irreversible: bool) -> None:
    if block > _LAST_DATA_BLOCK:
        guards.require(irreversible, f"block {block:#06x} holds a key or the card's configuration")
    else:
        guards.check_block(block, data, irreversible)


class Plus(_Group):
    """Mifare PLUS at security levels 0 and 3, after `rats`. At level 1 it is a Classic."""

    def personalise(self, block: int, data: bytes, *, irreversible: bool = False) -> None:
        """At level 0, set a block or key to what it will hold after `commit`."""
        c.PLUS_PERSONALISE.request.pack(block=block, data=data)
        guards.require(irreversible, "personalising sets the card's keys and first contents")
        _check_plus_block(block, data, irreversible)
        self._call(c.PLUS_PERSONALISE, block=block, data=data)

    def commit(self, *, irreversible: bool = False) -> None:
        guards.require(irreversible, "a card never returns to security level 0")
        self._call(c.PLUS_COMMIT)

    def first_auth(self, key_block: int, key: bytes | int, *, irreversible: bool = False) -> None:
        """Sector n's key A is at 0x4000 + 2n, and B after it. `key` is 16 bytes, or a slot."""
        if key_block in _LEVEL_SWITCH_KEYS:
            guards.require(irreversible, f"key {key_block:#06x} raises the security level for good")
        self._auth(c.PLUS_FIRST_AUTH, c.PLUS_FIRST_AUTH_STORED, key_block, key)

    def next_auth(self, key_block: int, key: bytes | int) -> None:
        """Quicker than `first_auth`, which must have come before."""
        self._auth(c.PLUS_NEXT_AUTH, c.PLUS_NEXT_AUTH_STORED, key_block, key)

    def reset_auth(self) -> None:
        self._call(c.PLUS_RESET_AUTH)

    def read(self, block: int, count: int = 1, mode: int = 0x33) -> bytes:
        """1 to 3 blocks, stepping over trailers. The default `mode` is plain, with both MACs."""
        return self._bytes("data", c.PLUS_READ, mode=mode, block=block, count=count)

    def write(
        self, block: int, data: bytes, mode: int = 0xA3, *, irreversible: bool = False
    ) -> None:
        """1 to 3 blocks. Block 0, trailers, keys and configuration are `irreversible`."""
        if len(data) not in (16, 32, 48):
            raise ParameterError(f"data must be 16, 32 or 48 bytes, not {len(data)}")
        _check_plus_block(block, data, irreversible)
        self._call(c.PLUS_WRITE, mode=mode, block=block, count=len(data) // 16, data=data)

    def increment(self, block: int, amount: int, to: int | None = None) -> None:
        change = PlusValueChange.INCREMENT
        self._call(c.PLUS_CHANGE_VALUE, change=change, **_move(block, amount, to))

    def decrement(self, block: int, amount: int, to: int | None = None) -> None:
        change = PlusValueChange.DECREMENT
        self._call(c.PLUS_CHANGE_VALUE, change=change, **_move(block, amount, to))

    def _auth(self, given: Command, stored: Command, key_block: int, key: bytes | int) -> None:
        if isinstance(key, int):
            self._call(stored, key_block=key_block, key_slot=key)
        else:
            self._call(given, key_block=key_block, key=key)


class Sam(_Group):
    """The contact slot. Answers end in their status word, and resets return the ATR."""

    def apdu(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        """Under the protocol that the ATR named. Only a `harmless` APDU is ever sent again."""
        return self._bytes("answer", c.SAM_APDU, apdu=apdu, harmless=harmless)

    def apdu_t0(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        return self._bytes("answer", c.SAM_T0, apdu=apdu, harmless=harmless)

    def power_off(self) -> None:
        self._call(c.SAM_POWER_OFF)


class Zlg600aSam(Sam):
    def reset(self, baud: SamBaud = SamBaud.BAUD_9600) -> bytes:
        """A cold reset, then whatever PPS the ATR calls for."""
        return self._bytes("atr", c.SAM_RESET, baud=baud)

    def cold_reset(self, baud: SamBaud = SamBaud.BAUD_9600) -> bytes:
        return self._bytes("atr", c.SAM_COLD_RESET, baud=baud)

    def warm_reset(self, baud: SamBaud = SamBaud.BAUD_9600) -> bytes:
        return self._bytes("atr", c.SAM_WARM_RESET, baud=baud)

    def pps(
        self, pps1: int | None = None, pps2: int | None = None, pps3: int | None = None
    ) -> None:
        """Straight after a cold or warm reset. `pps1` is Fi and Di."""
        given = (pps1, pps2, pps3)
        if any(value is not None and value not in range(256) for value in given):
            raise ParameterError("each PPS byte must be 0 to 255")
        present = sum(0x10 << i for i, value in enumerate(given) if value is not None)
        self._call(c.SAM_PPS, pps=bytes([present, *(value or 0 for value in given)]))

    def apdu_t1(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        return self._bytes("answer", c.SAM_T1, apdu=apdu, harmless=harmless)


class Zsn603Sam(Sam):
    """Always at 9600 baud."""

    def cold_reset(self) -> bytes:
        return self._bytes("atr", c.SAM_COLD_RESET_9600)

    def warm_reset(self) -> bytes:
        return self._bytes("atr", c.SAM_WARM_RESET_9600)
