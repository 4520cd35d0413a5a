"""Sessions out of the ledger, and any report's rows to CSV, JSON Lines or a workbook."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import IO, Any, BinaryIO, TextIO
from zoneinfo import ZoneInfo

from sqlalchemy import ColumnElement, Connection, func, select

from billing.columns import Holds, Language, heading, holds
from billing.errors import InputError, LedgerError
from billing.ledger.schema import sessions
from billing.ledger.store import SESSIONS, Ledger, read_sessions
from billing.money import format_money, wh_number
from billing.session import ZERO, Session
from billing.sheets import write_workbook
from billing.tables import Progress
from billing.times import local_time

SESSION_COLUMNS = (
    *("id", "pile", "connector", "card", "scheme", "state", "started_at", "ended_at", "timezone"),
    *("energy_wh", "electricity_fee", "service_fee", "amount", "debited", "overrun", "refund_due"),
    *("balance_before", "balance_after", "tac", "reason", "flags"),
    *("fees", "disputed", "meter_start_wh", "meter_end_wh", "billed_by"),
)
_BATCH = 500


@dataclass(frozen=True)
class Selection:
    """Sessions that began, or postings dated, at or after `from_ms` and before `to_ms`."""

    from_ms: int | None = None
    to_ms: int | None = None
    pile: str | None = None

    def conditions(self) -> Iterator[ColumnElement[bool]]:
        if self.from_ms is not None:
            yield sessions.c.started_ms >= self.from_ms
        if self.to_ms is not None:
            yield sessions.c.started_ms < self.to_ms
        if self.pile is not None:
            yield sessions.c.pile == self.pile

    def covers(self, at_ms: int, pile: str) -> bool:
        begun = self.from_ms is None or self.from_ms <= at_ms
        return begun and (self.to_ms is None or at_ms < self.to_ms) and self.pile in (None, pile)


def stream_sessions(
    ledger: Ledger, selection: Selection, progress: Progress
) -> Generator[Session, None, None]:
    """The sessions in order of their start, as they all stood at one moment."""
    with ledger.database.read(snapshot=True) as connection:
        yield from read_sessions_of(ledger, connection, selection, progress)


def read_sessions_of(
    ledger: Ledger, connection: Connection, selection: Selection, progress: Progress
) -> Generator[Session, None, None]:
    """`stream_sessions`, at the moment that `connection` sees."""
    conditions = list(selection.conditions())
    order = (sessions.c.started_ms, sessions.c.pile, sessions.c.first_seq)
    query = SESSIONS.where(*conditions).order_by(*order).execution_options(yield_per=_BATCH)
    total = connection.scalar(select(func.count()).select_from(sessions).where(*conditions))
    done = 0
    with connection.execute(query) as result:
        for batch in result.partitions():
            yield from read_sessions(ledger.database, batch)
            done += len(batch)
            progress(done, total or 0)


def sheet_time(at_ms: int | None, zone: ZoneInfo) -> str | None:
    """A local time that a spreadsheet reads as one. None where no calendar holds it."""
    try:
        return None if at_ms is None else local_time(at_ms, zone).isoformat(" ", "seconds")[:19]
    except OverflowError:
        return None


def meter_readings(session: Session) -> dict[str, Any]:
    """The first and last readings as they were reported. A jump between them is not billed."""
    if (usage := session.usage) is None:
        return {"meter_start_wh": None, "meter_end_wh": None}
    end_dwh = usage.last_dwh if session.stop_dwh is None else session.stop_dwh
    return {"meter_start_wh": wh_number(usage.start_dwh), "meter_end_wh": wh_number(end_dwh)}


def session_row(session: Session, zone: ZoneInfo) -> dict[str, Any]:
    """A session under `SESSION_COLUMNS`."""
    row: dict[str, Any] = session.view() | meter_readings(session) | {"fees": None}
    for name, at_ms in (("started_at", session.started_ms), ("ended_at", session.ended_ms)):
        row[name] = sheet_time(at_ms, zone)
    if bill := session.bill:
        for fee in ("electricity_fee", "service_fee"):
            row[fee] = format_money(sum((getattr(line, fee) for line in bill.lines), ZERO))
        row["fees"] = format_money(bill.amount - sum(line.amount for line in bill.lines))
    return row | {"timezone": zone.key, "flags": " ".join(row["flags"])}


def write_csv(
    file: TextIO,
    columns: Sequence[str],
    rows: Iterable[Mapping[str, Any]],
    language: Language = Language.EN,
    *,
    plain: bool = False,
) -> int:
    """Write rows for a spreadsheet, or `plain` ones for a program, and return how many."""
    if language is Language.ZH or not plain:
        file.write("\ufeff")  # without the mark, Excel reads UTF-8 as the local code page
    writer = csv.writer(file)
    writer.writerow([heading(name, language) for name in columns])
    kinds, count = [(name, holds(name)) for name in columns], 0
    for row in rows:
        writer.writerow([_cell(kind, row.get(name), plain) for name, kind in kinds])
        count += 1
    return count


def write_xlsx(
    file: IO[bytes], columns: Sequence[str], rows: Iterable[Mapping[str, Any]], language: Language
) -> int:
    kinds = [(name, holds(name)) for name in columns]
    typed = ({name: _typed(kind, row.get(name)) for name, kind in kinds} for row in rows)
    return write_workbook(file, columns, typed, [heading(name, language) for name in columns])


def write_json_lines(file: TextIO, rows: Iterable[Mapping[str, Any]]) -> int:
    count = 0
    for row in rows:
        file.write(json.dumps(row) + "\n")
        count += 1
    return count


def _cell(kind: Holds, value: object, plain: bool) -> object:
    """An apostrophe keeps a spreadsheet from making text into a number, a date or a formula."""
    if not value or kind not in (Holds.CODE, Holds.TEXT):
        return value
    # Where the list separator is a semicolon, one inside a cell would begin a new cell.
    text = " ".join(str(value).replace(";", ",").split())
    safe = text[:1].isalnum() if plain else kind is Holds.TEXT and text[:1].isalpha()
    return text if safe else f"'{text}"


def _typed(kind: Holds, value: Any) -> object:
    if value and kind is Holds.TIME and value[0].isdigit():
        return (datetime if " " in value else date).fromisoformat(value)
    return Decimal(value) if value and kind is Holds.MONEY else value


@contextmanager
def atomic_file(path: Path) -> Iterator[TextIO]:
    """`atomic_binary`, for text in UTF-8."""
    with atomic_binary(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        yield text
        text.detach()


@contextmanager
def atomic_binary(path: Path) -> Iterator[BinaryIO]:
    """A file that appears under its name whole, or not at all."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist; make it first")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file; name a file")
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".export-") as folder:
            draft = Path(folder, "draft")
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode & 0o777)
            draft.replace(target)
    except OSError as error:
        raise LedgerError(f"cannot write {path}: {error.strerror}; it is unchanged") from error
