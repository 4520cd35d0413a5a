"""Price bands, and the timetable that says which one applies when."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

from billing.dates import DateRange
from billing.fees import NO_FEES, Fees
from billing.times import DAY_MS, local_time

MONTHS = frozenset(range(1, 13))
WEEKDAYS = frozenset(range(1, 8))  # ISO: Monday is 1
# Between them they have every day on every weekday, and no tariff can name a date in them.
_SAMPLE_YEARS = range(2400, 2428, 4)


@dataclass(frozen=True)
class Band:
    """Prices in yuan per kWh. That of electricity may be negative."""

    name: str
    electricity: Decimal
    service: Decimal

    @property
    def price(self) -> Decimal:
        return self.electricity + self.service


class Period(NamedTuple):
    from_minute: int
    band: str

    @property
    def start(self) -> str:
        return f"{self.from_minute // 60:02}:{self.from_minute % 60:02}"


@dataclass(frozen=True)
class Schedule:
    """The periods, in order of time, of the days that fit the months, weekdays and dates."""

    periods: tuple[Period, ...]
    months: frozenset[int] = MONTHS
    weekdays: frozenset[int] = WEEKDAYS
    dates: tuple[DateRange, ...] = ()  # none means all

    def covers(self, day: date) -> bool:
        return (
            day.month in self.months
            and day.isoweekday() in self.weekdays
            and (not self.dates or any(dates.covers(day) for dates in self.dates))
        )

    def is_hidden_by(self, earlier: Sequence["Schedule"]) -> bool:
        """Whether it has no day of its own."""
        days = filter(self.covers, map(date.fromordinal, self._likely_ordinals()))
        return all(any(schedule.covers(day) for schedule in earlier) for day in days)

    def _likely_ordinals(self) -> Iterator[int]:
        if not self.dates or any(dates.recurs for dates in self.dates):
            for year in _SAMPLE_YEARS:
                yield from range(date(year, 1, 1).toordinal(), date(year + 1, 1, 1).toordinal())
        end = 0
        for dates in sorted(dates for dates in self.dates if not dates.recurs):
            start = max(date(*dates.first).toordinal(), end)  # ranges may overlap
            end = max(date(*dates.last).toordinal() + 1, end)
            yield from range(start, end)


@dataclass(frozen=True)
class Rates:
    """One version of a tariff. The first schedule that covers a day replaces `periods` on it."""

    bands: tuple[Band, ...]
    periods: tuple[Period, ...]
    schedules: tuple[Schedule, ...] = ()
    fees: Fees = NO_FEES

    @cached_property
    def by_name(self) -> dict[str, Band]:
        return {band.name: band for band in self.bands}

    @cached_property
    def in_use(self) -> tuple[Band, ...]:
        """The bands that some day has, cheapest first."""
        ordinary = Schedule(self.periods)
        days = (
            self.schedules if ordinary.is_hidden_by(self.schedules) else (*self.schedules, ordinary)
        )
        names = {period.band for day in days for period in day.periods}
        used = (band for band in self.bands if band.name in names)
        return tuple(sorted(used, key=lambda band: band.price))

    def schedule_on(self, day: date) -> Schedule | None:
        return next((schedule for schedule in self.schedules if schedule.covers(day)), None)

    def periods_on(self, day: date) -> tuple[Period, ...]:
        return (self.schedule_on(day) or self).periods

    def band_at(self, at_ms: int, zone: ZoneInfo) -> str:
        return self._period_at(local_time(at_ms, zone))[0]

    def spans(self, from_ms: int, to_ms: int, zone: ZoneInfo) -> Iterator[tuple[str, int]]:
        """Cut a stretch of real time into (band, milliseconds)."""
        while from_ms < to_ms:
            local = local_time(from_ms, zone)
            band, left_ms = self._period_at(local)
            end_ms = _until_clocks_change(from_ms, min(from_ms + left_ms, to_ms), local, zone)
            yield band, end_ms - from_ms
            from_ms = end_ms

    def _period_at(self, local: datetime) -> tuple[str, int]:
        """The band, and the milliseconds on the clock face until the next period or midnight."""
        periods = self.periods_on(local.date())
        minute = local.hour * 60 + local.minute
        following = bisect_right(periods, minute, key=lambda period: period.from_minute)
        end_ms = periods[following].from_minute * 60_000 if following < len(periods) else DAY_MS
        now_ms = (minute * 60 + local.second) * 1000 + local.microsecond // 1000
        # Before the day's first period the index is -1: its last one runs past midnight.
        return periods[following - 1].band, end_ms - now_ms


def from_midnight(periods: Sequence[Period]) -> list[Period]:
    """A day's periods with the one that runs past midnight written out at the start."""
    return [*([Period(0, periods[-1].band)] if periods[0].from_minute else []), *periods]


def _until_clocks_change(from_ms: int, to_ms: int, local: datetime, zone: ZoneInfo) -> int:
    """The first moment with another UTC offset than `local`, or `to_ms` if there is none."""
    offset = local.utcoffset()

    def changed(at_ms: int) -> bool:
        return local_time(at_ms, zone).utcoffset() != offset

    if not changed(to_ms - 1):
        return to_ms
    return from_ms + bisect_right(range(from_ms, to_ms), False, key=changed)
