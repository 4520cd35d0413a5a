"""What the reports share: their options, their range, and writing their rows."""

import io
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO
from zoneinfo import ZoneInfo

import typer

from billing.columns import Holds, Language, heading, holds
from billing.textfiles import naming
from billing.times import parse_time
from chargecard.cli.common import print_json, warn
from chargecard.cli.display import format_table, printable, progress_bar
from chargecard.cli.language import say, spoken
from chargecard.cli.opening import local_zone, open_ledger, read_settings
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from billing.books.items import Item
    from billing.books.reading import LeftOut
    from billing.export import Selection
    from billing.ledger.store import Ledger
    from billing.tables import Progress
    from chargecard.settings import Settings

Rows = Iterable[Mapping[str, Any]]
# How many rows were written, or else the columns and rows that are still to be printed.
Kept = int | tuple[Sequence[str], Rows]


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSONL = "jsonl"
    XLSX = "xlsx"
    BEANCOUNT = "beancount"


_BY_SUFFIX = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), Format.JSONL),
    **dict.fromkeys((".beancount", ".bean"), Format.BEANCOUNT),
    ".xlsx": Format.XLSX,
}

First = Annotated[str | None, typer.Option("--from", metavar="DATE", help="The first day or time.")]
Last = Annotated[
    str | None, typer.Option("--to", metavar="DATE", help="The last day, or the time to stop at.")
]
Pile = Annotated[str | None, typer.Option(metavar="ID", help="Only this pile or desk.")]
Zone = Annotated[
    str | None, typer.Option(metavar="ZONE", help="The zone of dates, if not the tariff's.")
]
OutputFile = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write to this file.")
]
FileFormat = Annotated[
    Format | None,
    typer.Option("--format", case_sensitive=False, help="By default the file's name decides."),
]
Fleet = Annotated[bool, typer.Option("--fleet", help="At a desk: read the centre's books.")]


@dataclass(frozen=True)
class Output:
    """Where a report's rows go, and in what form."""

    path: Path | None
    format: Format
    language: Language
    as_json: bool

    @classmethod
    def choose(
        cls,
        path: Path | None,
        chosen: Format | None,
        language: Language | None,
        as_json: bool,
        *,
        printed: Format = Format.TABLE,
        journal: bool = False,
    ) -> "Output":
        """`printed` is the format where neither a file nor a format is named."""
        if path is None:
            if as_json and chosen not in (None, Format.JSONL):
                raise UsageError(
                    f"--json and --format {chosen} cannot both be printed; add --output"
                )
            if chosen is Format.XLSX:
                raise UsageError("a workbook cannot be printed; add --output FILE.xlsx")
            chosen = chosen or (Format.JSONL if as_json and printed is Format.CSV else printed)
        else:
            suffix = path.suffix.lower()
            if suffix == ".xls" or (suffix == ".xlsx" and chosen not in (None, Format.XLSX)):
                raise UsageError("--output: name a .xlsx file for a workbook, and for nothing else")
            chosen = chosen or _BY_SUFFIX.get(suffix, Format.CSV)
        if chosen is Format.BEANCOUNT and not journal:
            raise UsageError("only ledger journal writes beancount's format")
        # A file may be for a program, so the locale decides only a printed table's language.
        printing = path is None and chosen is Format.TABLE
        return cls(path, chosen, language or (spoken() if printing else Language.EN), as_json)

    @property
    def is_one_answer(self) -> bool:
        """Whether the command prints one table or one JSON value, and not a stream of rows."""
        return self.path is None and self.format is Format.TABLE

    def spare_own_files(self, config: Path, settings: "Settings", ledger: "Ledger") -> None:
        own = [config, *_files_named(settings)]
        if ledger.database.path:
            own += [Path(f"{ledger.database.path}{end}") for end in ("", "-wal", "-shm")]
        # The settings do not name the issuer's key file, of which there may be no other copy.
        if self.path and self.path.suffix.lower() == ".toml" and self.path.exists():
            own.append(self.path)
        if self.path and self.path.resolve() in [path.resolve() for path in own]:
            raise UsageError(f"--output: the pile needs {self.path}; name another file")

    def deliver(self, columns: Sequence[str], rows: Rows, *, plain: bool = False) -> Kept:
        """Write the rows, or keep them for `finish`. `plain` CSV is for a program."""
        if self.is_one_answer:  # it is printed once the progress bar has gone
            return columns, list(rows)
        return self._write(columns, rows, plain)

    def finish(self, kept: Kept, name: str, **more: object) -> None:
        """Print the answer, or say where the rows went. JSON also has `more`."""
        if isinstance(kept, int):
            if self.path and self.as_json:
                print_json({"file": str(self.path), "rows": kept, **more})
            elif self.path:
                print(say(f"Rows written to {self.path}: {kept:,}"))
        elif self.as_json:
            print_json({**more, name: kept[1]})
        else:
            print(self._table(*kept))

    def _write(self, columns: Sequence[str], rows: Rows, plain: bool) -> int:
        from billing import export

        if self.format is Format.XLSX:
            assert self.path is not None
            with export.atomic_binary(self.path) as workbook:
                return export.write_xlsx(workbook, columns, rows, self.language)
        with self.text_file() as file:
            if self.format is Format.CSV:
                return export.write_csv(file, columns, rows, self.language, plain=plain)
            if self.format is Format.JSONL:
                return export.write_json_lines(file, rows)
            rows = list(rows)
            print(self._table(columns, rows), file=file)
            return len(rows)

    def _table(self, columns: Sequence[str], rows: Rows) -> str:
        align = "".join(">" if holds(n) in (Holds.MONEY, Holds.NUMBER) else "<" for n in columns)
        headings = [heading(name, self.language) for name in columns]
        cells = ([self._cell(name, row.get(name)) for name in columns] for row in rows)
        return format_table([headings, *cells], align)

    def _cell(self, name: str, value: object) -> object:
        is_word = value and name in ("state", "event", "scheme")
        return say(value) if is_word and self.language is spoken() else value

    @contextmanager
    def text_file(self) -> Iterator[TextIO]:
        from billing.export import atomic_file

        if self.path:
            with atomic_file(self.path) as file:
                yield file
            return
        if isinstance(sys.stdout, io.TextIOWrapper) and self.format is not Format.TABLE:
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        yield sys.stdout


def _files_named(settings: "Settings") -> Iterator[Path]:
    """The tariff, and each token, password and certificate."""
    for _, section in settings:
        values = vars(section).values() if section else ()
        yield from (value for value in values if isinstance(value, Path))


@dataclass(frozen=True)
class Reading:
    """An open ledger, and the part of it that a report is about."""

    settings: "Settings"
    ledger: "Ledger"
    connection: "Connection"  # it sees one moment
    selection: "Selection"
    zone: ZoneInfo
    progress: "Progress"
    left_out: "LeftOut"

    def items(self) -> Iterator["Item"]:
        from billing.books.reading import all_items

        return all_items(self.connection, self.progress, self.left_out)


@contextmanager
def reading(
    config: Path,
    output: Output,
    first: str | None = None,
    last: str | None = None,
    pile: str | None = None,
    timezone: str | None = None,
    *,
    fleet: bool = False,
) -> Iterator[Reading]:
    from billing.books.reading import LeftOut
    from billing.export import Selection
    from billing.tariff import parse_zone

    settings, left_out = read_settings(config), LeftOut()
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
    selection = Selection(from_ms, to_ms, pile)
    # A bar would garble rows that are printed on the same terminal.
    show = output.path is not None or output.is_one_answer or not sys.stdout.isatty()
    with (
        (_centre if fleet else open_ledger)(settings) as ledger,
        ledger.database.read(snapshot=True) as connection,
        progress_bar("Reading", show=show) as progress,
    ):
        output.spare_own_files(config, settings, ledger)
        yield Reading(settings, ledger, connection, selection, zone, progress, left_out)
    if left_out.count:
        places = printable(", ".join(left_out.first))
        warn(f"entries left out as unreadable: {left_out.count} ({places}); run ledger verify")


@contextmanager
def _centre(settings: "Settings") -> Iterator["Ledger"]:
    from chargecard.clock import SystemClock
    from chargecard.issuing.open_items import OpenItems

    if settings.fleet is None:
        raise UsageError("--fleet: these settings have no [fleet]; leave it out")
    with (
        open_ledger(settings, create=True) as own,
        OpenItems(own, SystemClock().wall_ms, settings.fleet.url).books() as centre,
    ):
        yield centre
