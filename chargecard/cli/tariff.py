"""`chargecard tariff`: check a tariff, and price readings with it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chargecard.cli.common import AsJson, Sheet, print_json
from chargecard.cli.display import format_table
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from billing.bands import Period, Rates

app = typer.Typer(help="Check a tariff, and price meter readings with it.", no_args_is_help=True)

TariffFile = Annotated[Path, typer.Argument(metavar="TARIFF", help="The tariff's TOML file.")]


@app.command()
def quote(
    tariff_file: TariffFile,
    readings: Annotated[Path, typer.Argument(help="A table of time,meter_wh, oldest first.")],
    max_power_kw: Annotated[
        str, typer.Option(metavar="KW", help="Faster rises are jumps.")
    ] = "360",
    wrap_wh: Annotated[
        str | None, typer.Option(metavar="WH", help="Where the meter shows 0 again.")
    ] = None,
    unit: Annotated[str, typer.Option(metavar="YUAN", help="The card's smallest amount.")] = "0.01",
    sheet: Sheet = None,
    as_json: AsJson = False,
) -> None:
    """Price one session's readings exactly as the service would."""
    from billing.metering import MeterRules
    from billing.money import parse_money, parse_positive, parse_wh
    from billing.pricing import price
    from billing.readings import measure_file
    from billing.tariff import load_tariff
    from billing.textfiles import naming
    from chargecard.cli.receipt import format_bill, format_unbilled

    with naming("--max-power-kw"):
        power_kw = parse_positive(max_power_kw, "kilowatts, such as 120")
    with naming("--wrap-wh"):
        wrap_dwh = None if wrap_wh is None else parse_wh(wrap_wh)
    with naming("--unit"):
        unit_yuan = parse_money(unit)
    if wrap_dwh == 0 or unit_yuan == 0:
        raise UsageError(f"{'--wrap-wh' if unit_yuan else '--unit'} must be above 0")
    tariff = load_tariff(tariff_file)
    usage = measure_file(readings, tariff, MeterRules(power_kw, wrap_dwh), sheet)
    bill = price(usage, tariff, unit_yuan)
    if as_json:
        print_json({**bill.view(), "flags": usage.flags, "unbilled": usage.unbilled_view()})
        return
    print(format_bill(bill))
    if usage.flags:
        print(f"\nFlags: {', '.join(usage.flags)}")
    if unbilled := format_unbilled(usage):
        print(f"Not billed: {unbilled}")


@app.command()
def check(tariff_file: TariffFile, as_json: AsJson = False) -> None:
    """Check a tariff, and print it as it was understood."""
    from billing.tariff import load_tariff
    from billing.times import format_time

    tariff = load_tariff(tariff_file)
    if as_json:
        print_json({"digest": tariff.digest, "tariff": tariff.to_dict()})
        return
    print(f"The tariff is valid. Times are in {tariff.zone.key}, prices in yuan per kWh.")
    print(f"Digest {tariff.digest}")
    _print_rates(tariff.rates)
    for from_ms, rates in tariff.changes:
        print(f"\nFor sessions that begin from {format_time(from_ms, tariff.zone)}:")
        _print_rates(rates)


def _print_rates(rates: "Rates") -> None:
    from calendar import day_abbr, month_abbr

    from billing.bands import MONTHS, WEEKDAYS

    for schedule in rates.schedules:
        months = [month_abbr[n] for n in sorted(schedule.months) if schedule.months != MONTHS]
        days = [day_abbr[n - 1] for n in sorted(schedule.weekdays) if schedule.weekdays != WEEKDAYS]
        title = " in ".join(filter(None, (", ".join(days), ", ".join(months))))
        _print_day(title or "Every day", schedule.periods, rates)
    _print_day("Other days" if rates.schedules else "Every day", rates.periods, rates)
    if unused := [band.name for band in rates.bands if band not in rates.in_use]:
        print(f"\nNo day uses: {', '.join(unused)}")


def _print_day(title: str, periods: "Sequence[Period]", rates: "Rates") -> None:
    rows = [("From", "Until", "Band", "Electricity", "Service", "Price")]
    for period, following in zip(periods, (*periods[1:], periods[0]), strict=True):
        band = rates.by_name[period.band]
        electricity, service, total = (
            f"{p:.5f}" for p in (band.electricity, band.service, band.price)
        )
        rows.append((period.start, following.start, band.name, electricity, service, total))
    print(f"\n{title}\n{format_table(rows, '<<<>>>')}")
