"""All-or-nothing import of a card list, in flat memory, beside a running pile.

A pile waits only seconds for the ledger's write lock. So the file is checked and sorted in a
scratch database first, and compared with the ledger. The lock is held just to copy the rows that
differ, in key order.
"""

import hashlib
import sqlite3
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, text

from billing.card_ids import ByteOrder
from billing.errors import InputError, LedgerError
from billing.ledger.store import Ledger
from billing.lists import LAYOUT, ListName, ListRow, parse_row
from billing.lists_store import COLUMNS, LOCAL, ON_CONFLICT, record_change, recorded
from billing.tables import Progress, is_longer_than, open_table

MAX_ROWS = 2_000_000
MAX_RECORDED = 100  # the chain has only the digest of a longer file

_TERMS = "card, list, group_name, expires_ms, credit"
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
_GONE = f"""
    list = :replaced AND source = '{LOCAL}' AND NOT EXISTS (
        SELECT 1 FROM cards WHERE cards.card = card_lists.card AND cards.list = :replaced
    )
"""
_UNCHANGED = f"""
    SELECT 1 FROM card_lists AS old
    WHERE (old.card, old.list, old.source) = (cards.card, cards.list, '{LOCAL}')
    AND (old.group_name, old.expires_ms, old.note, old.credit)
        IS {{}} (cards.group_name, cards.expires_ms, cards.note, cards.credit)
"""
_LOAD = text(
    "INSERT INTO cards SELECT * FROM unnest(CAST(:0 AS text[]), CAST(:1 AS text[]),"
    " CAST(:2 AS text[]), CAST(:3 AS bigint[]), CAST(:4 AS text[]), CAST(:5 AS text[]))"
)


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
    sheet: str | None = None,
    decimal: ByteOrder | None = None,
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
            parse = partial(parse_row, name=name, zone=zone, decimal=decimal)
            imported = _stage(scratch, path, sheet, parse, progress)
            replaced = {"replaced": name.value if name and replace else None}
            facts = _describe(scratch, path, imported.cards) | {"list": name, "replace": replace}
            if ledger.database.path:
                _keep_differences(scratch, ledger.database.path, replaced)
            with ledger.database.write() as connection:
                if ledger.database.path:
                    _copy_to_pile(scratch_path, connection, replaced)
                else:
                    _copy_to_centre(scratch, connection, replaced)
                record_change(ledger, connection, "import", **facts)
    except (OSError, sqlite3.Error) as error:
        raise LedgerError(f"cannot import {path}: {error}; nothing was changed") from error
    return imported


def _stage(
    scratch: sqlite3.Connection,
    path: Path,
    sheet: str | None,
    parse: Callable[[dict[str, str]], ListRow],
    progress: Progress | None,
) -> Imported:
    scratch.executescript(
        f"PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; CREATE TABLE file_rows (line, {COLUMNS})"
    )
    too_long = InputError(f"{path} has more than {MAX_ROWS:,} rows; import it in parts")
    if is_longer_than(path, LAYOUT, MAX_ROWS):
        raise too_long
    with open_table(path, LAYOUT, sheet) as table:
        values = ((line, *row) for line, row in islice(table.rows(parse, progress), MAX_ROWS + 1))
        rows = scratch.executemany("INSERT INTO file_rows VALUES (?,?,?,?,?,?,?)", values).rowcount
    if rows > MAX_ROWS:
        raise too_long
    if rows < 1:
        raise InputError(f"{path} holds no cards; give one card number on each row")
    scratch.execute(_SORT)
    scratch.commit()
    (cards,) = scratch.execute("SELECT max(rowid) FROM cards").fetchone()
    if conflict := scratch.execute(_CONFLICT).fetchone():
        card, first, second = conflict
        raise InputError(
            f"{path}, row {second}: card {card} has another group, expiry or credit in row "
            f"{first}; keep one"
        )
    return Imported(cards, rows - cards, table.ignored)


def _describe(scratch: sqlite3.Connection, path: Path, cards: int) -> dict[str, object]:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    facts: dict[str, object] = {"file": path.name, "sha256": digest, "count": cards}
    if cards <= MAX_RECORDED:
        rows = scratch.execute(f"SELECT {COLUMNS} FROM cards")
        facts["rows"] = [recorded(ListRow(*row)) for row in rows]
    return facts


def _keep_differences(
    scratch: sqlite3.Connection, ledger: Path, replaced: dict[str, str | None]
) -> None:
    """This only reads the ledger, which holds up no writer."""
    scratch.execute("ATTACH ? AS ledger", (str(ledger),))
    scratch.execute("CREATE TABLE gone (card)")
    if replaced["replaced"]:
        scratch.execute("CREATE INDEX cards_by_card ON cards (card)")
        scratch.execute(f"INSERT INTO gone SELECT card FROM card_lists WHERE {_GONE}", replaced)
        scratch.execute("DROP INDEX cards_by_card")
    scratch.execute(f"DELETE FROM cards WHERE EXISTS ({_UNCHANGED.format('')})")
    scratch.commit()
    scratch.execute("DETACH ledger")


def _copy_to_pile(scratch: Path, connection: Connection, replaced: dict[str, str | None]) -> None:
    connection.detach()  # so that it is closed, not pooled with the scratch file attached
    connection.exec_driver_sql("ATTACH ? AS scratch", (str(scratch),))
    gone = f"list = :replaced AND source = '{LOCAL}' AND card IN (SELECT card FROM scratch.gone)"
    connection.execute(text(f"DELETE FROM card_lists WHERE {gone}"), replaced)
    connection.exec_driver_sql(_COPY)


def _copy_to_centre(
    scratch: sqlite3.Connection, connection: Connection, replaced: dict[str, str | None]
) -> None:
    """A row that stays the same is not touched, so no pile has to pull it again."""
    run = connection.exec_driver_sql
    run(f"CREATE TEMP TABLE cards ON COMMIT DROP AS SELECT {COLUMNS} FROM card_lists WITH NO DATA")
    staged = scratch.execute(f"SELECT {COLUMNS} FROM cards ORDER BY rowid")
    while batch := staged.fetchmany(10_000):
        columns = zip(*batch, strict=True)
        connection.execute(_LOAD, {str(n): list(column) for n, column in enumerate(columns)})
    run("ANALYZE cards")
    connection.execute(text(f"DELETE FROM card_lists WHERE {_GONE}"), replaced)
    unchanged = _UNCHANGED.format("NOT DISTINCT FROM")
    run(
        f"INSERT INTO card_lists ({COLUMNS}) SELECT {COLUMNS} FROM cards"
        f" WHERE NOT EXISTS ({unchanged}) {ON_CONFLICT}"
    )
