"""`ledger close`."""

from typing import Annotated

import typer

from billing.textfiles import naming
from billing.times import local_time, parse_time
from chargecard.cli.common import AsJson, ConfigFile, print_json, reason_of, yuan
from chargecard.cli.display import progress_bar
from chargecard.cli.language import Lang, say
from chargecard.cli.opening import local_zone, open_ledger, read_settings
from chargecard.errors import UsageError


def close(
    day: Annotated[str, typer.Argument(metavar="DATE", help="The day, such as 2026-03-01.")],
    config: ConfigFile,
    counted: Annotated[
        str | None,
        typer.Option(
            metavar="YUAN", help="The cash taken since the last close, less any paid out."
        ),
    ] = None,
    reason: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Why the count differs from the books.")
    ] = None,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Close a day, and all before it. Whatever comes later counts on a later day."""
    from billing.books.closing import TillCount, close_day
    from chargecard.clock import SystemClock

    settings, count = read_settings(config), None
    zone = local_zone(settings)
    with naming("the day"):
        named = local_time(parse_time(day, zone), zone).date()
    if counted is not None:
        sign = -1 if counted.startswith("-") else 1
        amount = sign * yuan("--counted", counted.removeprefix("-"))
        count = TillCount(amount, None if reason is None else reason_of(reason))
    elif reason is not None:
        raise UsageError("--reason explains a count of the till; give --counted too")
    with open_ledger(settings) as ledger, progress_bar("Reading", show=bool(count)) as progress:
        closed, new = close_day(ledger, named, zone, SystemClock().wall_ms, count, progress)
    if as_json:
        names = ("day", "till", "counted", "till_short", "reason")
        print_json({name: closed.get(name) for name in names} | {"earlier": not new})
        return
    if new:
        print(say(f"The books are closed to the end of {named}."))
    else:
        last = closed["day"]
        print(say(f"The books were closed already, to the end of {last}; nothing was changed."))
    if "counted" in closed:
        short = closed["till_short"]
        gap = f"Over: {short[1:]}" if short.startswith("-") else f"Short: {short}"
        print(say(f"Cash by the books: {closed['till']}. Counted: {closed['counted']}. {gap}."))
