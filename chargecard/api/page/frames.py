"""The reader's recent exchanges, decoded, with repeats folded.

Idle polls push a tap out of `pile.frames` within seconds, so the frames are also copied at each
event. That copy is all that the reader's thread pays for: decoding waits until a page asks.
"""

import threading
from collections import deque
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import TYPE_CHECKING, Any

from billing.session import iso_time
from chargecard.cards.apdu import Op
from chargecard.service.pile import Pile
from dcp_protocol.trace import TraceEvent

if TYPE_CHECKING:
    from chargecard.diagnose.decode import Frame

KEPT_ROWS = 200
MAX_WAITING_FRAMES = 4000
MAX_DECODED_AT_ONCE = 400  # decoding competes with a tap for the interpreter
MAX_EXCHANGE_FRAMES = 16  # a noisy line can give frames without end
_LOOK_BACK_ROWS = 16  # more than any driver's idle cycle, with both SAM checks
_REPLY_WITHIN_S = 5.0
_VARYING_FIELDS = ("sequence", "resend_index", "checksum", "bcc")


@dataclass(frozen=True, slots=True)
class _Exchange:
    """A command and whatever came back. Those of one `period` lie between the same two events."""

    period: int
    frames: list[TraceEvent]


@dataclass(slots=True)
class _Row:
    period: int
    meaning: object
    view: dict[str, Any]
    version: int


class FrameLog:
    """For any thread."""

    def __init__(self) -> None:
        self._copying = threading.Lock()
        self._waiting: deque[tuple[int, TraceEvent]] = deque(maxlen=MAX_WAITING_FRAMES)
        self._last: TraceEvent | None = None
        self._period = 0
        self._decoding = threading.Lock()
        self._rows: deque[_Row] = deque(maxlen=KEPT_ROWS)
        self._version = 0

    def note_event(self, pile: Pile) -> None:
        """Keep what led up to an event. Nothing folds across one, so the order stays true."""
        with self._copying:
            self._copy(pile)
            self._period += 1

    def changes(self, pile: Pile, since: int) -> tuple[int, list[dict[str, Any]]]:
        """The present version, and the rows that are new or have repeated after `since`."""
        from chargecard.diagnose.decode import decode_trace  # most piles never show the page

        with self._decoding:
            with self._copying:
                self._copy(pile)
                exchanges = self._take_finished(pile.clock.monotonic())
            traced = (frame for exchange in exchanges for frame in exchange.frames)
            decoded = iter(decode_trace(traced, pile.settings.reader.driver))
            origin_ms = pile.clock.wall_ms() - pile.clock.monotonic() * 1000
            for exchange in exchanges:
                at = iso_time(round(origin_ms + exchange.frames[0].at_s * 1000))
                self._add(exchange, list(islice(decoded, len(exchange.frames))), at)
            return self._version, [row.view for row in self._rows if row.version > since]

    def _copy(self, pile: Pile) -> None:
        frames = pile.frames.copy()
        fresh = list(takewhile(lambda frame: frame is not self._last, reversed(frames)))
        if len(fresh) == frames.maxlen:
            # Some were missed. The halves of exchanges at the gap would look like faults.
            if self._waiting and self._waiting[-1][1].direction == "tx":
                self._waiting.pop()
            if any(frame.direction == "tx" for frame in fresh):
                while fresh[-1].direction != "tx":
                    fresh.pop()
        self._waiting.extend((self._period, frame) for frame in reversed(fresh))
        self._last = frames[-1] if frames else None

    def _take_finished(self, now_s: float) -> list[_Exchange]:
        exchanges: list[_Exchange] = []
        for period, frame in islice(self._waiting, MAX_DECODED_AT_ONCE):
            full = not exchanges or len(exchanges[-1].frames) >= MAX_EXCHANGE_FRAMES
            if full or frame.direction == "tx":
                exchanges.append(_Exchange(period, []))
            exchanges[-1].frames.append(frame)
        if exchanges and (
            len(self._waiting) > MAX_DECODED_AT_ONCE
            or now_s - exchanges[-1].frames[-1].at_s < _REPLY_WITHIN_S
        ):
            exchanges.pop()  # more of it may follow
        for _ in range(sum(len(exchange.frames) for exchange in exchanges)):
            self._waiting.popleft()
        return exchanges

    def _add(self, exchange: _Exchange, frames: list["Frame"], at: str) -> None:
        self._version += 1
        is_probe = ("instruction", Op.GET_CHALLENGE.label) in frames[0].fields
        meaning = [_meaning(frame, random=is_probe) for frame in frames]
        for row in islice(reversed(self._rows), _LOOK_BACK_ROWS):
            if row.period == exchange.period and row.meaning == meaning:
                row.view = row.view | {"count": row.view["count"] + 1, "last_at": at}
                row.version = self._version
                return
        view = {
            "id": self._version,
            "at": at,
            "last_at": at,
            "count": 1,
            "took_ms": round((exchange.frames[-1].at_s - exchange.frames[0].at_s) * 1000),
            "frames": [frame.as_json() for frame in frames],
        }
        self._rows.append(_Row(exchange.period, meaning, view, self._version))


def _meaning(frame: "Frame", *, random: bool) -> object:
    """Of an answer that is `random`, only the statuses count."""
    fields = [field for field in frame.fields if field[0] not in _VARYING_FIELDS]
    if random and frame.direction == "response":
        fields = [field for field in fields if field[0].startswith(("status", "result"))]
    return frame.direction, frame.name, fields, frame.problems
