"""Cuts a capture into frames, and has its protocol's decoder explain each."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from importlib import import_module

from chargecard.diagnose.decode import toollogs
from chargecard.diagnose.decode.family import Decoder, Direction, Frame
from chargecard.diagnose.decode.hextext import Line, plain_lines, read_lines, without_row_numbers
from chargecard.errors import UsageError
from dcp_protocol.trace import TraceEvent

_MODULES = {
    "dcp": "dcp",
    "zlg-classic": "zlg",
    "zlg-addressed": "zlg",
    "sam8": "sam8",
    "apdu": "pcsc",  # plain APDUs, and also those for a PC/SC reader
    "atr": "atr",
}
PROTOCOLS = tuple(_MODULES)
_UNFRAMED = ("apdu", "atr")  # nothing in the bytes says where one ends, so lines do
_DRIVERS = {
    "dcp": ("dcp",),
    "zlg600a": ("zlg-classic", "zlg-addressed"),
    "zsn603": ("zlg-addressed",),
    "sam8": ("sam8",),
    "pcsc": ("apdu",),
}
_WINDOW = 4096
_MOST_WRAPPED_LINES = 20
_SAMPLE_LINES = 500


def decode_text(
    text: str,
    protocol: str,
    direction: Direction | None = None,
    *,
    skipped: Callable[[int], None] | None = None,
) -> Iterator[Frame]:
    """Explain pasted hex. `direction` applies to what has no Tx or Rx mark.

    Text that is not hex raises `UsageError` here, before any frame is produced. By then `skipped`
    has been given the number of each line that is not blank, and from which no byte was taken.
    """
    decoder, plain = _decoder(protocol), plain_lines(text)
    if protocol in _UNFRAMED and toollogs.is_tool_log(plain):
        lines = list((toollogs.read_atrs if protocol == "atr" else toollogs.read_apdus)(plain))
    else:
        lines = _read_hex(text, without_row_numbers(plain), protocol, direction)
    used = {line.number + n for line in lines if line.data for n in range(line.more + 1)}
    if not used:
        raise UsageError("no hex bytes found; give text such as 02 00 02 31 11 20 03")
    for number, line in enumerate(plain, 1):
        if skipped and number not in used and line.strip():
            skipped(number)
    return _frames(decoder, protocol, lines, direction)


def decode_trace(events: Iterable[TraceEvent], driver: str) -> list[Frame]:
    """Explain what a driver traced: one frame for each event, in order."""
    if driver not in _DRIVERS:
        raise UsageError(f"driver {driver!r} is unknown; use one of {', '.join(_DRIVERS)}")
    decoders = [_decoder(protocol) for protocol in _DRIVERS[driver]]
    current, frames = decoders[0], []
    for number, event in enumerate(events, 1):
        direction: Direction = "command" if event.direction == "tx" else "response"
        frame = Frame(event.data, direction, set(event.hidden), number)
        if frame.data:
            current = next((d for d in (current, *decoders) if not d.fault(frame)), current)
        frames.append(_explain(current, frame))
    return frames


def _decoder(protocol: str) -> Decoder:
    if protocol not in _MODULES:
        raise UsageError(f"protocol {protocol!r} is unknown; use one of {', '.join(PROTOCOLS)}")
    decoder: Decoder = import_module(f"{__package__}.{_MODULES[protocol]}").decoder(protocol)
    return decoder


def _frames(
    decoder: Decoder, protocol: str, lines: list[Line], direction: Direction | None
) -> Iterator[Frame]:
    cut = _by_line if protocol in _UNFRAMED else _by_length
    return (_explain(decoder, frame) for frame in cut(decoder, lines, direction))


def _read_hex(
    text: str, unnumbered: str | None, protocol: str, direction: Direction | None
) -> list[Line]:
    """Row 10 looks like the byte 10, so the reading that gives the better frames is taken."""

    def read(source: str) -> list[Line]:
        return _without_other_hex(_decoder(protocol), list(read_lines(source, mixed=True)))

    def validity(lines: list[Line]) -> Counter[bool]:
        sample = _frames(_decoder(protocol), protocol, lines[:_SAMPLE_LINES], direction)
        return Counter(frame.valid for frame in sample)

    if unnumbered is None:
        return read(text)
    rows = read(unnumbered)
    tally = validity(rows)
    try:
        whole = read(text)
    except UsageError:
        if not tally[True]:
            raise
        return rows
    other = validity(whole)
    better = (-tally[False], tally[True]) > (-other[False], other[True])
    return rows if tally[True] and better else whole


def _without_other_hex(decoder: Decoder, lines: list[Line]) -> list[Line]:
    """Drop the bytes under each label that never has a frame, as in `card 8600000000000001`."""
    labelled: dict[str, list[Line]] = {}
    for line in lines:
        labelled.setdefault(line.label, []).append(line)
    others = {
        label for label, its in labelled.items() if label and not _holds_a_frame(decoder, its)
    }
    if all(line.label in others for line in lines if line.data):
        return lines  # with no frame anywhere, show what is wrong with these
    return [
        replace(line, data=b"", hidden=frozenset(), prose=True) if line.label in others else line
        for line in lines
    ]


def _holds_a_frame(decoder: Decoder, lines: list[Line]) -> bool:
    """Bytes that are written one by one need only begin like a frame."""
    joined = _Run(lines, None)
    for line, start in zip(lines, joined.starts, strict=False):
        size, sound = _probe(decoder, _Run([line], line.direction), 0)
        if (line.spaced and (size or line.direction)) or (sound and (size > 1 or line.direction)):
            return True
        size, sound = _probe(decoder, joined, start)
        if sound and size > len(line.data):
            return True
    return False


def _explain(decoder: Decoder, frame: Frame) -> Frame:
    if frame.hidden.issuperset(range(len(frame.data))):
        frame.name = "hidden bytes"
        frame.problems.append("nothing can be read, as every byte is hidden")
        return frame
    if fault := decoder.fault(frame):
        frame.problems.append(fault)
    decoder.describe(frame)
    return frame


class _Run:
    """The bytes of consecutive lines that go one way."""

    def __init__(self, lines: list[Line], direction: Direction | None) -> None:
        self._lines = [line for line in lines if line.data]
        self._direction = direction
        self._hidden: set[int] = set()
        self.data = b"".join(line.data for line in lines)
        self.starts = [0]
        for line in self._lines:
            self._hidden.update(self.starts[-1] + offset for offset in line.hidden)
            self.starts.append(self.starts[-1] + len(line.data))

    def frame(self, start: int, end: int) -> Frame:
        hidden = self._hidden.intersection(range(start, end)) if self._hidden else ()
        number = self._lines[bisect_right(self.starts, start) - 1].number
        return Frame(self.data[start:end], self._direction, {at - start for at in hidden}, number)


def _runs(lines: list[Line], direction: Direction | None, *, join: bool) -> Iterator[_Run]:
    """A mark holds until the next. Unless `join`, a repeated mark starts a new run too.

    A mark in prose can end the one before it, but says nothing of the bytes that follow.
    """
    first, unmarked = 0, direction
    for at, line in enumerate(lines):
        mark = unmarked if line.prose and line.direction != direction else line.direction
        if line.direction and not (join and mark == direction):
            yield _Run(lines[first:at], direction)
            first, direction = at, mark
    yield _Run(lines[first:], direction)


def _by_line(decoder: Decoder, lines: list[Line], direction: Direction | None) -> Iterator[Frame]:
    """One frame a line, unless a faulty line becomes sound with those after it."""
    for run in _runs(lines, direction, join=False):
        done = 0
        for at, start in enumerate(run.starts[:-1]):
            if start >= done:
                ends = run.starts[at + 1 : at + 1 + _MOST_WRAPPED_LINES]
                done = _wrapped_end(decoder, run, start, ends)
                yield run.frame(start, done)


def _wrapped_end(decoder: Decoder, run: _Run, start: int, ends: list[int]) -> int:
    for end in ends:
        if end - start > _WINDOW:
            break
        if not decoder.fault(run.frame(start, end)):
            return end
    return ends[0]


def _by_length(decoder: Decoder, lines: list[Line], direction: Direction | None) -> Iterator[Frame]:
    for run in _runs(lines, direction, join=True):
        line_starts = set(run.starts)
        start = 0
        while start < len(run.data):
            size, sound = _probe(decoder, run, start)
            end = start + size if sound else _bad_end(decoder, run, start, size, line_starts)
            yield run.frame(start, end)
            start = end


def _probe(decoder: Decoder, run: _Run, at: int) -> tuple[int, bool]:
    """The length claimed by a frame that starts here, and whether it is sound."""
    size = decoder.length(run.data[at : at + _WINDOW])
    whole = 0 < size <= len(run.data) - at
    return size, whole and not decoder.fault(run.frame(at, at + size))


def _bad_end(decoder: Decoder, run: _Run, start: int, claimed: int, line_starts: set[int]) -> int:
    """A bad frame's length cannot be trusted, so it runs to where another plausibly begins."""
    stop = min(len(run.data), start + _WINDOW)
    for at in range(start + 1, stop):
        size, sound = _probe(decoder, run, at)
        if at in line_starts:
            exhausted = claimed and at >= start + claimed
            if sound or exhausted or (size and start + claimed not in line_starts):
                return at
        elif size > 1 and (sound or at == start + claimed):  # a lone control byte may be data
            return at
    return stop
