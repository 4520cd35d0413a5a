"""A ledger's own list rows as a table, which an import takes back unchanged."""

import csv
from collections.abc import Callable, Generator, Iterable, Iterator
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, TextIO
from zoneinfo import ZoneInfo

from sqlalchemy import select

from billing.errors import InputError
from billing.export import atomic_binary
from billing.guards import guard, literal
from billing.ledger.schema import card_lists
from billing.ledger.store import Ledger
from billing.lists import ListName, ListRow
from billing.lists_store import LOCAL
from billing.sheets import write_workbook
from billing.times import local_time
from billing.workbooks import require_within_limits

COLUMNS = ("card", "list", "group", "expires", "credit", "note")
_MOST_IN_WORKBOOK = 100_000


def own_rows(ledger: Ledger, name: ListName | None) -> Generator[ListRow, None, None]:
    """A fleet's rows are left out: an import would make them this ledger's own."""
    query = select(*(card_lists.c[field] for field in ListRow._fields)).filter_by(source=LOCAL)
    if name:
        query = query.filter_by(list=name.value)
    query = query.order_by(*card_lists.primary_key).execution_options(yield_per=1000)
    with ledger.database.read() as connection, connection.execute(query) as rows:
        yield from map(ListRow._make, rows)


def write_list_csv(file: TextIO, rows: Iterable[ListRow], zone: ZoneInfo) -> int:
    """Returns how many rows there were."""
    file.write("\ufeff")  # without the mark, Excel reads UTF-8 as the local code page
    writer = csv.DictWriter(file, COLUMNS)
    writer.writeheader()
    count = 0
    for row in rows:
        writer.writerow(_cells(row, zone, guard) | {"card": f"'{row.card}"})
        count += 1
    return count


def write_list_workbook(path: Path, rows: Iterator[ListRow], zone: ZoneInfo) -> int:
    """A workbook that would be too large to import is not left behind."""
    with atomic_binary(path) as file:
        fitting = islice(rows, _MOST_IN_WORKBOOK)
        count = write_workbook(file, COLUMNS, (_cells(row, zone, literal) for row in fitting))
        if next(rows, None):
            raise InputError(f"{path} would have over {count:,} rows; use CSV for it")
        file.flush()
        with Path(file.name).open("rb") as written:
            require_within_limits(path, written)
    return count


def _cells(row: ListRow, zone: ZoneInfo, text: Callable[[str], str]) -> dict[str, Any]:
    # With its offset, an expiry means the same in any zone, and a spreadsheet leaves it alone.
    expires = None if row.expires_ms is None else local_time(row.expires_ms, zone).isoformat(" ")
    return {
        "card": row.card,
        "list": row.list,
        "group": row.group_name and text(row.group_name),
        "expires": expires,
        "credit": row.credit and Decimal(row.credit),
        "note": row.note and text(row.note),
    }
