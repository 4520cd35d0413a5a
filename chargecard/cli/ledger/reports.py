"""`ledger export` and `ledger totals`."""

import io
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO
from zoneinfo import ZoneInfo

import typer

from billing.textfiles import naming
from billing.times import parse_time
from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.cli.display import format_table, progress_bar
from chargecard.cli.opening import local_zone, open_ledger
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from billing.session import Session


class Format(StrEnum):
    CSV = "csv"
    JSONL = "jsonl"


class By(StrEnum):
    BAND = "band"
    PILE = "pile"


First = Annotated[str | None, typer.Option("--from", metavar="DATE", help="The first day or time.")]
Last = Annotated[
    str | None, typer.Option("--to", metavar="DATE", help="The last day, or the time to stop at.")
]
Pile = Annotated[str | None, typer.Option(metavar="ID", help="Only this pile.")]
Zone = Annotated[
    str | None, typer.Option(metavar="ZONE", help="The zone of dates, if not the tariff's.")
]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write to this file.")
]
FileFormat = Annotated[
    Format | None,
    typer.Option("--format", case_sensitive=False, help="By default the file's name decides."),
]


def export(
    config: ConfigFile,
    output: Output = None,
    file_format: FileFormat = None,
    first: First = None,
    last: Last = None,
    pile: Pile = None,
    timezone: Zone = None,
    as_json: AsJson = False,
) -> None:
    """Write sessions, oldest first, as CSV or JSON Lines."""
    from billing.export import SESSION_COLUMNS, session_row, write_csv, write_json_lines

    file_format = _format(file_format, output, as_json)
    with (
        _reading(config, output, first, last, pile, timezone) as (sessions, zone),
        _writing(output) as file,
    ):
        if file_format is Format.CSV:
            count = write_csv(file, SESSION_COLUMNS, (session_row(each, zone) for each in sessions))
        else:
            count = write_json_lines(file, (each.view() for each in sessions))
    _report(count, output, as_json)


def totals(
    config: ConfigFile,
    by: Annotated[
        list[By] | None,
        typer.Option(case_sensitive=False, help="band (the default) or pile. Repeat it for both."),
    ] = None,
    output: Output = None,
    file_format: FileFormat = None,
    first: First = None,
    last: Last = None,
    pile: Pile = None,
    timezone: Zone = None,
    as_json: AsJson = False,
) -> None:
    """Add up each day's energy and money, by band or by pile."""
    from billing.export import write_csv, write_json_lines
    from billing.export_totals import daily_totals, total_columns

    keys = [key.value for key in (By.PILE, By.BAND) if key in (by or [By.BAND])]
    columns = total_columns(keys)
    if output or file_format:
        file_format = _format(file_format, output, as_json)
        with (
            _reading(config, output, first, last, pile, timezone) as (sessions, zone),
            _writing(output) as file,
        ):
            rows = daily_totals(sessions, zone, keys)
            as_csv = file_format is Format.CSV
            count = write_csv(file, columns, rows) if as_csv else write_json_lines(file, rows)
        _report(count, output, as_json)
        return
    with _reading(config, output, first, last, pile, timezone) as (sessions, zone):
        days = list(daily_totals(sessions, zone, keys))
    if as_json:
        print_json({"timezone": zone.key, "totals": days})
    else:
        align = ("<" * (1 + len(keys))).ljust(len(columns), ">")
        print(format_table([columns, *(list(day.values()) for day in days)], align))


@contextmanager
def _reading(
    config: Path,
    output: Path | None,
    first: str | None,
    last: str | None,
    pile: str | None,
    timezone: str | None,
) -> Iterator[tuple[Iterator["Session"], ZoneInfo]]:
    from billing.export import Selection, stream_sessions
    from billing.tariff import parse_zone
    from chargecard.settings import load_settings

    settings = load_settings(config)
    if timezone is None:
        zone = local_zone(settings)
    else:
        with naming("--timezone"):
            zone = parse_zone(timezone)
    with naming("--from"):
        from_ms = None if first is None else parse_time(first, zone)
    with naming("--to"):
        to_ms = None if last is None else parse_time(last, zone, end_of_day=True)
    if from_ms is not None and to_ms is not None and to_ms <= from_ms:
        raise UsageError("--to is not after --from; swap them")
    # A bar would garble rows that are printed on the same terminal.
    show = output is not None or not sys.stdout.isatty()
    with open_ledger(settings) as ledger, progress_bar("Reading", show=show) as progress:
        own = [config, settings.tariff.file, settings.api.token_file]
        if ledger.database.path:
            own += [Path(f"{ledger.database.path}{end}") for end in ("", "-wal", "-shm")]
        if output and output.resolve() in [path.resolve() for path in own]:
            raise UsageError(f"--output: the pile needs {output}; name another file")
        with closing(stream_sessions(ledger, Selection(from_ms, to_ms, pile), progress)) as found:
            yield found, zone


def _writing(output: Path | None) -> AbstractContextManager[TextIO]:
    from billing.export import atomic_file

    if output:
        return atomic_file(output)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    return nullcontext(sys.stdout)


def _format(chosen: Format | None, output: Path | None, as_json: bool) -> Format:
    if output is None:
        if as_json and chosen is Format.CSV:
            raise UsageError("--json and --format csv cannot both be printed; add --output")
        return chosen or (Format.JSONL if as_json else Format.CSV)
    suffix = output.suffix.lower()
    if suffix in (".xls", ".xlsx"):
        raise UsageError("--output: workbooks are not written; name a .csv file, which Excel opens")
    return chosen or (Format.JSONL if suffix in (".jsonl", ".ndjson", ".json") else Format.CSV)


def _report(count: int, output: Path | None, as_json: bool) -> None:
    if output and as_json:
        print_json({"file": str(output), "rows": count})
    elif output:
        print(f"Rows written to {output}: {count:,}")
