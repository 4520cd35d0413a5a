"""Feeds a link's trace hook, and keeps its last frames for error reports."""

from collections import deque
from collections.abc import Callable, Collection
from typing import Literal

from dcp_protocol.trace import Trace, TraceEvent

_KEPT_FRAMES = 12
_NONE: frozenset[int] = frozenset()
_Direction = Literal["tx", "rx", "noise"]


def blank(data: bytes, hidden: Collection[int]) -> bytes:
    """`data` with zeros at the hidden offsets."""
    return bytes(0 if i in hidden else byte for i, byte in enumerate(data)) if hidden else data


class Recorder:
    """No secret is stored or passed on. Among `hidden`, give any checksum over a secret too.

    After a command with a secret in it or in its reply, bytes that the link cannot account for
    may be an echo or a damaged or late reply. They are hidden whole until `in_step`.
    """

    def __init__(self, monotonic: Callable[[], float], trace: Trace | None = None) -> None:
        self._monotonic = monotonic
        self._trace = trace
        self._last: deque[tuple[float, _Direction, bytes, frozenset[int]]] = deque(
            maxlen=_KEPT_FRAMES
        )
        self._wary = False

    def sent(
        self,
        frame: bytes,
        hidden: Collection[int] = (),
        *,
        secret_reply: bool = False,
        at_s: float | None = None,
    ) -> None:
        """`at_s` is for a frame that went out earlier."""
        if hidden or secret_reply:
            self._wary = True
        self._record("tx", frame, hidden, at_s)

    def received(self, frame: bytes, hidden: Collection[int] = ()) -> None:
        self._record("rx", frame, hidden)

    def stray(self, frame: bytes) -> None:
        """A sound frame that answers no command now waiting."""
        self._record("rx", frame, range(len(frame)) if self._wary else ())

    def noise(self, data: bytes) -> None:
        self._record("noise", data, range(len(data)) if self._wary else ())

    def in_step(self) -> None:
        """A command without secrets was answered cleanly: nothing older can still arrive."""
        self._wary = False

    def last_frames(self) -> tuple[TraceEvent, ...]:
        return tuple(TraceEvent(*entry) for entry in self._last)

    def _record(
        self, direction: _Direction, data: bytes, hidden: Collection[int], at_s: float | None = None
    ) -> None:
        offsets = _NONE
        if hidden:
            offsets = frozenset(hidden)
            data = blank(data, offsets)
        entry = (self._monotonic() if at_s is None else at_s, direction, data, offsets)
        self._last.append(entry)
        if self._trace:
            self._trace(TraceEvent(*entry))
