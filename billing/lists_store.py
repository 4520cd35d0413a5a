"""Reading and changing the card lists in a ledger. Rows that came from a fleet are left alone."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, select, text

from billing.card_ids import ENDING_DIGITS
from billing.ledger.endings import cards_seen
from billing.ledger.names import all_names, cards_named
from billing.ledger.schema import card_lists
from billing.ledger.store import Ledger
from billing.ledger.transaction import append_local
from billing.lists import ListName, ListRow

LOCAL = "local"
COLUMNS = ", ".join(ListRow._fields)
ON_CONFLICT = (
    "ON CONFLICT (card, list, source) DO UPDATE SET group_name = excluded.group_name,"
    " expires_ms = excluded.expires_ms, note = excluded.note, credit = excluded.credit"
)

_PUT = text(
    f"INSERT INTO card_lists ({COLUMNS})"
    f" VALUES ({', '.join(f':{name}' for name in ListRow._fields)}) {ON_CONFLICT}"
)
_ROWS = select(*(card_lists.c[name] for name in ListRow._fields), card_lists.c.source).order_by(
    *card_lists.primary_key
)


class StoredRow(NamedTuple):
    row: ListRow
    source: str


def put_rows(connection: Connection, rows: Sequence[ListRow]) -> None:
    """Add rows, each in place of any that the card has on the same list."""
    connection.execute(_PUT, [row._asdict() for row in rows])


def add_card(ledger: Ledger, row: ListRow) -> None:
    with ledger.database.write() as connection:
        put_rows(connection, [row])
        record_change(ledger, connection, "add", rows=[recorded(row)])


def record_change(ledger: Ledger, connection: Connection, action: str, **facts: object) -> None:
    """Put a change in the chain, in the transaction that makes it."""
    now_ms = time.time_ns() // 1_000_000
    append_local(connection, ledger.pile, "list_change", {"action": action, **facts}, now_ms)


def recorded(row: ListRow) -> dict[str, object]:
    """Without its note: that may name a person, and an entry can never be erased."""
    values = row._replace(note=None)._asdict()
    return {name: value for name, value in values.items() if value is not None}


def remove_card(ledger: Ledger, card: str, name: ListName) -> bool:
    """Whether the card had a local row on the list, under any of its numbers.

    Where the number means several cards, a row that is about just one of them stays: a lost card
    must not be unblocked with its replacement.
    """
    names = set.intersection(*(set(each.names) for each in cards_named(ledger, card)))
    rows = (
        card_lists.c.card.in_(names),
        card_lists.c.list == name.value,
        card_lists.c.source == LOCAL,
    )
    with ledger.database.write() as connection:
        if removed := sorted(connection.scalars(select(card_lists.c.card).where(*rows))):
            connection.execute(delete(card_lists).where(*rows))
            record_change(ledger, connection, "remove", list=name.value, cards=removed)
    return bool(removed)


def find_rows(
    ledger: Ledger, limit: int, *, card: str | None = None, **wanted: str | None
) -> list[StoredRow]:
    """The first rows, by card, whose columns have the wanted values. None matches any."""
    query = _ROWS.filter_by(**{name: value for name, value in wanted.items() if value is not None})
    if card is not None and len(card) == ENDING_DIGITS:
        names = [name for each in cards_seen(ledger, card) for name in all_names(ledger, each)]
        query = query.where(card_lists.c.card.in_(names) | card_lists.c.card.endswith(card))
    elif card is not None:
        query = query.where(card_lists.c.card.in_(all_names(ledger, card)))
    with ledger.database.read() as connection:
        found = connection.execute(query.limit(limit))
        return [StoredRow(ListRow(*row[:-1]), row.source) for row in found]


def count_rows(ledger: Ledger) -> dict[str, int]:
    counts = select(*(func.count().filter(card_lists.c.list == name.value) for name in ListName))
    with ledger.database.read() as connection:
        return dict(zip(ListName, connection.execute(counts).one(), strict=True))
