"""A time-of-use tariff, and the document that describes it."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from billing.bands import MONTHS, WEEKDAYS, Band, Period, Rates, Schedule
from billing.dates import DateRange, parse_dates
from billing.errors import InputError
from billing.fees import NO_FEES, Fees, Idle
from billing.money import format_money, format_price, parse_money, parse_price, quoted
from billing.spelling import suggest
from billing.textfiles import naming, read_toml
from billing.times import local_time, parse_time, to_ms

MAX_PERIODS = 96
MAX_BANDS = 96
MAX_SCHEDULES = len(MONTHS) * len(WEEKDAYS)
MAX_CHANGES = 24
MAX_DATES = 200
MAX_GRACE_MINUTES = 7 * 24 * 60

_RATE_KEYS = ("bands", "periods", "schedules", "fees")
_NONE = "none"  # in place of a fee or a cap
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


class Special(NamedTuple):
    """Days in a row on which a schedule with `dates` applies."""

    first: date
    last: date
    schedule: Schedule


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

    @property
    def versions(self) -> tuple[Rates, ...]:
        return (self.rates, *(change.rates for change in self.changes))

    @property
    def needs(self) -> tuple[str, ...]:
        """What it uses that a pile of version 0.1 cannot read."""
        bands = [band for rates in self.versions for band in rates.bands]
        prices = [price for band in bands for price in (band.electricity, band.service)]
        uses = {
            "dates": any(each.dates for rates in self.versions for each in rates.schedules),
            "fees": any(rates.fees != NO_FEES for rates in self.versions),
            "prices with more than 5 decimals": any(price != round(price, 5) for price in prices),
            "negative prices": min(prices) < 0,
        }
        return tuple(name for name, used in uses.items() if used)

    def special_dates(self, first: date, days: int) -> list[Special]:
        """The runs that touch these days. Each is followed up to a year beyond them."""
        specials: list[Special] = []
        for day in (first + timedelta(count) for count in range(-366, days + 366)):
            rates = self.rates_at(to_ms(datetime.combine(day, time(12), self.zone)))
            if (schedule := rates.schedule_on(day)) and schedule.dates:
                runs_on = specials and specials[-1][1:] == (day - timedelta(1), schedule)
                specials.append(Special(specials.pop().first if runs_on else day, day, schedule))
        end = first + timedelta(days)
        return [each for each in specials if each.last >= first and each.first < end]

    @cached_property
    def digest(self) -> str:
        """SHA-256 in hex of the content, however the document spelt or ordered it."""
        text = json.dumps(self.to_dict(), sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).hexdigest()

    def to_dict(self) -> dict[str, Any]:
        """JSON values that `parse_tariff` reads back.

        A key that the tariff does not use is left out, so that digests stay as they are and older
        piles can read it.
        """
        document = {"timezone": self.zone.key, **_rates_dict(self.rates, NO_FEES)}
        if not self.rates.schedules:
            del document["schedules"]
        earlier = self.rates
        for from_ms, rates in self.changes:
            begins = {"from": local_time(from_ms, self.zone).isoformat()}
            document.setdefault("changes", []).append(begins | _rates_dict(rates, earlier.fees))
            earlier = rates
        return document


def load_tariff(path: Path) -> Tariff:
    document = read_toml(path)
    with naming(str(path)):
        return parse_tariff(document)


def parse_tariff(mapping: Mapping[str, Any]) -> Tariff:
    table = _table(mapping, ("timezone", "bands"), ("periods", "schedules", "fees", "changes"))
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


def _rates_dict(rates: Rates, earlier_fees: Fees) -> dict[str, Any]:
    return {
        "bands": {
            band.name: {
                "electricity": format_price(band.electricity),
                "service": format_price(band.service),
            }
            for band in rates.bands
        },
        "periods": _period_dicts(rates.periods),
        "schedules": [
            {
                "months": sorted(schedule.months),
                "weekdays": [_DAY_NAMES[day - 1][:3] for day in sorted(schedule.weekdays)],
                **({"dates": list(map(str, schedule.dates))} if schedule.dates else {}),
                "periods": _period_dicts(schedule.periods),
            }
            for schedule in rates.schedules
        ],
        **_differences({"fees": asdict(rates.fees)}, {"fees": asdict(earlier_fees)}),
    }


def _differences(fees: Mapping[str, Any], earlier: Mapping[str, Any]) -> dict[str, Any]:
    def written(key: str, value: Any) -> object:
        if isinstance(value, Mapping):
            return _differences(value, earlier[key])
        if isinstance(value, Decimal):
            return format_money(value)
        return _NONE if value is None else value

    return {key: written(key, value) for key, value in fees.items() if value != earlier[key]}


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
            raise InputError(f"unknown key {quoted(written)}; {suggest(key, known)}")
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
    raise InputError(f'{quoted(name)} is unknown; give a time zone such as "Asia/Shanghai"')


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
    with naming("fees"):
        return Rates(bands, periods, schedules, _fees(table.get("fees", {}), earlier.fees))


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
            prices[key] = parse_price(value, "kWh", signed=key == "electricity")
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
    schedules: list[Schedule] = []
    for place, entry in _entries(table, "schedules", MAX_SCHEDULES):
        with naming(place):
            fields = _table(entry, ("periods",), ("months", "weekdays", "dates"))
            months = _choose(fields, "months", {str(n): n for n in MONTHS}, "1 to 12")
            weekdays = _choose(fields, "weekdays", _DAY_NUMBERS, '"mon" to "sun"')
            room = MAX_DATES - sum(len(schedule.dates) for schedule in schedules)
            dates = _dates(fields["dates"], room) if "dates" in fields else ()
            schedule = Schedule(_periods(fields, names), months, weekdays, dates)
            if schedule.is_hidden_by(()):
                raise InputError("none of its dates is in its months and on its weekdays")
            if schedule.is_hidden_by(schedules):
                raise InputError("earlier schedules take all its days; put the narrower one first")
            schedules.append(schedule)
    return tuple(schedules)


def _dates(written: object, room: int) -> tuple[DateRange, ...]:
    if not isinstance(written, list | tuple) or not written:
        raise InputError('dates must be a list such as ["2027-01-01"]; leave it out to mean all')
    if len(written) > room:
        raise InputError(f"there are too many dates; the limit is {MAX_DATES}, so write ranges")
    with naming("dates"):
        return tuple(sorted(set(map(parse_dates, written))))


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


def _fees(written: object, earlier: Fees) -> Fees:
    parsers: dict[str, Callable[[Any], object]] = {
        "start": parse_money,
        "per_minute": _per_minute,
        "idle": lambda table: _idle(table, earlier.idle),
        "minimum": parse_money,
        "maximum": _cap,
    }
    fees = replace(earlier, **_values(written, parsers, NO_FEES))
    if fees.maximum is not None and fees.minimum > fees.maximum:
        raise InputError(
            f"the minimum of {fees.minimum} is above the maximum of {fees.maximum}; change one"
        )
    return fees


def _idle(written: object, earlier: Idle) -> Idle:
    parsers = {"per_minute": _per_minute, "grace_minutes": _grace_minutes, "maximum": _cap}
    values = _values(written, parsers, Idle())
    if "per_minute" not in values and not earlier.per_minute:
        raise InputError("per_minute is missing; add it")
    idle = replace(earlier, **values)
    return idle if idle.per_minute else Idle()


def _values(
    written: object, parsers: Mapping[str, Callable[[Any], object]], absent: Fees | Idle
) -> dict[str, Any]:
    values = {}
    for key, value in _table(written, (), tuple(parsers)).items():
        with naming(key):
            values[key] = getattr(absent, key) if _fold(value) == _NONE else parsers[key](value)
    return values


def _per_minute(written: Any) -> Decimal:
    return parse_price(written, "minute")


def _cap(written: Any) -> Decimal:
    if not (cap := parse_money(written)):
        raise InputError(f'0 would make it free; give an amount, or "{_NONE}" for no cap')
    return cap


def _grace_minutes(written: Any) -> int:
    text = unicodedata.normalize("NFKC", str(written)).strip()
    if not re.fullmatch("[0-9]{1,5}", text) or int(text) > MAX_GRACE_MINUTES:
        raise InputError(
            f"{quoted(written)} is wrong; give whole minutes, 0 to {MAX_GRACE_MINUTES}"
        )
    return int(text)
