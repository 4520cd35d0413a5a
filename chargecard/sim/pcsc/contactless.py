"""The emulated contactless reader: made-up ATRs, key slots and storage-card commands."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, cast

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes

from chargecard.readers.contract import Card, CardKind, KeyType
from chargecard.readers.pcsc import commands as c
from chargecard.readers.pcsc.atr import CardName, Standard, contactless_atr, storage_atr
from chargecard.readers.pcsc.values import KeyKind, MifareKey, RfMode, ValueOperation
from chargecard.sim.bay import Bay, VirtualCard
from chargecard.sim.contract import Silent
from chargecard.sim.mifare import MifareClassic, Refused, ValueMode
from chargecard.sim.pcsc.slot import FAILED, Handler, answer
from chargecard.sim.pcsc.tag import VicinityTag
from chargecard.sim.ultralight import Ultralight
from dcp_protocol.layout import Command
from dcp_protocol.mifare import (
    BLOCK_BYTES,
    PAGE_BYTES,
    READ,
    decode_value,
    encode_value,
    written_page,
)

Reply = Mapping[str, Any]

_ACK = b"\x0a"
# Application data, then protocol info that says ISO 14443-4.
_ATQB_TAIL = bytes.fromhex("00000000 0081C1")


class ContactlessSlot:
    def __init__(self, bay: Bay, *, jinmuyu: bool) -> None:
        self._bay = bay
        self._jinmuyu = jinmuyu
        self._card: Card | None = None
        self._keys: dict[int, bytes] = {}
        self._reader_key: bytes | None = None
        self._handlers: dict[Command, Handler] = {
            c.GET_UID: lambda: {"uid": self._active().uid},
            c.GET_ATS: self._get_ats,
            c.LOAD_KEY: self._load_key,
            c.AUTHENTICATE: self._authenticate,
            c.READ: self._read,
            c.WRITE: self._write,
        }
        if jinmuyu:
            self._handlers |= self._extensions()

    def _extensions(self) -> dict[Command, Handler]:
        def on_tag(name: str, action: Callable[..., bytes | None]) -> Handler:
            def handler(**values: int) -> None:
                self._on_tag(name, lambda tag: action(tag, *values.values()))

            return handler

        return {
            c.CHANGE_VALUE: self._change_value,
            c.COPY_VALUE: self._copy_value,
            c.READ_VALUE: self._read_value,
            c.RF: self._rf,
            c.RF_TIMED: self._rf,
            c.WRITE_AFI: on_tag("write_afi", lambda tag, afi: tag.set("afi", afi)),
            c.WRITE_DSFID: on_tag("write_dsfid", lambda tag, dsfid: tag.set("dsfid", dsfid)),
            c.LOCK_AFI: on_tag("lock", lambda tag: tag.lock("afi")),
            c.LOCK_DSFID: on_tag("lock", lambda tag: tag.lock("dsfid")),
            c.LOCK_BLOCK: on_tag("lock", VicinityTag.lock),
            c.TAG_INFO: lambda: c.TAG_INFO.reply.unpack(
                self._on_tag("system_info", VicinityTag.system_info)
            ),
            c.TAG_LOCKS: lambda block, more_blocks: {
                "locks": self._on_tag("locks", lambda tag: tag.locks(block, more_blocks + 1))
            },
        }

    @property
    def occupant(self) -> object:
        return None if self._bay.card is None else self._bay.changes

    @property
    def powered(self) -> bool:
        return self._bay.active

    def power_on(self) -> bytes:
        self._card, chip = self._bay.activate(), self._bay.card
        if chip is None or self._card is None:
            raise Silent("the card did not answer")
        if self._card.kind is CardKind.TYPE_A:
            return contactless_atr(_historical(self._card.atr))
        if self._card.kind is CardKind.TYPE_B:
            whole = b"\x50" + chip.uid[:4] + _ATQB_TAIL
            return contactless_atr(whole if self._jinmuyu else _ATQB_TAIL + b"\0")
        return _storage_atr(chip)

    def power_off(self) -> None:
        self._bay.set_field(False)

    def transmit(self, apdu: bytes) -> bytes:
        if apdu[0] == c.CLASS:
            return answer(self._handlers, apdu)
        try:
            return self._bay.card_apdu(apdu)
        except Silent:
            # Readers differ in how they report a silent card, and the driver must cope with both.
            if self._jinmuyu:
                return FAILED
            raise

    def _active(self) -> Card:
        if self._card is None or not self._bay.active:
            raise Silent("no card is active")
        return self._card

    def _get_ats(self) -> Reply:
        if self._active().kind is not CardKind.TYPE_A:
            raise Refused("only a type A CPU card has an ATS")
        return {"ats": self._active().atr}

    def _load_key(self, kind: int, key_slot: int, key: bytes) -> None:
        if kind & (KeyKind.READER | KeyKind.ENCRYPTED) and not self._jinmuyu:
            raise Refused("this reader takes plain card keys only")
        if kind & KeyKind.ENCRYPTED:
            if self._reader_key is None or len(key) not in (8, 16):
                raise Refused("the key cannot be decrypted")
            cipher = Cipher(TripleDES((self._reader_key * 2)[:24]), modes.ECB())
            key = cipher.decryptor().update(key)
        if not kind & KeyKind.READER:
            self._keys[key_slot] = key[:6]
        elif key_slot == 0 and len(key) == 16:
            self._reader_key = key
        else:
            raise Refused("the one reader key has 16 bytes")

    def _authenticate(self, version: int, block: int, key_type: MifareKey, key_slot: int) -> None:
        if key_slot not in self._keys:
            raise Refused("the key slot is empty")
        self._bay.authenticate(block, self._keys[key_slot], cast(KeyType, key_type.name))

    def _read(self, block: int, le: int) -> Reply:
        length, data = le or 256, b""
        unit = BLOCK_BYTES if isinstance(self._bay.card, MifareClassic) else PAGE_BYTES
        if length % unit:
            raise Refused("the length is no whole number of blocks")
        while len(data) < length:
            data += self._read_from(block + len(data) // unit)
        return {"data": data[:length]}

    def _read_from(self, block: int) -> bytes:
        card = self._bay.card
        if isinstance(card, VicinityTag):
            return self._on_tag("read", lambda tag: tag.read(block))
        if isinstance(card, Ultralight):
            return self._bay.on_card("read", lambda: card.read(block), block=block)
        return self._bay.read_block(block)

    def _write(self, block: int, data: bytes) -> None:
        unit = BLOCK_BYTES if isinstance(self._bay.card, MifareClassic) else PAGE_BYTES
        if len(data) % unit:
            raise Refused("the data is no whole number of blocks")
        for at in range(0, len(data), unit):
            self._write_one(block + at // unit, data[at : at + unit])

    def _write_one(self, block: int, data: bytes) -> None:
        card = self._bay.card
        if isinstance(card, VicinityTag):
            self._on_tag("write", lambda tag: tag.write(block, data))
        elif isinstance(card, Ultralight):
            self._bay.on_card("write", lambda: card.write(block, data), data, block)
        else:
            self._bay.write_block(block, data)

    def _change_value(self, block: int, operation: ValueOperation, value: int) -> None:
        if operation is ValueOperation.STORE:
            self._bay.write_block(block, encode_value(value, block))
        else:
            self._bay.change_value(cast(ValueMode, operation.name.lower()), block, value, block)

    def _copy_value(self, block: int, operation: int, target: int) -> None:
        self._bay.change_value("restore", block, 0, target)

    def _read_value(self, block: int) -> Reply:
        value = decode_value(self._bay.read_block(block))
        if value is None:
            raise Refused("it is not a value block")
        return {"value": value}

    def _rf(self, frame: bytes, mode: RfMode = RfMode.SEND_AND_RECEIVE, fwi: int = 0) -> Reply:
        """The virtual cards know two raw frames: READ, and an Ultralight's WRITE."""
        if mode is RfMode.SEND_ONLY:
            with suppress(Silent, Refused):
                self._rf(frame)
            return {"answer": b""}
        if frame[0] == READ and len(frame) == 2:
            return {"answer": self._read_from(frame[1])}
        if (page := written_page(frame)) is not None:
            self._write_one(page, frame[2:])
            return {"answer": _ACK}
        raise Silent("the card does not know this frame")

    def _on_tag(self, name: str, action: Callable[[VicinityTag], bytes | None]) -> bytes:
        tag = self._bay.card
        if not isinstance(tag, VicinityTag):
            raise Refused("this card is not an ISO 15693 tag")
        return self._bay.on_card(name, lambda: action(tag), forgiving=True)


def _historical(ats: bytes) -> bytes:
    """What follows TL, T0 and the interface bytes that T0 announces."""
    return ats[2 + (ats[1] & 0x70).bit_count() :][:15] if len(ats) > 1 else b""


def _storage_atr(chip: VirtualCard) -> bytes:
    if isinstance(chip, VicinityTag):
        return storage_atr(Standard.ISO_15693, CardName.ICODE_SLI)
    name = CardName.ULTRALIGHT if isinstance(chip, Ultralight) else CardName.UNKNOWN
    if isinstance(chip, MifareClassic):
        name = CardName.MIFARE_1K if chip.model == "S50" else CardName.MIFARE_4K
    return storage_atr(Standard.ISO_14443_A, name)
