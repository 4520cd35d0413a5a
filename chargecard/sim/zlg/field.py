"""The module's contactless side. Methods are named after their commands.

A command that fails raises `Silent` or `Refused`.
"""

from collections.abc import Callable
from typing import Any

from chargecard.readers.contract import KeyType
from chargecard.readers.zlg.values import (
    CardProtocol,
    Cascade,
    Key,
    PlusValueChange,
    Request,
    RequestB,
    ValueChange,
)
from chargecard.sim.bay import Bay
from chargecard.sim.contract import Silent
from chargecard.sim.mifare import MifareClassic, Refused
from chargecard.sim.rf import CardState
from chargecard.sim.ultralight import Ultralight
from chargecard.sim.zlg.plus import MifarePlus
from dcp_protocol.mifare import RATS, READ, decode_value, encode_value, trailer_of, written_page

Reply = dict[str, Any]

_CASCADE_TAG = b"\x88"
_SAK_MORE, _SAK_ISO14443_4 = 0x04, 0x20
_ACK = b"\x0a"
_PROTOCOL_INFO = bytes.fromhex("0081C100")
_GET_ID = bytes.fromhex("0036000008")


class BadParameter(Exception):
    """The fields parse, but do not agree with each other."""


class Field:
    def __init__(self, bay: Bay) -> None:
        self.bay = bay
        self.keys: dict[tuple[int, int], bytes] = {}  # by type and slot; kept without power
        self.protocol = CardProtocol.TYPE_A
        self.awake = self.has_antenna = True
        self._ats = self._uid = b""
        self._level = 0
        self._unread_trailer: int | None = None

    def reset_field(self, off_ms: int = 0) -> None:
        self.bay.set_field(False)
        self.bay.set_field(off_ms > 0)

    def _require(self, state: CardState, protocol: CardProtocol | None = None) -> None:
        if self.bay.state is not state or protocol not in (None, self.protocol):
            raise Silent("no card is in the state for this command")

    def _wake(self, protocol: CardProtocol, *, halted_too: bool) -> None:
        if not (self.awake and self.has_antenna and protocol is self.protocol):
            raise Silent("no card")
        found = self.bay.request(protocol is CardProtocol.TYPE_B, halted_too=halted_too)
        self._uid, self._ats = found.uid, found.atr
        self._level, self._unread_trailer = 0, None

    # ISO 14443-3 A.

    def request(self, request: Request) -> Reply:
        self._wake(CardProtocol.TYPE_A, halted_too=request is Request.ALL)
        card = self.bay.card
        if isinstance(card, MifareClassic):
            return {"atqa": int.from_bytes(card.atqa, "little")}
        return {"atqa": (len(self._uid) // 3 - 1) << 6 | 4}

    def anticollision(self, cascade: Cascade, known_bits: int, uid: bytes | None) -> Reply:
        self._require(CardState.READY, CardProtocol.TYPE_A)
        if (uid is None) != (known_bits == 0):
            raise BadParameter
        rest = self._uid[3 * self._level :]
        part = rest if len(rest) == 4 else _CASCADE_TAG + rest[:3]
        differing = int.from_bytes(part, "little") ^ int.from_bytes(uid or b"", "little")
        if cascade is not list(Cascade)[self._level] or differing % (1 << known_bits):
            raise Silent("no card has such a UID")
        return {"uid": part}

    def select(self, cascade: Cascade, uid: bytes) -> Reply:
        if uid != self.anticollision(cascade, 0, None)["uid"]:
            raise Silent("no card has such a UID")
        if len(self._uid) - 3 * self._level > 4:
            self._level += 1
            return {"sak": _SAK_MORE}
        self.bay.select()
        return {"sak": self._sak()}

    def _sak(self) -> int:
        card = self.bay.card
        if isinstance(card, MifareClassic):
            return card.sak
        return _SAK_ISO14443_4 if hasattr(card, "process") else 0

    def activate(self, request: Request, reserved: int = 0) -> Reply:
        atqa = self.request(request)
        self.bay.select()
        return {**atqa, "sak": self._sak(), "uid": self._uid}

    def halt(self) -> None:
        self._require(CardState.ACTIVE)
        self.bay.halt()

    # Mifare Classic and Ultralight.

    def authenticate(self, key_type: Key, uid: bytes, key: bytes, block: int) -> None:
        self._require(CardState.ACTIVE)
        if self._unread_trailer not in (None, trailer_of(block)):
            self.bay.deactivate()
            raise Refused("a block must be read before another sector is opened")
        letter: KeyType = "A" if key_type is Key.A else "B"
        self.bay.authenticate(block, key[:6], letter, uid)
        self._unread_trailer = trailer_of(block)

    def authenticate_stored(self, key_type: Key, uid: bytes, key_slot: int, block: int) -> None:
        self.authenticate(key_type, uid, self.stored_key(key_type, key_slot), block)

    def stored_key(self, key_type: int, slot: int) -> bytes:
        """A short key is repeated up to 16 bytes."""
        return (self.keys.get((key_type, slot), b"\xff" * 6) * 3)[:16]

    def read_block(self, block: int) -> Reply:
        self._require(CardState.ACTIVE)
        self._unread_trailer = None
        card = self.bay.card
        if isinstance(card, Ultralight):
            return {"data": self.bay.on_card("read", lambda: card.read(block), block=block)}
        return {"data": self.bay.read_block(block)}

    def write_block(self, block: int, data: bytes) -> None:
        self._require(CardState.ACTIVE)
        self.bay.write_block(block, data)

    def write_page(self, page: int, data: bytes) -> None:
        self._require(CardState.ACTIVE)
        card = self.bay.card
        if not isinstance(card, Ultralight):
            raise Silent("this card has no pages")
        self.bay.on_card("write", lambda: card.write(page, data), data, page)

    def change_value(self, change: ValueChange, block: int, amount: int, to: int) -> None:
        self._require(CardState.ACTIVE)
        up = change is ValueChange.INCREMENT
        self.bay.change_value("increment" if up else "decrement", block, amount, to)

    def write_value(self, block: int, value: int) -> None:
        self.write_block(block, encode_value(value, block))

    def read_value(self, block: int) -> Reply:
        value = decode_value(self.read_block(block)["data"])
        if value is None:
            raise Refused("the block holds no value")
        return {"value": value}

    def transceive(self, frame: bytes) -> Reply:
        """The virtual cards know three raw frames: READ, an Ultralight's WRITE, and RATS."""
        if frame[0] == READ and len(frame) == 2:
            return {"answer": self.read_block(frame[1])["data"]}
        if (page := written_page(frame)) is not None:
            self.write_page(page, frame[2:])
            return {"answer": _ACK}
        if frame[0] == RATS and len(frame) == 2:
            return {"answer": self.rats(frame[1] & 0x0F)["ats"]}
        raise Silent("the card does not know this frame")

    def exchange(self, frame: bytes, wtxm_crc: int, fwi: int) -> Reply:
        if not wtxm_crc & 1:
            raise Silent("a card ignores a frame without its CRC")
        return self.transceive(frame)

    # ISO 14443-4, and type B.

    def rats(self, cid: int) -> Reply:
        self._require(CardState.ACTIVE)
        self.bay.enter_protocol()
        return {"ats": self._ats}

    def pps(self, dsi_dri: int) -> None:
        self._require(CardState.PROTOCOL)
        if dsi_dri:
            raise BadParameter

    def deselect(self) -> None:
        self._require(CardState.PROTOCOL)
        self.bay.halt()

    def card_apdu(self, apdu: bytes) -> bytes:
        self._require(CardState.PROTOCOL)
        return self.bay.card_apdu(apdu)

    def request_b(self, request: RequestB, afi: int, slots_log2: int = 0) -> Reply:
        self._wake(CardProtocol.TYPE_B, halted_too=request is RequestB.ALL)
        pupi = self._uid[:4]
        return {"pupi": pupi, "application_data": bytes(4), "protocol_info": _PROTOCOL_INFO}

    def slot_marker(self, slot: int) -> None:
        raise Silent("a lone card has answered in the first slot")

    def attrib(self, pupi: bytes, cid: int = 0, protocol_type: int = 1) -> None:
        self._require_b(pupi)
        self.bay.enter_protocol()

    def activate_b(self, request: RequestB, afi: int) -> Reply:
        card = self.request_b(request, afi)
        self.attrib(card["pupi"])
        return card

    def halt_b(self, pupi: bytes) -> None:
        self._require_b(pupi)
        self.bay.halt()

    def _require_b(self, pupi: bytes) -> None:
        self._require(CardState.READY, CardProtocol.TYPE_B)
        if pupi != self._uid[:4]:
            raise Silent("no card has this PUPI")

    def read_id(self, request: RequestB, afi: int) -> Reply:
        self.activate_b(request, afi)
        answer = self.card_apdu(_GET_ID)
        if answer[8:] != b"\x90\x00":
            raise Refused("this is no identity card")
        return {"id": answer[:8]}

    # Mifare PLUS.

    def _on_plus(
        self, name: str, action: Callable[[MifarePlus], bytes | None], data: bytes = b""
    ) -> bytes:
        self._require(CardState.PROTOCOL)
        card = self.bay.card
        if not isinstance(card, MifarePlus):
            raise Refused("this card is no Mifare PLUS")
        return self.bay.on_card(name, lambda: action(card), data)

    def plus_personalise(self, block: int, data: bytes) -> None:
        self._on_plus("write", lambda card: card.personalise(block, data))

    def plus_commit(self) -> None:
        self._on_plus("write", MifarePlus.commit)

    def plus_first_auth(self, key_block: int, key: bytes) -> None:
        self._on_plus("authenticate", lambda card: card.authenticate(key_block, key, first=True))

    def plus_next_auth(self, key_block: int, key: bytes) -> None:
        self._on_plus("authenticate", lambda card: card.authenticate(key_block, key, first=False))

    def plus_first_auth_stored(self, key_block: int, key_slot: int) -> None:
        self.plus_first_auth(key_block, self.stored_key(Key.A + key_block % 2, key_slot))

    def plus_next_auth_stored(self, key_block: int, key_slot: int) -> None:
        self.plus_next_auth(key_block, self.stored_key(Key.A + key_block % 2, key_slot))

    def plus_reset_auth(self) -> None:
        self._on_plus("authenticate", MifarePlus.reset_auth)

    def plus_read(self, mode: int, block: int, count: int) -> Reply:
        return {"data": self._on_plus("read", lambda card: card.read(block, count))}

    def plus_write(self, mode: int, block: int, count: int, data: bytes) -> bytes:
        if len(data) != 16 * count:
            raise BadParameter
        return self._on_plus("write", lambda card: card.write(block, data))

    def plus_change_value(self, change: PlusValueChange, block: int, to: int, amount: int) -> None:
        by = amount if change is PlusValueChange.INCREMENT else -amount
        self._on_plus(
            change.name.lower(),
            lambda card: card.change_value(block, by, to),
            amount.to_bytes(8, "big"),
        )
