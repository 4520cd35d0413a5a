"""The ATR that PC/SC part 3 makes up for a contactless card, which has none."""

from enum import IntEnum
from functools import reduce
from operator import xor

from chargecard.readers.contract import CardKind

# A category byte, then an application identifier of 12 bytes under the PC/SC workgroup's RID.
_STORAGE = bytes.fromhex("80 4F 0C A0 00 00 03 06")
_INTERFACE = b"\x80\x01"


class Standard(IntEnum):
    ISO_14443_A = 0x03
    ISO_15693 = 0x0B


class CardName(IntEnum):
    UNKNOWN = 0x0000
    MIFARE_1K = 0x0001
    MIFARE_4K = 0x0002
    ULTRALIGHT = 0x0003
    ICODE_SLI = 0x0014
    MIFARE_MINI = 0x0026
    PLUS_SL1_2K = 0x0036
    PLUS_SL1_4K = 0x0037
    ULTRALIGHT_C = 0x003A
    ULTRALIGHT_EV1 = 0x003D


_CLASSIC = {
    CardName.MIFARE_1K,
    CardName.MIFARE_4K,
    CardName.MIFARE_MINI,
    CardName.PLUS_SL1_2K,
    CardName.PLUS_SL1_4K,
}
_ULTRALIGHTS = {CardName.ULTRALIGHT, CardName.ULTRALIGHT_C, CardName.ULTRALIGHT_EV1}


def contactless_atr(historical: bytes) -> bytes:
    body = bytes([0x80 | len(historical)]) + _INTERFACE + historical
    return b"\x3b" + body + bytes([reduce(xor, body)])


def storage_atr(standard: Standard, name: CardName) -> bytes:
    return contactless_atr(_STORAGE + bytes([standard]) + name.to_bytes(2) + bytes(4))


def historical_bytes(atr: bytes) -> bytes:
    return atr[4 : 4 + (atr[1] & 0x0F)] if atr[2:4] == _INTERFACE else b""


def _card_name(atr: bytes) -> int | None:
    historical = historical_bytes(atr)
    return int.from_bytes(historical[9:11]) if historical.startswith(_STORAGE) else None


def storage_kind(atr: bytes) -> CardKind | None:
    """None for a card that takes APDUs."""
    if (name := _card_name(atr)) is None:
        return None
    return CardKind.MIFARE if name in _CLASSIC else CardKind.OTHER


def is_ultralight(atr: bytes) -> bool:
    return _card_name(atr) in _ULTRALIGHTS


def is_type_a_storage(atr: bytes) -> bool:
    return historical_bytes(atr).startswith(_STORAGE + bytes([Standard.ISO_14443_A]))


def looks_like_type_b(atr: bytes) -> bool:
    """Jinmuyu gives the whole ATQB; part 3 gives 7 bytes of it and a half byte of ATTRIB."""
    historical = historical_bytes(atr)
    if len(historical) == 8:
        return historical[7] & 0x0F == 0
    return len(historical) == 12 and historical[0] == 0x50
