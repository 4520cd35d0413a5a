"""The fixed-width fields that card and SAM commands are made of."""

from datetime import datetime

from chargecard.errors import UsageError


def number(value: int, size: int, name: str) -> bytes:
    if not 0 <= value < 256**size:
        raise UsageError(f"the {name} must be from 0 to {256**size - 1}, not {value}")
    return value.to_bytes(size)


def sized(value: bytes, size: int, name: str) -> bytes:
    if len(value) != size:
        raise UsageError(f"the {name} must have {size} bytes, not {len(value)}")
    return value


def money(amount: int) -> bytes:
    return number(amount, 4, "amount")


def terminal(terminal_id: bytes) -> bytes:
    return sized(terminal_id, 6, "terminal ID")


def time(when: bytes) -> bytes:
    return sized(when, 7, "time")


def mac(value: bytes) -> bytes:
    return sized(value, 4, "MAC")


def counter(value: int, size: int, *, plus: int = 0) -> bytes:
    """A transaction counter, `plus` steps on. It wraps, as a chip's own arithmetic does."""
    number(value, size, "counter")
    return ((value + plus) % (1 << 8 * size)).to_bytes(size)


def encode_time(local: datetime) -> bytes:
    """The 7 BCD bytes, YYYYMMDDhhmmss, that commands take as `when`."""
    return bytes.fromhex(f"{local.year:04}{local:%m%d%H%M%S}")


def decode_time(when: bytes) -> datetime | None:
    """The local time in 7 BCD bytes, or None where they hold no time."""
    digits = when.hex()
    if len(digits) != 14 or not digits.isdigit():
        return None
    try:
        return datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}")
    except ValueError:
        return None
