"""Sessions out of the ledger, as a stream, to CSV for spreadsheets or JSON Lines for programs."""

import csv
import json
import os
import tempfile
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO
from zoneinfo import ZoneInfo

from sqlalchemy import ColumnElement, func, select

from billing.errors import InputError, LedgerError
from billing.ledger.schema import sessions
from billing.ledger.store import SESSIONS, Ledger, read_session
from billing.money import format_money
from billing.session import ZERO, Session
from billing.tables import Progress
from billing.times import local_time

SESSION_COLUMNS = (
    *("id", "pile", "connector", "card", "scheme", "state", "started_at", "ended_at", "timezone"),
    *("energy_wh", "electricity_fee", "service_fee", "amount", "debited", "overrun", "refund_due"),
    *("balance_before", "balance_after", "tac", "reason", "flags"),
)
# The columns whose text comes from cards, controllers and users. The rest are ours.
_ALWAYS_TEXT = frozenset(("card", "tac"))
_FREE_TEXT = frozenset(("id", "pile", "band", "reason"))
_BATCH = 500


@dataclass(frozen=True)
class Selection:
    """Sessions that began at or after `from_ms` and before `to_ms`. None sets no bound."""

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


def stream_sessions(
    ledger: Ledger, selection: Selection, progress: Progress
) -> Generator[Session, None, None]:
    """The sessions in order of their start, as they all stood at one moment."""
    conditions = list(selection.conditions())
    order = (sessions.c.started_ms, sessions.c.pile, sessions.c.first_seq)
    query = SESSIONS.where(*conditions).order_by(*order).execution_options(yield_per=_BATCH)
    with ledger.database.read(snapshot=True) as connection:
        total = connection.scalar(select(func.count()).select_from(sessions).where(*conditions))
        done = 0
        with connection.execute(query) as result:
            for batch in result.partitions():
                yield from map(read_session, batch)
                done += len(batch)
                progress(done, total or 0)


def session_row(session: Session, zone: ZoneInfo) -> dict[str, Any]:
    """A session under `SESSION_COLUMNS`, with local times that a spreadsheet reads as times."""
    row = session.view()
    for name, at_ms in (("started_at", session.started_ms), ("ended_at", session.ended_ms)):
        row[name] = None if at_ms is None else f"{local_time(at_ms, zone):%Y-%m-%d %H:%M:%S}"
    if bill := session.bill:
        for fee in ("electricity_fee", "service_fee"):
            row[fee] = format_money(sum((getattr(line, fee) for line in bill.lines), ZERO))
    return row | {"timezone": zone.key, "flags": " ".join(row["flags"])}


def write_csv(file: TextIO, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> int:
    """Write rows for a spreadsheet, and return how many."""
    file.write("\ufeff")  # without the mark, Excel reads UTF-8 as the local code page
    writer = csv.writer(file)
    writer.writerow(columns)
    count = 0
    for row in rows:
        writer.writerow([_cell(name, row.get(name)) for name in columns])
        count += 1
    return count


def write_json_lines(file: TextIO, rows: Iterable[Mapping[str, Any]]) -> int:
    count = 0
    for row in rows:
        file.write(json.dumps(row) + "\n")
        count += 1
    return count


def _cell(column: str, value: object) -> object:
    """An apostrophe keeps a spreadsheet from making text into a number, a date or a formula."""
    if not value or not (column in _ALWAYS_TEXT or column in _FREE_TEXT):
        return value
    # Where the list separator is a semicolon, one inside a cell would begin a new cell.
    text = " ".join(str(value).replace(";", ",").split())
    return text if column in _FREE_TEXT and text[:1].isalpha() else f"'{text}"


@contextmanager
def atomic_file(path: Path) -> Iterator[TextIO]:
    """A file that appears under its name whole, or not at all."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist; make it first")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file; name a file")
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".export-") as folder:
            draft = Path(folder, "draft")
            with draft.open("w", encoding="utf-8", newline="") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode & 0o777)
            draft.replace(target)
    except OSError as error:
        raise LedgerError(f"cannot write {path}: {error.strerror}; it is unchanged") from error
