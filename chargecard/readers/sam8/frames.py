"""The SAM8's two frames, basic and compact, as bytes. No I/O."""

from binascii import crc_hqx
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum
from functools import reduce
from operator import xor

STX, ETX, DLE, FS = 0x02, 0x03, 0x10, 0x1C
_HEAD = bytes([DLE, STX])
_TAIL = bytes([DLE, ETX])
_ESCAPED = (STX, ETX, DLE)

# The bits of a basic packet's first byte, CmdSel.
_RESPONSE, _HAS_LENGTH, _MARKS_DIRECTION, _NO_SEPARATOR = 0x80, 0x40, 0x20, 0x10


class FrameError(ValueError):
    """Bytes that are no frame, or data that no frame can hold."""


class Control(Enum):
    """The two-byte packets that go with the basic frame."""

    ENQ = b"\x10\x05"
    ACK = b"\x10\x06"
    BUSY = b"\x10\x14"
    NAK = b"\x10\x15"


_CONTROLS = {control.value: control for control in Control}


class Checksum(IntEnum):
    """The top four bits of a basic frame's length.

    `AFTER` and `BEFORE` place a CRC against the closing 10 03; `HEAD` says that it covers the
    opening 10 02. The other four stand before 10 03 and cover 10 02.
    """

    CRC_AFTER = 0
    CRC_AFTER_HEAD = 1
    CRC_BEFORE = 2
    CRC_BEFORE_HEAD = 3
    XOR_FF = 4
    XOR = 5
    SUM8 = 6
    SUM16 = 7

    @property
    def size(self) -> int:
        return 1 if Checksum.XOR_FF <= self <= Checksum.SUM8 else 2

    @property
    def trails(self) -> bool:
        return self <= Checksum.CRC_AFTER_HEAD

    def over(self, frame: bytes) -> bytes:
        """The checksum of `frame`, which runs from 10 02 up to where the checksum goes."""
        match self:
            case Checksum.CRC_AFTER | Checksum.CRC_BEFORE:
                return _kermit(frame[2:])
            case Checksum.CRC_AFTER_HEAD | Checksum.CRC_BEFORE_HEAD:
                return _kermit(frame)
            case Checksum.XOR_FF | Checksum.XOR:
                return bytes([reduce(xor, frame, 0xFF if self is Checksum.XOR_FF else 0)])
            case _:
                return (sum(frame) % (1 << 8 * self.size)).to_bytes(self.size)


def _kermit(data: bytes) -> bytes:
    # Kermit is the mirror image of the CRC that the standard library has.
    crc = crc_hqx(data.translate(_MIRRORED), 0)
    return crc.to_bytes(2).translate(_MIRRORED)


_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class LengthField(IntEnum):
    """How a basic packet states the length of its data. The value is the field's size."""

    NONE = 0
    SHORT = 1  # goes out as LONG where the data has 255 bytes or more
    LONG = 4


@dataclass(frozen=True, slots=True)
class Basic:
    """The options of a basic frame. The reader answers with those of the command."""

    checksum: Checksum = Checksum.SUM8
    length: LengthField = LengthField.NONE
    separator: bool = False
    marks_direction: bool = False
    parameter: int = 0
    response: bool = False  # means something only with `marks_direction`

    def __post_init__(self) -> None:
        if not 0 <= self.parameter <= 0x0F:
            raise FrameError(f"parameter {self.parameter} is out of range; use 0 to 15")


@dataclass(frozen=True, slots=True)
class Compact:
    """A compact frame. `resend` is 0 when a command first goes out, and counts its repeats."""

    resend: int = 0


Framing = Basic | Compact


@dataclass(frozen=True, slots=True)
class Frame:
    code: int
    data: bytes = field(repr=False)  # may hold a key
    framing: Framing = Basic()

    def reply(self, data: bytes) -> "Frame":
        """The frame that answers this one."""
        framing = self.framing
        if isinstance(framing, Basic):
            framing = replace(framing, response=framing.marks_direction)
        return Frame(self.code, data, framing)


@dataclass(frozen=True, slots=True)
class Damaged:
    """Bytes that make no frame. `framed` says that they began like one."""

    problem: str
    framed: bool = True
    bad_checksum: bool = False


Packet = Frame | Control | Damaged


def max_data(framing: Framing) -> int:
    """The most data bytes that one frame holds."""
    if isinstance(framing, Compact):
        return 0xFF - 2
    return 0xFFF - 2 - (LengthField.LONG if framing.length else 0) - framing.separator


def encode(frame: Frame) -> bytes:
    if len(frame.data) > (most := max_data(frame.framing)):
        raise FrameError(f"{len(frame.data)} bytes of data do not fit; this frame holds {most}")
    if isinstance(frame.framing, Compact):
        cells = _compact_cells(frame, frame.framing)
        return bytes([STX]) + b"".join(cells) + bytes([ETX])
    checksum = frame.framing.checksum
    inner = _inner_head(frame, frame.framing) + frame.data + bytes([FS]) * frame.framing.separator
    front = _HEAD + (checksum << 12 | len(inner)).to_bytes(2) + inner
    if checksum.trails:
        return front + _TAIL + checksum.over(front + _TAIL)
    return front + checksum.over(front) + _TAIL


def conceal(frame: Frame, secret: Collection[int]) -> tuple[bytes, frozenset[int]]:
    """Encode `frame` with the data at the offsets `secret` zeroed, and its checksum too.

    Also returns the offsets of the zeroed bytes. Escapes in front of them are left out, since
    an escape would give a byte away.
    """
    if not secret:
        return encode(frame), frozenset()
    if isinstance(frame.framing, Compact):
        cells = _compact_cells(frame, frame.framing)
        wire, hidden = bytearray([STX]), set()
        for offset, cell in enumerate(cells, start=-3):
            if offset in secret or offset == len(frame.data):
                hidden.add(len(wire))
                cell = b"\0"
            wire += cell
        return bytes([*wire, ETX]), frozenset(hidden)
    plain, checksum = encode(frame), frame.framing.checksum
    start = 4 + len(_inner_head(frame, frame.framing))
    end = len(plain) - (0 if checksum.trails else len(_TAIL))
    hidden = {start + offset for offset in secret} | set(range(end - checksum.size, end))
    return bytes(0 if at in hidden else byte for at, byte in enumerate(plain)), frozenset(hidden)


def _compact_cells(frame: Frame, framing: Compact) -> list[bytes]:
    """Each byte between STX and ETX, with its escape."""
    body = bytes([len(frame.data) + 2, frame.code, framing.resend]) + frame.data
    return [
        bytes([DLE, byte] if byte in _ESCAPED else [byte]) for byte in (*body, sum(body) & 0xFF)
    ]


def _inner_head(frame: Frame, framing: Basic) -> bytes:
    select = (
        _RESPONSE * framing.response
        | _HAS_LENGTH * bool(framing.length)
        | _MARKS_DIRECTION * framing.marks_direction
        | _NO_SEPARATOR * (not framing.separator)
        | framing.parameter
    )
    size = len(frame.data)
    if framing.length is LengthField.NONE:
        return bytes([select, frame.code])
    if framing.length is LengthField.SHORT and size < 0xFF:
        return bytes([select, frame.code, size])
    return bytes([select, frame.code, 0xFF]) + size.to_bytes(3)


def decode(wire: bytes) -> Frame | Control:
    """Parse exactly one packet, or raise `FrameError`."""
    if not wire:
        raise FrameError("there are no bytes")
    packet, raw = next(split(bytearray(wire), final=True))
    if isinstance(packet, Damaged):
        raise FrameError(packet.problem)
    if len(raw) < len(wire):
        raise FrameError(f"{len(wire) - len(raw)} bytes follow the end of the frame")
    return packet


def split(
    buffer: bytearray, *, final: bool = False, only: type[Framing] | None = None
) -> Iterator[tuple[Packet, bytes]]:
    """Take packets off the front of `buffer`, each with its bytes.

    An unfinished packet stays there, unless `final` says that no more bytes will come. `only`
    makes noise of the other frame.
    """
    starts = {Basic: (DLE,), Compact: (STX,), None: (DLE, STX)}[only]
    while buffer:
        packet: Packet
        try:
            packet, size = _first(buffer, starts)
        except _Unfinished:
            if not final:
                return
            packet, size = Damaged("the frame is cut short, or its length is too great"), 0
        if not size:
            # The end is unknown, so a good frame may begin anywhere in these bytes.
            size = _next_start(buffer, starts)
        raw = bytes(buffer[:size])
        del buffer[:size]
        yield packet, raw


class _Unfinished(Exception):
    """More bytes are needed."""


def _next_start(buffer: bytearray, starts: tuple[int, ...]) -> int:
    for at in range(2 if buffer.startswith(_HEAD) else 1, len(buffer)):
        if buffer[at] == STX and STX in starts and buffer[at - 1] != DLE:
            return at
        if buffer[at] == DLE and DLE in starts:
            pair = bytes(buffer[at : at + 2])
            if len(pair) < 2 or pair == _HEAD or pair in _CONTROLS:
                return at
    return len(buffer)


def _first(buffer: bytearray, starts: tuple[int, ...]) -> tuple[Packet, int]:
    """The first packet and its size, which is 0 where it cannot be told."""
    if buffer[0] in starts:
        if buffer[0] == STX:
            return _compact(buffer)
        if len(buffer) < 2:
            raise _Unfinished
        if buffer[1] == STX:
            return _basic(buffer)
        if control := _CONTROLS.get(bytes(buffer[:2])):
            return control, 2
    return Damaged("no frame begins here: a frame begins with 10 02, or with 02", framed=False), 0


def _basic(buffer: bytearray) -> tuple[Packet, int]:
    if len(buffer) < 4:
        raise _Unfinished
    kind, length = divmod(int.from_bytes(buffer[2:4]), 0x1000)
    if kind > Checksum.SUM16:
        return Damaged(f"checksum type {kind} is unknown; the types are 0 to 7"), 0
    checksum = Checksum(kind)
    size = 4 + length + checksum.size + len(_TAIL)
    if len(buffer) < size:
        raise _Unfinished
    wire = bytes(buffer[:size])
    check_at = 4 + length + (len(_TAIL) if checksum.trails else 0)
    tail_at = 4 + length + (0 if checksum.trails else checksum.size)
    if not wire.startswith(_TAIL, tail_at):
        return Damaged(f"10 03 is not where the length {length} puts it"), 0
    if not wire.startswith(checksum.over(wire[:check_at]), check_at):
        return Damaged(f"the checksum ({checksum.name}) is wrong", bad_checksum=True), size
    return _inner(wire[4 : 4 + length], checksum), size


def _inner(inner: bytes, checksum: Checksum) -> Frame | Damaged:
    if len(inner) < 2:
        return Damaged("the packet has no command code")
    select, code, data = inner[0], inner[1], inner[2:]
    separator = not select & _NO_SEPARATOR
    if separator:
        if not data.endswith(bytes([FS])):
            return Damaged("CmdSel announces the separator 1C, which is missing")
        data = data[:-1]
    length = LengthField.NONE
    if select & _HAS_LENGTH:
        length = LengthField.LONG if data.startswith(b"\xff") else LengthField.SHORT
        if len(data) < length:
            return Damaged("CmdSel announces a length field, which is missing")
        stated = int.from_bytes(data[1:4]) if length is LengthField.LONG else data[0]
        data = data[length:]
        if stated != len(data):
            return Damaged(f"the inner length says {stated} bytes of data; there are {len(data)}")
    marks, response = bool(select & _MARKS_DIRECTION), bool(select & _RESPONSE)
    return Frame(code, data, Basic(checksum, length, separator, marks, select & 0x0F, response))


def _compact(buffer: bytearray) -> tuple[Packet, int]:
    body, escaped = bytearray(), False
    for at in range(1, len(buffer)):
        byte = buffer[at]
        if escaped and byte not in _ESCAPED:
            return Damaged("10 must be followed by 02, 03 or 10"), 0
        if escaped or byte not in _ESCAPED:
            body.append(byte)
            escaped = False
            if len(body) > 0xFF + 2:
                return Damaged("the closing 03 is missing"), at + 1
        elif byte == DLE:
            escaped = True
        elif byte == STX:
            return Damaged("another frame begins before the closing 03"), at
        else:
            return _compact_body(bytes(body)), at + 1
    raise _Unfinished


def _compact_body(body: bytes) -> Frame | Damaged:
    if len(body) < 4:
        return Damaged("the frame is too short for a command code and a resend index")
    if body[0] != len(body) - 2:
        return Damaged(f"the length says {body[0]} bytes; there are {len(body) - 2}")
    if body[-1] != sum(body[:-1]) & 0xFF:
        return Damaged("the checksum (SUM8) is wrong", bad_checksum=True)
    return Frame(body[1], body[3:-1], Compact(body[2]))
