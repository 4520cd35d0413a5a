"""The two frames of the ZLG modules. No I/O.

    classic     length, class, code, size, info, inverted XOR, 03
    addressed   address, slot, sequence, class, code(2), size(2), info, inverted sum(2)

Numbers go low byte first. A reply has its status in place of the code, and an odd address.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from operator import xor

from dcp_protocol.errors import ProtocolError

FACTORY_ADDRESS = 0xB2
ANY_ADDRESS = 0x00
# A module that has yet to learn the baud rate measures this byte, and acknowledges the second.
BAUD_PROBE, BAUD_LOCKED = b"\x20", b"\x06"

_ETX = 0x03
_HEADER = struct.Struct("<BBBBHH")
_CLASSES = frozenset({0x01, 0x02, 0x05, 0x06, 0x07, 0x08, 0x09, 0x0A, 0x0B})
_LONGEST_INFO = 272


class Framing(IntEnum):
    CLASSIC = 0
    ADDRESSED = 1

    @property
    def header_size(self) -> int:
        return _HEADER.size if self else 4

    @property
    def longest_request(self) -> int:
        """A classic frame may come with 255 bytes, but a module is sure to take only 70."""
        return _LONGEST_INFO if self else 64

    @property
    def longest_reply(self) -> int:
        return _LONGEST_INFO if self else 249


@dataclass(frozen=True, slots=True, repr=False)
class Frame:
    """`code` is a command's letter or a reply's status."""

    command_class: int
    code: int
    info: bytes = b""
    address: int = FACTORY_ADDRESS
    sequence: int = 0


def encode(framing: Framing, frame: Frame) -> bytes:
    size = len(frame.info)
    if framing:
        head = _HEADER.pack(frame.address, 0, frame.sequence, frame.command_class, frame.code, size)
    else:
        head = bytes([size + 6, frame.command_class, frame.code, size])
    return head + frame.info + _ending(framing, head + frame.info)


def _ending(framing: Framing, body: bytes) -> bytes:
    if framing:
        return (~sum(body) & 0xFFFF).to_bytes(2, "little")
    return bytes([reduce(xor, body, 0xFF), _ETX])


def stated_length(framing: Framing, data: bytes) -> int:
    """The length in the header that starts `data`, or 0 if no frame starts so.

    While the header is incomplete this is the shortest frame's, which is more than there is.
    """
    if len(data) < framing.header_size:
        return framing.header_size + 2
    if framing:
        _, _, _, command_class, _, size = _HEADER.unpack_from(data)
        sound = size <= _LONGEST_INFO
    else:
        length, command_class, _, size = data[:4]
        sound = length == size + 6
    return framing.header_size + size + 2 if sound and command_class in _CLASSES else 0


def fault(framing: Framing, data: bytes, *, checksum: bool = True) -> str | None:
    """What keeps `data` from being one frame. Quotes no checksum, which may cover a key."""
    length = stated_length(framing, data)
    if not length:
        return "the header is wrong: its class is unknown, or its length cannot be right"
    if length != len(data):
        known = len(data) >= framing.header_size
        return f"the frame needs {'' if known else 'at least '}{length} bytes, but has {len(data)}"
    if not framing and data[-1] != _ETX:
        return "the frame does not end in 03"
    if checksum and data[-2:] != _ending(framing, data[:-2]):
        return "the checksum is wrong"
    return None


def split(framing: Framing, data: bytes) -> Frame:
    """The fields of `data`, which has a whole header but may be faulty."""
    info = data[framing.header_size : -2]
    if not framing:
        return Frame(data[1], data[2], info)
    address, _, sequence, command_class, code, _ = _HEADER.unpack_from(data)
    return Frame(command_class, code, info, address, sequence & 0x0F)


def parse(framing: Framing, data: bytes) -> Frame:
    if problem := fault(framing, data):
        raise ProtocolError(problem)
    return split(framing, data)


def hidden_offsets(framing: Framing, frame: Frame, secret: frozenset[int]) -> set[int]:
    """Where the `secret` offsets of the info lie in the frame, with the checksum over them."""
    if not secret:
        return set()
    end = framing.header_size + len(frame.info)
    return {framing.header_size + offset for offset in secret} | {end, end + framing}
