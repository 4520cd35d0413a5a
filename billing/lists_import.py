"""All-or-nothing import of a card list, in flat memory, beside a running pile.

A pile waits only seconds for the ledger's write lock. So the file is checked and sorted in a
scratch database first, and the lock is held just for one copy in key order.
"""

import sqlite3
import tempfile
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from sqlalchemy import delete

from billing.errors import InputError, LedgerError
from billing.ledger.schema import card_lists
from billing.ledger.store import Ledger
from billing.lists import LAYOUT, ListName, ListRow, parse_row
from billing.lists_store import COLUMNS, LOCAL, ON_CONFLICT, put_rows
from billing.tables import Progress, open_table

MAX_ROWS = 2_000_000

_TERMS = "card, list, group_name, expires_ms"
_SORT = f"""
    CREATE TABLE cards AS SELECT {COLUMNS}, min(line) AS line FROM file_rows
    GROUP BY {_TERMS} ORDER BY {_TERMS}
"""
_CONFLICT = """
    SELECT a.card, min(a.line, b.line), max(a.line, b.line)
    FROM cards a JOIN cards b ON b.rowid = a.rowid + 1 AND b.card = a.card AND b.list = a.list
"""
_COPY = f"""
    INSERT INTO card_lists ({COLUMNS})
    SELECT {COLUMNS} FROM scratch.cards WHERE true ORDER BY rowid {ON_CONFLICT}
"""


@dataclass(frozen=True)
class Imported:
    cards: int
    repeats: int
    ignored_columns: list[str]


def import_file(
    ledger: Ledger,
    path: Path,
    name: ListName | None,
    zone: ZoneInfo,
    *,
    replace: bool = False,
    progress: Progress | None = None,
) -> Imported:
    """Add the file's rows. With `replace`, they become all the local rows of the list `name`."""
    if replace and name is None:
        raise InputError("--replace needs --list, to say which list to replace")
    # Beside the ledger, because a pile's /tmp is often held in memory.
    beside = ledger.database.path.parent if ledger.database.path else None
    try:
        with (
            tempfile.TemporaryDirectory(dir=beside, prefix=".lists-") as folder,
            closing(sqlite3.connect(scratch_path := Path(folder, "scratch.db"))) as scratch,
        ):
            imported = _stage(scratch, path, name, zone, progress)
            _copy(scratch, scratch_path, ledger, name if replace else None)
    except (OSError, sqlite3.Error) as error:
        raise LedgerError(f"cannot import {path}: {error}; nothing was changed") from error
    return imported


def _stage(
    scratch: sqlite3.Connection,
    path: Path,
    name: ListName | None,
    zone: ZoneInfo,
    progress: Progress | None,
) -> Imported:
    scratch.executescript(
        f"PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; CREATE TABLE file_rows (line, {COLUMNS})"
    )
    with open_table(path, LAYOUT) as table:
        parsed = table.rows(lambda cells: parse_row(cells, name, zone), progress)
        values = ((line, *row) for line, row in islice(parsed, MAX_ROWS + 1))
        rows = scratch.executemany("INSERT INTO file_rows VALUES (?,?,?,?,?,?)", values).rowcount
    if rows > MAX_ROWS:
        raise InputError(f"{path} has more than {MAX_ROWS:,} rows; import it in parts")
    if rows < 1:
        raise InputError(f"{path} holds no cards; give one card number on each row")
    scratch.execute(_SORT)
    scratch.commit()
    (cards,) = scratch.execute("SELECT max(rowid) FROM cards").fetchone()
    if conflict := scratch.execute(_CONFLICT).fetchone():
        card, first, second = conflict
        raise InputError(
            f"{path}, row {second}: card {card} has another group or expiry in row {first}; "
            "keep one"
        )
    return Imported(cards, rows - cards, table.ignored)


def _copy(
    scratch: sqlite3.Connection, scratch_path: Path, ledger: Ledger, replaced: ListName | None
) -> None:
    with ledger.database.write() as connection:
        if replaced:
            connection.execute(delete(card_lists).filter_by(list=replaced.value, source=LOCAL))
        if ledger.database.path:
            connection.detach()  # so that it is closed, not pooled with the scratch file attached
            connection.exec_driver_sql("ATTACH ? AS scratch", (str(scratch_path),))
            connection.exec_driver_sql(_COPY)
        else:  # PostgreSQL locks only the rows
            staged = scratch.execute(f"SELECT {COLUMNS} FROM cards ORDER BY rowid")
            while batch := staged.fetchmany(5000):
                put_rows(connection, [ListRow(*row) for row in batch])
