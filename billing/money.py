"""Money as Decimal yuan and energy as whole tenths of a watt-hour (`_dwh`), to and from text."""

import re
import unicodedata
from decimal import ROUND_DOWN, Decimal

from billing.errors import InputError

MAX_YUAN = 10**9
MAX_PRICE = 1000
PRICE_DECIMALS = 8
MAX_WH = 10**13  # every tenth below this survives a JSON reader that uses doubles

_NUMBER = re.compile(r"[+-]?([0-9]{1,30}(\.[0-9]{0,30})?|\.[0-9]{1,30})")
_FINEST_WH = Decimal("0.1")


def quoted(value: object) -> str:
    """A user's value for an error message: short, on one line, with no control characters."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def format_money(amount: Decimal) -> str:
    """At least two decimals, more only where they count, and never an exponent."""
    return _format(amount, 2)


def format_price(price: Decimal) -> str:
    """At least five decimals. A tariff's digest depends on this form."""
    return _format(price, 5)


def parse_money(text: str | int | Decimal) -> Decimal:
    """An amount in yuan: not negative, with five decimals at most."""
    return _within_decimals(_parse_number(text, MAX_YUAN, "yuan, such as 12.50"), 5, text)


def parse_price(text: str | int | Decimal, per: str, *, signed: bool = False) -> Decimal:
    """Yuan for each kWh or minute, as `per` says, with eight decimals at most."""
    price = _parse_number(text, MAX_YUAN, f"yuan per {per}, such as 0.80", signed=signed)
    if abs(price) > MAX_PRICE:
        side = f"above {MAX_PRICE}" if price > 0 else f"below -{MAX_PRICE}"
        raise InputError(f"{price} is {side}; give yuan per {per}")
    return _within_decimals(price, PRICE_DECIMALS, text)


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


def _format(number: Decimal, least_decimals: int) -> str:
    whole, _, decimals = f"{number or Decimal(0):f}".partition(".")
    return f"{whole}.{decimals.rstrip('0').ljust(least_decimals, '0')}"


def _within_decimals(number: Decimal, decimals: int, written: object) -> Decimal:
    if number != round(number, decimals):
        raise InputError(f"{quoted(written)} has more than {decimals} decimals; round it")
    return number


def _parse_number(value: object, limit: int, expected: str, *, signed: bool = False) -> Decimal:
    number = _as_decimal(value)
    if number is None or not number.is_finite():
        raise InputError(f"{quoted(value)} is not a number; give {expected}")
    if number < 0 and not signed:
        raise InputError(f"{quoted(number)} is negative; give {expected}")
    if number.copy_abs() >= limit:
        raise InputError(f"{quoted(number)} is too large; it must be below {limit:,}")
    return number or number.copy_abs()


def _as_decimal(value: object) -> Decimal | None:
    if isinstance(value, bool):
        return None
    if isinstance(value, int | Decimal):
        return Decimal(value)
    if isinstance(value, float):  # from a JSON parser: its shortest form is what was written
        return Decimal(repr(value))
    if isinstance(value, str):
        text = unicodedata.normalize("NFKC", value).strip().replace("\N{MINUS SIGN}", "-")
        return Decimal(text) if _NUMBER.fullmatch(text) else None
    return None
