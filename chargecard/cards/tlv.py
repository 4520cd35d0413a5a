"""BER-TLV, as ISO 7816-4 uses it."""

from collections.abc import Iterable
from dataclasses import dataclass

from chargecard.cards.errors import BadTlv

MAX_DEPTH = 16


@dataclass(frozen=True, slots=True)
class Tlv:
    tag: int
    value: bytes
    children: tuple["Tlv", ...] = ()


def parse_tlv(data: bytes) -> tuple[Tlv, ...]:
    """Parse a run of objects, and those inside them. 00 and FF between objects are padding."""
    return _parse(data, MAX_DEPTH)


def _parse(data: bytes, depth_left: int) -> tuple[Tlv, ...]:
    if depth_left == 0:
        raise BadTlv(f"TLV objects are nested more than {MAX_DEPTH} deep")
    objects = []
    at = 0
    while at < len(data):
        first = data[at]
        if first in (0x00, 0xFF):
            at += 1
            continue
        tag, at = _tag(data, at)
        size, at = _length(data, at, tag)
        value = data[at : at + size]
        if len(value) < size:
            raise BadTlv(f"tag {tag:02X} announces {size} bytes, but {len(value)} follow")
        objects.append(Tlv(tag, value, _parse(value, depth_left - 1) if first & 0x20 else ()))
        at += size
    return tuple(objects)


def _tag(data: bytes, at: int) -> tuple[int, int]:
    if data[at] & 0x1F != 0x1F:
        return data[at], at + 1
    for last in range(at + 1, min(at + 3, len(data))):
        if not data[last] & 0x80:
            return int.from_bytes(data[at : last + 1]), last + 1
    raise BadTlv("a TLV tag is cut short, or longer than 3 bytes")


def _length(data: bytes, at: int, tag: int) -> tuple[int, int]:
    if at == len(data):
        raise BadTlv(f"tag {tag:02X} has no length")
    if data[at] < 0x80:
        return data[at], at + 1
    end = at + 1 + (data[at] & 0x7F)
    if not 0x81 <= data[at] <= 0x84 or end > len(data):
        raise BadTlv(f"tag {tag:02X} has an invalid length")
    return int.from_bytes(data[at + 1 : end]), end


def find_tag(objects: Iterable[Tlv], tag: int) -> bytes | None:
    """The value of the first object with this tag, at any depth."""
    for item in objects:
        value = item.value if item.tag == tag else find_tag(item.children, tag)
        if value is not None:
            return value
    return None


def encode_tlv(tag: int, value: bytes) -> bytes:
    length = _shortest(len(value))
    if len(value) >= 0x80:
        length = bytes([0x80 + len(length)]) + length
    return _shortest(tag) + length + value


def _shortest(number: int) -> bytes:
    return number.to_bytes(max(1, (number.bit_length() + 7) // 8))
