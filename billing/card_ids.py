"""One spelling for a card's number everywhere: upper-case hex, two digits a byte."""

import re
import unicodedata

from billing.errors import InputError
from billing.money import quoted

SERIAL_DIGITS, PRINTED_DIGITS = 20, 16  # a purse's serial, and the end of it that the card shows

# UIDs of 4, 7 and 10 bytes, 8-byte card numbers, and 10-byte purse serials.
_DIGITS = (8, 14, 16, 20)
# ISO 14443-3 keeps the 4-byte UIDs that begin with 08 for cards that draw a new one each time.
_NO_NAME = re.compile(r"08.{6}|0*")
_HEX = re.compile(r"[0-9A-F]+")
_SEPARATORS = re.compile(r"[\s:-]+")
_SCIENTIFIC = re.compile(r"[0-9]([.,][0-9]+E[+-]?|E[+-])[0-9]+")
# What keeps a number whole in a spreadsheet: ="0012" or a leading apostrophe.
_TEXT_GUARD = re.compile(r"=\"(.*)\"|'(.*)")


def parse_card_id(text: str) -> str:
    """Accept any letter case, `0x`, and colons, hyphens or spaces between whole bytes."""
    card = text.upper()
    if len(card) in _DIGITS and _HEX.fullmatch(card) and text.isascii():
        return card
    card = unicodedata.normalize("NFKC", text).strip().upper()
    if guarded := _TEXT_GUARD.fullmatch(card):
        card = guarded[1] or guarded[2] or ""
    if _SCIENTIFIC.fullmatch(card):
        raise InputError(
            f"card number {quoted(text)} is in scientific notation, so a spreadsheet has lost its "
            "digits; format the column as text and enter it again"
        )
    groups = _SEPARATORS.split(card.removeprefix("0X"))
    card = "".join(groups)
    if not _HEX.fullmatch(card):
        raise InputError(f"{quoted(text)} is not a card number; give hex digits, such as 0A00B001")
    if len(card) not in _DIGITS:
        raise InputError(
            f"card number {quoted(text)} has {len(card)} digits, not 8, 14, 16 or 20; if a "
            "spreadsheet dropped leading zeros, format the column as text and restore them"
        )
    if any(len(group) % 2 for group in groups):
        raise InputError(f"card number {quoted(text)} splits a byte; write two digits for each")
    return card


def card_names(uid: str, serial: str | None) -> tuple[str, ...]:
    """All the numbers of one card: its UID, its serial, and the serial's 16 printed digits.

    A random or absent UID is no name. A stored-value card's is fixed, whatever it looks like,
    since the card's keys are derived from it.
    """
    serial = serial or ""
    if _NO_NAME.fullmatch(uid) and len(serial) != PRINTED_DIGITS:
        uid = ""
    return tuple(dict.fromkeys(filter(None, (uid, serial, serial[-PRINTED_DIGITS:]))))


def mask(card: str) -> str:
    """The number for a log: all but its last four digits hidden."""
    return card[-4:].rjust(len(card), "*") if len(card) > 4 else "*" * len(card)


def reversed_id(card: str) -> str:
    """The number as a reader with the other byte order prints it. For diagnosis, never to match."""
    return bytes.fromhex(card)[::-1].hex().upper()
