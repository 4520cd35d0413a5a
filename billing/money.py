"""Money as Decimal yuan and energy as whole tenths of a watt-hour (`_dwh`), to and from text."""

import re
import unicodedata
from decimal import ROUND_DOWN, Decimal

from billing.errors import InputError

MAX_YUAN = 10**9
MAX_WH = 10**13  # every tenth below this survives a JSON reader that uses doubles

_NUMBER = re.compile(r"[+-]?([0-9]{1,30}(\.[0-9]{0,30})?|\.[0-9]{1,30})")
_FINEST_YUAN = Decimal("0.00001")
_FINEST_WH = Decimal("0.1")


def quoted(value: object) -> str:
    """A user's value for an error message: short, on one line, with no control characters."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def format_money(amount: Decimal) -> str:
    """At least two decimals, more only where they count, and never an exponent."""
    whole, _, decimals = f"{amount or Decimal(0):f}".partition(".")
    return f"{whole}.{decimals.rstrip('0'):0<2}"


def parse_money(text: str | int | Decimal) -> Decimal:
    """An amount or a price in yuan: not negative, with five decimals at most."""
    amount = _parse_number(text, MAX_YUAN, "yuan, such as 12.50")
    if amount != amount.quantize(_FINEST_YUAN):
        raise InputError(f"{quoted(text)} has more than 5 decimals; round it")
    return amount


def parse_wh(value: int | str | Decimal) -> int:
    """Watt-hours as tenths. Anything finer is rounded down."""
    wh = _parse_number(value, MAX_WH, "watt-hours, such as 1200.5")
    return int(wh.quantize(_FINEST_WH, ROUND_DOWN) * 10)


def parse_positive(text: str, expected: str) -> Decimal:
    """Any other quantity that must be above zero. `expected` describes it for the error."""
    number = _parse_number(text, MAX_YUAN, expected)
    if not number:
        raise InputError(f"it must be above 0; give {expected}")
    return number


def wh_number(dwh: int) -> int | float:
    """Watt-hours for JSON output only: an int where whole, else a number with one decimal."""
    return dwh / 10 if dwh % 10 else dwh // 10


def format_kwh(dwh: int) -> str:
    """Kilowatt-hours with all four decimals."""
    return f"{Decimal(dwh).scaleb(-4):f}"


def _parse_number(value: object, limit: int, expected: str) -> Decimal:
    number = _as_decimal(value)
    if number is None or not number.is_finite():
        raise InputError(f"{quoted(value)} is not a number; give {expected}")
    if number < 0:
        raise InputError(f"{quoted(number)} is negative; give {expected}")
    if number >= limit:
        raise InputError(f"{quoted(number)} is too large; it must be below {limit:,}")
    return number.copy_abs()


def _as_decimal(value: object) -> Decimal | None:
    if isinstance(value, bool):
        return None
    if isinstance(value, int | Decimal):
        return Decimal(value)
    if isinstance(value, float):  # from a JSON parser: its shortest form is what was written
        return Decimal(repr(value))
    if isinstance(value, str):
        text = unicodedata.normalize("NFKC", value).strip()
        return Decimal(text) if _NUMBER.fullmatch(text) else None
    return None
