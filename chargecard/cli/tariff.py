"""`chargecard tariff`: check a tariff, and price readings with it."""

from pathlib import Path
from typing import Annotated

import typer

from chargecard.cli.common import AsJson, Sheet, print_json
from chargecard.errors import UsageError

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
def check(
    tariff_file: TariffFile,
    since: Annotated[
        str | None,
        typer.Option("--from", metavar="DATE", help="List special dates from this day, not today."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check a tariff, and print its days, its fees and the coming year's special dates."""
    from billing.tariff import load_tariff
    from billing.textfiles import naming
    from billing.timeline import TRUSTED_MS
    from billing.times import local_time, parse_time
    from chargecard.cli.tariff_sheet import print_tariff
    from chargecard.clock import SystemClock

    tariff = load_tariff(tariff_file)
    with naming("--from"):
        from_ms = SystemClock().wall_ms() if since is None else parse_time(since, tariff.zone)
    if from_ms >= TRUSTED_MS.stop:
        raise UsageError("--from: that is after 2199; check the year")
    first = local_time(from_ms, tariff.zone).date()
    specials = tariff.special_dates(first, 366)
    if as_json:
        dates = [{"from": str(each.first), "to": str(each.last)} for each in specials]
        print_json({"digest": tariff.digest, "tariff": tariff.to_dict(), "special_dates": dates})
    else:
        print_tariff(tariff, first, specials)
