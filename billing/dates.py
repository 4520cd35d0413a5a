"""Holidays and seasons: ranges of days, in one year or in every year."""

import re
import unicodedata
from datetime import date
from typing import NamedTuple

from billing.errors import InputError
from billing.money import quoted

_YEARS = range(1970, 2200)
_EVERY_YEAR = 0
_LEAP_YEAR = 2000
_UNTIL = re.compile(r"\.\.|[~至]")
_DAY = re.compile(r"(?:(\d{4})[-/.年])?(\d\d?)[-/.月](\d\d?)日?", re.ASCII)


class Day(NamedTuple):
    year: int
    month: int
    day: int

    def __str__(self) -> str:
        return (f"{self.year}-" if self.year else "") + f"{self.month:02}-{self.day:02}"


class DateRange(NamedTuple):
    """Both ends count. With no year it recurs, and may span New Year."""

    first: Day
    last: Day

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}..{self.last}"

    @property
    def recurs(self) -> bool:
        return self.first.year == _EVERY_YEAR

    def covers(self, day: date) -> bool:
        key = (self.first.year and day.year, day.month, day.day)
        if self.first <= self.last:
            return self.first <= key <= self.last
        return key >= self.first or key <= self.last


def parse_dates(written: object) -> DateRange:
    text = "".join(unicodedata.normalize("NFKC", str(written)).split())
    ends = [_day(end, written) for end in _UNTIL.split(text, maxsplit=1)]
    dates = DateRange(ends[0], ends[-1])
    if dates.recurs != (dates.last.year == _EVERY_YEAR):
        raise InputError(f"{quoted(written)} has a year at one end only; give both, or neither")
    if not dates.recurs and dates.last < dates.first:
        raise InputError(f"{quoted(written)} ends before it begins; put the earlier day first")
    if dates.last < dates.first and dates.last.month == dates.first.month:
        raise InputError(
            f"{quoted(written)} would cover nearly the whole year; put the earlier day first, or "
            "give two ranges"
        )
    return dates


def _day(text: str, written: object) -> Day:
    if not (match := _DAY.fullmatch(text)):
        raise InputError(
            f'{quoted(written)} is not a date; write "2027-01-01", "2027-10-01..2027-10-07", or '
            '"07-15..08-31" for every year'
        )
    day = Day(*(int(part or _EVERY_YEAR) for part in match.groups()))
    if match[1] and day.year not in _YEARS:
        raise InputError(f"{quoted(written)} is not in {_YEARS[0]} to {_YEARS[-1]}; check the year")
    try:
        date(day.year or _LEAP_YEAR, day.month, day.day)
    except ValueError:
        raise InputError(
            f"{quoted(written)} is not on the calendar; give month, then day"
        ) from None
    return day
