"""A tariff as text for people: each kind of day as a table and a strip, the fees, the dates."""

from calendar import day_abbr, month_abbr
from collections.abc import Sequence
from datetime import date
from string import ascii_letters, digits

from rich.console import Console
from rich.text import Text

from billing.bands import MONTHS, WEEKDAYS, Period, Rates, Schedule, from_midnight
from billing.fees import Fees
from billing.money import format_money, format_price
from billing.tariff import Special, Tariff
from billing.times import format_time
from chargecard.cli.display import format_table, printable

_CELL_MINUTES = 30
_MARKS = digits[1:] + ascii_letters  # so that the strip reads without colour too
_COLOURS = ("blue", "green", "yellow", "magenta", "red")  # cheapest first


def print_tariff(tariff: Tariff, since: date, specials: Sequence[Special]) -> None:
    print(f"The tariff is valid. Times are in {tariff.zone.key}, prices in yuan per kWh.")
    print(f"Digest {tariff.digest}")
    _print_rates(tariff.rates)
    for from_ms, rates in tariff.changes:
        print(f"\nFor sessions that begin from {format_time(from_ms, tariff.zone)}:")
        _print_rates(rates)
    if specials:
        rows = [("First day", "Last day", "Bands"), *map(_special_row, specials)]
        print(f"\nSpecial dates in the year from {since}\n{format_table(rows, '<<<')}")
    elif "dates" in tariff.needs:
        print(f"\nNo special date falls in the year from {since}. Are the holidays up to date?")


def _special_row(special: Special) -> tuple[str, str, str]:
    bands = ", ".join(f"{period.start} {period.band}" for period in special.schedule.periods)
    first, last = (f"{day} {day_abbr[day.weekday()]}" for day in (special.first, special.last))
    return first, last, bands


def _print_rates(rates: Rates) -> None:
    for schedule in rates.schedules:
        _print_day(_title(schedule), schedule.periods, rates)
    _print_day("Other days" if rates.schedules else "Every day", rates.periods, rates)
    if unused := [band.name for band in rates.bands if band not in rates.in_use]:
        print(f"\nNo day uses: {', '.join(unused)}")
    if rows := _fee_rows(rates.fees):
        print(f"\nFees, in yuan\n{format_table(rows, '<><')}")


def _title(schedule: Schedule) -> str:
    months = [month_abbr[n] for n in sorted(schedule.months) if schedule.months != MONTHS]
    days = [day_abbr[n - 1] for n in sorted(schedule.weekdays) if schedule.weekdays != WEEKDAYS]
    parts = (days, months, map(str, schedule.dates))
    return " in ".join(filter(None, map(", ".join, parts))) or "Every day"


def _print_day(title: str, periods: Sequence[Period], rates: Rates) -> None:
    rows = [("From", "Until", "Band", "Electricity", "Service", "Price")]
    for period, following in zip(periods, (*periods[1:], periods[0]), strict=True):
        band = rates.by_name[period.band]
        electricity, service, total = map(
            format_price, (band.electricity, band.service, band.price)
        )
        rows.append((period.start, following.start, band.name, electricity, service, total))
    print(f"\n{title}\n{format_table(rows, '<<<>>>')}")
    print("".join(f"{hour:<{180 // _CELL_MINUTES}}" for hour in range(0, 24, 3)) + "24")
    Console(soft_wrap=True).print(_strip(periods, rates))


def _strip(periods: Sequence[Period], rates: Rates) -> Text:
    """A mark for the band in the middle of each half hour, and what the marks mean."""
    bands = sorted(rates.bands, key=lambda band: band.price)
    marks = {
        band.name: (
            _MARKS[min(rank, len(_MARKS) - 1)],
            f"black on {_COLOURS[rank * (len(_COLOURS) - 1) // max(len(bands) - 1, 1)]}",
        )
        for rank, band in enumerate(bands)
    }
    strip, day = Text(), from_midnight(periods)
    for minute in range(_CELL_MINUTES // 2, 24 * 60, _CELL_MINUTES):
        strip.append(*marks[max(period for period in day if period.from_minute <= minute).band])
    for name, mark in marks.items():
        if any(period.band == name for period in periods):
            strip.append("  ").append(*mark).append(f" {printable(name)}")
    return strip


def _fee_rows(fees: Fees) -> list[tuple[str, str, str]]:
    cap = f", up to {format_money(fees.idle.maximum)}" if fees.idle.maximum else ""
    idle = f"a minute, after {fees.idle.grace_minutes} minutes with no energy{cap}"
    rows = (
        ("Start", fees.start, "for a session that gives energy"),
        ("Charging time", fees.per_minute, "a minute while energy flows"),
        ("Idle time", fees.idle.per_minute, idle),
        ("Minimum", fees.minimum, "for a session that gives energy"),
        ("Maximum", fees.maximum, "for the whole bill"),
    )
    return [(title, format_money(amount), note) for title, amount, note in rows if amount]
