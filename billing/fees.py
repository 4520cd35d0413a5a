"""What a session costs besides its energy, and the time that those fees count."""

from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

MINUTE_MS = 60_000


@dataclass(frozen=True, slots=True)
class Idle:
    """A fee for each standstill of the meter, from `grace_minutes` into it."""

    per_minute: Decimal = Decimal(0)
    grace_minutes: int = 0
    maximum: Decimal | None = None  # for the whole session

    def beyond_grace_ms(self, still_ms: int) -> int:
        return max(still_ms - self.grace_minutes * MINUTE_MS, 0)


@dataclass(frozen=True, slots=True)
class Fees:
    """In yuan. A session that gave no energy pays neither `start` nor `minimum`."""

    start: Decimal = Decimal(0)
    per_minute: Decimal = Decimal(0)  # while energy flows
    idle: Idle = Idle()
    minimum: Decimal = Decimal(0)  # of the whole bill
    maximum: Decimal | None = None

    @property
    def count_time(self) -> bool:
        return bool(self.per_minute or self.idle.per_minute)


NO_FEES = Fees()


class TimeUsed(NamedTuple):
    flowing_ms: int = 0
    idle_ms: int = 0  # of every standstill, the part beyond the grace time
    still_ms: int = 0  # how long the meter has now stood still

    def stood(self, elapsed_ms: int, idle: Idle) -> "TimeUsed":
        still_ms = self.still_ms + elapsed_ms
        more_ms = idle.beyond_grace_ms(still_ms) - idle.beyond_grace_ms(self.still_ms)
        return TimeUsed(self.flowing_ms, self.idle_ms + more_ms, still_ms)

    def flowed(self, elapsed_ms: int, lag_ms: int, idle: Idle) -> "TimeUsed":
        """Up to `lag_ms` of the standstill before was no standstill: the meter was behind."""
        lag_ms = min(lag_ms, self.still_ms)
        idle_ms = self.stood(-lag_ms, idle).idle_ms
        return TimeUsed(self.flowing_ms + lag_ms + elapsed_ms, idle_ms, 0)
