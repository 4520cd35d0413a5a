"""What emulated serial readers share: the input buffer, timed output and waits for a card."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from chargecard.sim.bay import Bay, Target

_MAX_BUFFERED = 70_000
_MAX_QUEUED = 1000
_RETRY_S = 0.02  # a reader that waits repeats its request

Complaint = Literal["bad_frame", "gap"]


@dataclass(frozen=True, slots=True)
class Intent:
    """What a command frame asks of the bay, in the words of `Operation`."""

    target: Target
    name: str
    apdu: bytes = b""


@dataclass(slots=True)
class _Wait:
    attempt: Callable[[float], bool]
    deadline: float | None
    give_up: Callable[[float], None]
    changes_seen: int = 0
    retries: int = 0
    retry_at: float | None = None


class SerialDevice(ABC):
    """A `Device`. A family supplies `take_frames` and `intent`, and answers with `send`."""

    # What the reader sends to ask for a frame again, in families that do.
    nak: bytes = b""

    def __init__(self, bay: Bay, baud: int, gap_s: float | None) -> None:
        """Part of a frame is dropped after a silence longer than `gap_s`."""
        self.bay = bay
        self.baud = self.default_baud = baud
        self.buffer = bytearray()
        # Call this for what the host did wrong. The judge listens here.
        self.complain: Callable[[Complaint, str], None] = lambda kind, detail: None
        self._gap_s = gap_s
        self._now = self._last_byte_at = 0.0
        self._output: deque[tuple[float, bytes, int | None]] = deque(maxlen=_MAX_QUEUED)
        self._wait: _Wait | None = None

    @abstractmethod
    def take_frames(self, now: float) -> None:
        """Act on what is whole in `buffer`, and leave the rest there.

        Remove a frame before running it, since a hook on the bay may raise. A reader that takes
        one command at a time clears the buffer, so that a doubled frame does not run twice.
        """

    @abstractmethod
    def intent(self, frame: bytes) -> Intent | None:
        """What a whole command frame would do to a card or SAM, so that faults can match it.

        Changes nothing. None for other commands, and for anything that is not a good frame.
        """

    def receive_at_wrong_baud(self, data: bytes, baud: int, now: float) -> None:  # noqa: B027
        """Such bytes are lost, unless the family detects the rate from them."""

    def send(self, data: bytes, at: float, *, then_baud: int | None = None) -> None:
        """Queue bytes behind any others. `then_baud` takes effect once they have left."""
        self._output.append((at + self.bay.habits.adapter_ms / 1000, data, then_baud))

    @property
    def busy(self) -> bool:
        """Whether an answer has still to leave."""
        return bool(self._output)

    def wait_for_card(
        self,
        attempt: Callable[[float], bool],
        now: float,
        timeout_s: float | None,
        give_up: Callable[[float], None] = lambda now: None,
    ) -> None:
        """Call `attempt(now)` now and whenever a card comes or goes, until it returns True.

        It is also called again soon after a card has missed a step of its activation.
        After `timeout_s` (None is for ever) call `give_up(now)`. Replaces any earlier wait.
        """
        self._wait = None
        wait = _Wait(attempt, None if timeout_s is None else now + timeout_s, give_up)
        if not self._attempt(wait, now):
            self._wait = wait

    def _attempt(self, wait: _Wait, now: float) -> bool:
        wait.changes_seen, mishaps = self.bay.changes, self.bay.mishaps
        done = wait.attempt(now)
        # Twice, since a card that was left active only falls idle at the next request.
        wait.retries = 2 if mishaps != self.bay.mishaps else wait.retries - 1
        wait.retry_at = now + _RETRY_S if wait.retries > 0 else None
        return done

    def cancel_wait(self) -> None:
        self._wait = None

    def receive(self, data: bytes, now: float) -> None:
        self._tick(now)
        self.buffer += data
        self._last_byte_at = now
        self.take_frames(now)
        del self.buffer[:-_MAX_BUFFERED]

    def transmit(self, now: float) -> bytes:
        self._tick(now)
        due = b""
        while self._output and self._output[0][0] <= now:
            _, data, then_baud = self._output.popleft()
            due += data
            if then_baud:
                self.baud = then_baud
        return due

    def next_due(self) -> float | None:
        times = [self._output[0][0]] if self._output else []
        if self.buffer and self._gap_s is not None:
            times.append(self._last_byte_at + self._gap_s + 1e-6)
        if wait := self._wait:
            if wait.changes_seen != self.bay.changes:
                times.append(self._now)
            times += [at for at in (wait.deadline, wait.retry_at) if at is not None]
        return min(times) if times else None

    def restart(self) -> None:
        self.baud = self.default_baud
        self.buffer.clear()
        self._output.clear()
        self._wait = None
        self.bay.restart()

    def _tick(self, now: float) -> None:
        self._now = now
        if self.buffer and self._gap_s is not None and now > self._last_byte_at + self._gap_s:
            self.complain(
                "gap", f"a frame stopped for over {self._gap_s * 1000:g} ms, and was dropped"
            )
            self.buffer.clear()
        wait = self._wait
        if wait is None:
            return
        # Either callback may begin another wait.
        if wait.changes_seen != self.bay.changes or (wait.retry_at and now >= wait.retry_at):
            self._wait = None
            if self._attempt(wait, now):
                return
            self._wait = self._wait or wait
        if self._wait is wait and wait.deadline is not None and now >= wait.deadline:
            self._wait = None
            wait.give_up(wait.deadline)
