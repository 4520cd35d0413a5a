"""A time-of-use tariff, and the document that describes it."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import time
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from billing.bands import MONTHS, WEEKDAYS, Band, Period, Rates, Schedule
from billing.errors import InputError
from billing.money import parse_money, quoted
from billing.textfiles import naming, read_toml
from billing.times import local_time, parse_time

MAX_PERIODS = 96
MAX_BANDS = 96
MAX_SCHEDULES = len(MONTHS) * len(WEEKDAYS)
MAX_CHANGES = 24
MAX_PRICE = 1000

_RATE_KEYS = ("bands", "periods", "schedules")
_TIME_OF_DAY = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::00)?")
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_NUMBERS = {
    spelling: number
    for number, name in enumerate(_DAY_NAMES, 1)
    for spelling in (name, name[:3], "周" + "一二三四五六日"[number - 1])
}


class Change(NamedTuple):
    from_ms: int
    rates: Rates


@dataclass(frozen=True)
class Tariff:
    zone: ZoneInfo
    rates: Rates
    changes: tuple[Change, ...] = ()

    def in_force(self, at_ms: int) -> "Tariff":
        """The version that a session beginning at `at_ms` keeps, without the others."""
        return Tariff(self.zone, self.rates_at(at_ms)) if self.changes else self

    def rates_at(self, at_ms: int) -> Rates:
        for change in reversed(self.changes):
            if change.from_ms <= at_ms:
                return change.rates
        return self.rates

    @cached_property
    def digest(self) -> str:
        """SHA-256 in hex of the content, however the document spelt or ordered it."""
        text = json.dumps(self.to_dict(), sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).hexdigest()

    def to_dict(self) -> dict[str, Any]:
        """JSON values that `parse_tariff` reads back."""
        document = {"timezone": self.zone.key, **_rates_dict(self.rates)}
        if not self.rates.schedules:
            del document["schedules"]
        if self.changes:
            document["changes"] = [
                {"from": local_time(from_ms, self.zone).isoformat(), **_rates_dict(rates)}
                for from_ms, rates in self.changes
            ]
        return document


def load_tariff(path: Path) -> Tariff:
    document = read_toml(path)
    with naming(str(path)):
        return parse_tariff(document)


def parse_tariff(mapping: Mapping[str, Any]) -> Tariff:
    table = _table(mapping, ("timezone", "bands"), ("periods", "schedules", "changes"))
    with naming("timezone"):
        zone = parse_zone(table["timezone"])
    first = _rates(table, Rates((), ()))
    changes: list[Change] = []
    for place, entry in _entries(table, "changes", MAX_CHANGES):
        with naming(place):
            fields = _table(entry, ("from",), _RATE_KEYS)
            from_ms = parse_time(str(fields["from"]), zone)
            if changes and from_ms <= changes[-1].from_ms:
                raise InputError("it is not later than the one before; list changes by date")
            changes.append(Change(from_ms, _rates(fields, changes[-1].rates if changes else first)))
    return Tariff(zone, first, tuple(changes))


def _rates_dict(rates: Rates) -> dict[str, Any]:
    return {
        "bands": {
            band.name: {"electricity": f"{band.electricity:.5f}", "service": f"{band.service:.5f}"}
            for band in rates.bands
        },
        "periods": _period_dicts(rates.periods),
        "schedules": [
            {
                "months": sorted(schedule.months),
                "weekdays": [_DAY_NAMES[day - 1][:3] for day in sorted(schedule.weekdays)],
                "periods": _period_dicts(schedule.periods),
            }
            for schedule in rates.schedules
        ],
    }


def _period_dicts(periods: Sequence[Period]) -> list[dict[str, str]]:
    return [{"from": period.start, "band": period.band} for period in periods]


def _fold(name: object) -> str:
    return str(name).strip().casefold()


def _table(value: object, required: Sequence[str], optional: Sequence[str]) -> dict[str, Any]:
    known = (*required, *optional)
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table with the keys {', '.join(known)}")
    table: dict[str, Any] = {}
    for written, item in value.items():
        key = _fold(written)
        if key not in known:
            raise InputError(f"unknown key {quoted(written)}; the keys here are {', '.join(known)}")
        if key in table:
            raise InputError(f"{key} is given twice; keep one")
        table[key] = item
    for key in required:
        if key not in table:
            raise InputError(f"{key} is missing; add it")
    return table


def _entries(table: Mapping[str, Any], key: str, limit: int) -> list[tuple[str, object]]:
    entries = table.get(key, ())
    if not isinstance(entries, list | tuple):
        raise InputError(f"{key} must be a list; write each entry under [[{key}]]")
    if len(entries) > limit:
        raise InputError(f"{len(entries)} {key} are too many; the limit is {limit}")
    return [(f"{key}[{number}]", entry) for number, entry in enumerate(entries, 1)]


def parse_zone(written: object) -> ZoneInfo:
    name = str(written).strip()
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if _fold(known) == _fold(name):
                return ZoneInfo(known)
    raise InputError(f'{quoted(name)} is unknown; give an IANA name such as "Asia/Shanghai"')


def _rates(table: Mapping[str, Any], earlier: Rates) -> Rates:
    """Whatever the table leaves out stays as it was in the earlier version."""
    bands = _bands(table.get("bands", {}), earlier.bands)
    names = {_fold(band.name): band.name for band in bands}
    if "periods" in table:
        periods = _periods(table, names)
    elif earlier.periods:
        periods = earlier.periods
    elif len(bands) == 1:
        periods = (Period(0, bands[0].name),)
    else:
        raise InputError("periods is missing; add [[periods]] to say when each band applies")
    schedules = _schedules(table, names) if "schedules" in table else earlier.schedules
    return Rates(bands, periods, schedules)


def _bands(table: object, earlier: Sequence[Band]) -> tuple[Band, ...]:
    if not isinstance(table, Mapping) or not (table or earlier):
        raise InputError('bands must name a band, as in flat = { electricity = "0.70" }')
    bands = {_fold(band.name): band for band in earlier}
    seen = set()
    for written, prices in table.items():
        name, key = str(written).strip(), _fold(written)
        if not (0 < len(name) <= 32 and name.isprintable()):
            raise InputError(f"bands: the name {quoted(name)} must be 1 to 32 printable characters")
        with naming(f"bands.{name}"):
            if key in seen:
                raise InputError("it is given twice; keep one")
            seen.add(key)
            bands[key] = _band(name, prices, bands.get(key))
        if len(bands) > MAX_BANDS:
            raise InputError(f"there are too many bands; the limit is {MAX_BANDS}")
    return tuple(bands[key] for key in sorted(bands))


def _band(name: str, written: object, earlier: Band | None) -> Band:
    if earlier:
        name = earlier.name
        fields = {"electricity": earlier.electricity, "service": earlier.service}
        fields |= _table(written, (), tuple(fields))
    else:
        fields = {"service": Decimal(0)} | _table(written, ("electricity",), ("service",))
    prices = {}
    for key, value in fields.items():
        with naming(key):
            prices[key] = parse_money(value)
            if prices[key] > MAX_PRICE:
                raise InputError(f"{prices[key]} is above {MAX_PRICE}; give yuan per kWh")
    return Band(name, **prices)


def _periods(table: Mapping[str, Any], names: Mapping[str, str]) -> tuple[Period, ...]:
    periods: dict[int, Period] = {}
    for place, entry in _entries(table, "periods", MAX_PERIODS):
        with naming(place):
            fields = _table(entry, ("from", "band"), ())
            minute = _minute(fields["from"])
            if minute in periods:
                raise InputError(f"another period begins at {fields['from']} too; keep one")
            if _fold(fields["band"]) not in names:
                known = ", ".join(names.values())
                raise InputError(f"band {quoted(fields['band'])} is not one of {known}")
            periods[minute] = Period(minute, names[_fold(fields["band"])])
    if not periods:
        raise InputError("periods is empty; give at least one")
    return tuple(sorted(periods.values()))


def _minute(written: object) -> int:
    text = written.isoformat() if isinstance(written, time) else str(written)
    match = _TIME_OF_DAY.fullmatch(unicodedata.normalize("NFKC", text).strip())
    if not match:
        raise InputError(f'from = {quoted(text)} is not a time of day; give "00:00" to "23:59"')
    return int(match[1]) * 60 + int(match[2])


def _schedules(table: Mapping[str, Any], names: Mapping[str, str]) -> tuple[Schedule, ...]:
    schedules = []
    covered: set[tuple[int, int]] = set()
    for place, entry in _entries(table, "schedules", MAX_SCHEDULES):
        with naming(place):
            fields = _table(entry, ("periods",), ("months", "weekdays"))
            months = _choose(fields, "months", {str(n): n for n in MONTHS}, "1 to 12")
            weekdays = _choose(fields, "weekdays", _DAY_NUMBERS, '"mon" to "sun"')
            days = {(month, weekday) for month in months for weekday in weekdays}
            if days <= covered:
                raise InputError("earlier schedules take all its days; put the narrower one first")
            covered |= days
            schedules.append(Schedule(_periods(fields, names), months, weekdays))
    return tuple(schedules)


def _choose(
    table: Mapping[str, Any], key: str, choices: Mapping[str, int], expected: str
) -> frozenset[int]:
    chosen = table.get(key, list(choices))
    if not isinstance(chosen, list | tuple) or not chosen:
        raise InputError(f"{key} must be a list of {expected}; leave it out to mean all")
    for item in chosen:
        if _fold(item) not in choices:
            raise InputError(f"{key} holds {quoted(item)}; give {expected}")
    return frozenset(choices[_fold(item)] for item in chosen)
