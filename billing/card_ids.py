"""One spelling for a card's number everywhere: upper-case hex, two digits a byte."""

import re
import unicodedata
from enum import StrEnum

from billing.errors import InputError
from billing.money import quoted

SERIAL_DIGITS, PRINTED_DIGITS = 20, 16  # a purse's serial, and the end of it that the card shows
ENDING_DIGITS = 4  # what a log shows of a number

# UIDs of 4, 7 and 10 bytes, 8-byte card numbers, and 10-byte purse serials.
_DIGITS = (8, 14, 16, 20)
# ISO 14443-3 keeps the 4-byte UIDs that begin with 08 for cards that draw a new one each time.
_NO_NAME = re.compile(r"08.{6}|0*")
_DECIMAL_DIGITS = 10
_HEX = re.compile(r"[0-9A-F]+")
_SEPARATORS = re.compile(r"[\s:-]+")
_SCIENTIFIC = re.compile(r"[0-9]([.,][0-9]+E[+-]?|E[+-])[0-9]+")
_DATE = re.compile(r"(19|20)\d\d-[01]\d-[0-3]\d( \d\d:\d\d:\d\d)?")
# What keeps a number whole in a spreadsheet: ="0012" or a leading apostrophe.
_TEXT_GUARD = re.compile(r"=\"(.*)\"|'(.*)")


class ByteOrder(StrEnum):
    """How a decimal number was made from a UID: with its first byte the highest, or the lowest."""

    BIG = "big"
    LITTLE = "little"


def parse_card_id(text: str, decimal: ByteOrder | None = None) -> str:
    """Accept any letter case, `0x`, and colons, hyphens or spaces between whole bytes.

    With `decimal`, a number of up to ten digits is a 4-byte UID in decimal.
    """
    card = text.upper()
    if len(card) in _DIGITS and _HEX.fullmatch(card) and text.isascii() and not decimal:
        return card
    card = unicodedata.normalize("NFKC", text).strip().upper()
    masked, card = card.startswith("*"), card_ending(text) or card
    if guarded := _TEXT_GUARD.fullmatch(card):
        card = guarded[1] or guarded[2] or ""
    if _SCIENTIFIC.fullmatch(card):
        raise InputError(
            f"card number {quoted(text)} is in scientific notation, so a spreadsheet has lost its "
            "digits; format the column as text and enter it again"
        )
    if _DATE.fullmatch(card):
        raise InputError(f"{quoted(text)} is a date, not a card number; check the column")
    groups = _SEPARATORS.split(card.removeprefix("0X"))
    card = "".join(groups)
    if not _HEX.fullmatch(card):
        raise InputError(f"{quoted(text)} is not a card number; give hex digits, such as 0A00B001")
    if decimal and len(card) <= _DECIMAL_DIGITS and not masked:
        if len(groups) > 1 or "X" in text.upper() or not card.isdigit():
            raise InputError(f"card number {quoted(text)} is not decimal; leave out --decimal")
        return _from_decimal(card, decimal)
    if card.isdigit() and 8 < len(card) <= _DECIMAL_DIGITS:
        big, little = (_from_decimal(card, order) for order in ByteOrder)
        raise InputError(
            f"card number {quoted(text)} looks decimal, not hex; in chargecard lists, --decimal "
            f"big makes it {big}, and --decimal little makes it {little}; see which is the UID "
            "with chargecard card inspect"
        )
    if len(card) == ENDING_DIGITS:
        raise InputError(
            f"{quoted(text)} is only the end of a card number; give all its digits, with any "
            f"leading zeros; chargecard doctor --config FILE --card {card} finds them"
        )
    if len(card) not in _DIGITS:
        raise InputError(
            f"card number {quoted(text)} has {len(card)} digits, not 8, 14, 16 or 20; give the "
            "whole number, with any leading zeros (a spreadsheet keeps those only in a text column)"
        )
    if any(len(group) % 2 for group in groups):
        raise InputError(f"card number {quoted(text)} splits a byte; write two digits for each")
    return card


def parse_card_or_tag(text: str) -> str:
    """For a look-up. `tag:app-7` is the name under which a platform has started a session."""
    if tag := re.fullmatch(r"tag:([ -~]{1,20})", text):
        return tag[1].upper()
    return parse_card_id(text)


def card_ending(text: str) -> str | None:
    """The last four digits, if that is all the text gives: 6177, or ****6177 as in a log."""
    ending = unicodedata.normalize("NFKC", text).strip().lstrip("*").upper()
    return ending if len(ending) == ENDING_DIGITS and _HEX.fullmatch(ending) else None


def _from_decimal(digits: str, order: ByteOrder) -> str:
    if int(digits) >> 32:
        raise InputError(
            f"card number {quoted(digits)} looks decimal, but is too large for --decimal to make a "
            "4-byte UID of it; give the UID in hex"
        )
    return int(digits).to_bytes(4, order.value).hex().upper()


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
    is_hex = len(card) in _DIGITS and _HEX.fullmatch(card)  # a platform's tag is any text
    return bytes.fromhex(card)[::-1].hex().upper() if is_hex else card
