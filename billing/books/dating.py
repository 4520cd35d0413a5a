"""The date of each entry of one chain, such that a closed day never changes. No I/O.

An entry has its clock's time, unless that would put it in the past:

1. Time does not go back. After a step back of up to a day, entries keep the last time.
2. A clock that is further behind, or unset, is not believed. Its entries take the time of the next
   entry that is believed, and are undated until there is one.
3. Nor is a clock believed that leaps far ahead and then comes back.
4. An entry that comes after `ledger close` is dated after the day that was closed. The clock of a
   close is believed if it is near that day, since a person has named the day.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from billing.timeline import TRUSTED_MS
from billing.times import DAY_MS

UNDATED = 2**62  # later than any time, so that it falls in no day

# Less than a year, to catch a mistyped year. More than a real pile is likely to stand idle.
LEAP_MS = 300 * DAY_MS


class Close(NamedTuple):
    """The days before `until_ms` were closed when this chain ended at entry `seq`."""

    seq: int
    until_ms: int
    at_ms: int | None = None  # its clock's time, if that entry is the close itself


# The number and time of the first entry after a given number whose time is in a range.
Ahead = Callable[[int, range], tuple[int, int] | None]


class Calendar:
    """Call `date` for each entry of a chain, in order."""

    def __init__(self, closes: Iterable[Close], ahead: Ahead) -> None:
        self._closes = deque(sorted(closes, key=lambda close: close.seq))
        self._ahead = ahead
        self._latest_ms: int | None = None
        self._floor_ms = 0
        self._lent = (0, 0)  # entries before this number take this time

    def date(self, seq: int, at_ms: int) -> int:
        while self._closes and self._closes[0].seq < seq:
            close = self._closes.popleft()
            self._floor_ms = max(self._floor_ms, close.until_ms)
            if close.at_ms is not None:
                self._latest_ms = close.at_ms
        if seq < self._lent[0]:
            return self._lent[1]
        if lent := self._borrow(seq, at_ms):
            self._lent = lent
            return lent[1]
        self._latest_ms = max(at_ms, self._latest_ms or 0)
        return max(self._latest_ms, self._floor_ms)

    def _borrow(self, seq: int, at_ms: int) -> tuple[int, int] | None:
        """None where the entry's own time will do."""
        latest_ms = self._latest_ms
        earliest_ms = TRUSTED_MS.start if latest_ms is None else latest_ms - DAY_MS
        leap_ms = TRUSTED_MS.stop if latest_ms is None else latest_ms + LEAP_MS
        if earliest_ms <= at_ms < leap_ms:
            return None
        if at_ms < earliest_ms or at_ms >= TRUSTED_MS.stop:
            found = self._next_believed(seq, range(earliest_ms, TRUSTED_MS.stop))
            if found is None:
                return UNDATED, UNDATED
            return (self._borrow(*found) if found[1] >= leap_ms else None) or self._lend(*found)
        found = self._next_believed(seq, range(earliest_ms, leap_ms))
        if found is None or found[1] >= leap_ms:
            return None
        closed = any(each.seq < found[0] and each.until_ms > at_ms for each in self._closes)
        return None if closed else self._lend(*found)

    def _next_believed(self, seq: int, times: range) -> tuple[int, int] | None:
        own = next(((c.seq, c.at_ms) for c in self._closes if c.at_ms is not None), None)
        found = self._ahead(seq, times)
        other = found and (found[0], max(found[1], self._latest_ms or 0))
        return min(filter(None, (own, other)), default=None)

    def _lend(self, seq: int, at_ms: int) -> tuple[int, int]:
        floors = [each.until_ms for each in self._closes if each.seq < seq]
        return seq, max(at_ms, self._floor_ms, *floors)
