"""A clock that moves only when it is told to."""

import heapq
from collections.abc import Callable
from itertools import count

# 2026-01-05 10:00 in Beijing.
_START_MS = 1_767_578_400_000


class SimClock:
    """A `Clock` whose `sleep` returns at once, having run the callbacks that fell due."""

    def __init__(self, wall_ms: int = _START_MS) -> None:
        self._now = 0.0
        self._wall_origin_ms = wall_ms
        self._calls: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def monotonic(self) -> float:
        return self._now

    def wall_ms(self) -> int:
        return self._wall_origin_ms + round(self._now * 1000)

    def sleep(self, seconds: float) -> None:
        self.advance_to(self._now + seconds)

    def advance_to(self, at_s: float) -> None:
        """Move forward, running each callback at its own time. Never moves back."""
        while self._calls and self._calls[0][0] <= at_s:
            due, _, callback = heapq.heappop(self._calls)
            self._now = max(self._now, due)
            callback()
        if at_s > self._now:
            self._now = at_s

    def step_wall(self, by_ms: int) -> None:
        """Step the wall clock either way, as NTP or an operator would."""
        self._wall_origin_ms += by_ms

    def set_wall(self, wall_ms: int) -> None:
        self.step_wall(wall_ms - self.wall_ms())

    def call_at(self, at_s: float, callback: Callable[[], object]) -> None:
        heapq.heappush(self._calls, (at_s, next(self._order), callback))

    def call_later(self, delay_s: float, callback: Callable[[], object]) -> None:
        self.call_at(self._now + delay_s, callback)

    def next_due(self) -> float | None:
        """When the next callback runs."""
        return self._calls[0][0] if self._calls else None
