"""The DCP frame: STX, length (2), command or status (2), info, BCC, ETX. No I/O."""

from collections.abc import Collection
from typing import NamedTuple

from dcp_protocol.errors import ParameterError

STX, ETX, NAK = 0x02, 0x03, 0x15
HEADER = 3  # STX and length
INFO_AT = 5
OVERHEAD = 5  # all but the data unit
# The longest data units are an APDU (264 bytes) and a version reply (274).
MAX_DATA = 512


def bcc(data: bytes) -> int:
    check = 0
    for byte in data:
        check ^= byte
    return check


def encode(code: int, info: bytes = b"") -> bytes:
    data = code.to_bytes(2) + info
    if len(data) > MAX_DATA:
        raise ParameterError(f"a frame holds {MAX_DATA} bytes at most, not {len(data)}")
    return b"\x02%b%b%c\x03" % (len(data).to_bytes(2), data, bcc(data))


class Frame(NamedTuple):
    """`code` is the command of a request, or the status of a reply."""

    code: int
    info: bytes = b""

    def encode(self) -> bytes:
        return encode(self.code, self.info)

    def __repr__(self) -> str:
        # The info may hold a key.
        return f"Frame({self.code:#06x}, {len(self.info)} bytes)"


def claimed_length(data: bytes, at: int = 0) -> int:
    """The whole length that the header at `at` claims, or 0 if it is no header."""
    if len(data) < at + HEADER or data[at] != STX:
        return 0
    size = data[at + 1] << 8 | data[at + 2]
    return size + OVERHEAD if 2 <= size <= MAX_DATA else 0


def parse(data: bytes) -> Frame | None:
    """The frame, if `data` is exactly one and sound."""
    if not data or claimed_length(data) != len(data) or data[-1] != ETX or bcc(data[HEADER:-1]):
        return None
    return Frame(data[3] << 8 | data[4], data[INFO_AT:-2])


class Parser:
    """Cuts a stream into frames and noise (plain bytes), by length and never by ETX.

    A header may be noise that only looks like one. Nothing is lost behind it: if its frame proves
    unsound, or at `flush`, the search goes on from the next byte. `pending` never grows past one
    frame.
    """

    def __init__(self) -> None:
        self.pending = b""

    def feed(self, data: bytes) -> list[Frame | bytes]:
        items, self.pending = _scan(self.pending + data, final=False)
        return items

    def peek(self) -> list[Frame | bytes]:
        """What `flush` would return."""
        return _scan(self.pending, final=True)[0]

    def flush(self) -> list[Frame | bytes]:
        """Stop waiting for the rest of a frame."""
        items, self.pending = _scan(self.pending, final=True)
        return items


def _scan(data: bytes, *, final: bool) -> tuple[list[Frame | bytes], bytes]:
    items: list[Frame | bytes] = []
    taken = 0
    at = data.find(STX)
    while at >= 0:
        end = at + claimed_length(data, at)
        if not final and max(end, at + HEADER) > len(data):
            break
        frame = parse(data[at:end])
        if frame is not None:
            items += [data[taken:at], frame] if at > taken else [frame]
            taken = end
        at = data.find(STX, max(taken, at + 1))
    stop = at if at >= 0 else len(data)
    if stop > taken:
        items.append(data[taken:stop])
    return items, data[stop:]


def with_checksum(offsets: Collection[int], info: bytes) -> frozenset[int]:
    """Turn secret offsets within `info` into offsets within its frame, and add the BCC's."""
    if not offsets:
        return frozenset()
    return frozenset(INFO_AT + offset for offset in (*offsets, len(info)))
