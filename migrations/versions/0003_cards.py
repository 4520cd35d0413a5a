"""Credit on the lists, the numbers that each card goes by, and what each card owes."""

import unicodedata
from collections import defaultdict
from decimal import Decimal
from pathlib import Path

from alembic import op
from sqlalchemy import Column, Connection, Text, text

revision = "0003"
down_revision = "0002"

# A damaged body must not stop the upgrade: `ledger verify` is there to report it.
_SESSIONS = "(SELECT card, is_open, body FROM sessions WHERE json_valid(body))"
_MOVEMENTS = "(SELECT body FROM entries WHERE kind = 'movement' AND json_valid(body))"
_KNOWN = f"""
    SELECT card, json_extract(body, '$.evidence.serial'),
        json_extract(body, '$.scheme') != 'stored_value'
    FROM {_SESSIONS}
    WHERE json_extract(body, '$.scheme') != 'account' AND json_extract(body, '$.confirmed')
    UNION
    SELECT json_extract(body, '$.card'), json_extract(body, '$.evidence.serial'),
        json_extract(body, '$.evidence.counter') IS NULL
    FROM {_MOVEMENTS} WHERE json_extract(body, '$.state') = 'done'
    UNION
    SELECT card, NULL, false FROM card_counters
"""
# Only events have kept a purse's UID. One of 4 bytes that begins with 08 is random.
_PURSE_UIDS = """
    INSERT OR IGNORE INTO card_names (name, card)
    SELECT uid, card FROM (
        SELECT json_extract(body, '$.uid') AS uid, json_extract(body, '$.card') AS card
        FROM events WHERE json_valid(body) AND json_extract(body, '$.type') = 'card_presented'
    )
    WHERE card IN (SELECT card FROM card_names) AND trim(uid, '0') != '' AND uid NOT LIKE '08______'
"""
_BILLED = f"""
    SELECT card, json_extract(body, '$.amount') AS amount, count(*) FROM {_SESSIONS}
    WHERE json_extract(body, '$.scheme') = 'account' AND NOT is_open AND amount IS NOT NULL
    GROUP BY card, amount
"""


def upgrade() -> None:
    op.add_column("card_lists", Column("credit", Text))
    op.create_index(
        "card_lists_unlimited",
        "card_lists",
        ["expires_ms"],
        sqlite_where=text("list = 'allowed' AND credit IS NULL"),
        postgresql_where=text("list = 'allowed' AND credit IS NULL"),
    )
    op.create_table(
        "card_names",
        Column("name", Text, primary_key=True),
        Column("card", Text, primary_key=True),
        sqlite_with_rowid=False,
    )
    op.create_index("card_names_by_card", "card_names", ["card"])
    op.create_table(
        "card_owed",
        Column("card", Text, primary_key=True),
        Column("amount", Text, nullable=False),
        sqlite_with_rowid=False,
    )
    connection = op.get_bind()
    _fold_groups(connection)
    if connection.dialect.name == "postgresql":
        script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
        connection.exec_driver_sql(script, execution_options={"no_parameters": True})
    else:
        _fill_names(connection)
        _fill_owed(connection)


def _fold_groups(connection: Connection) -> None:
    """From now on a group's full-width letters are stored as plain ones, and it must stay whole."""
    groups = text("SELECT DISTINCT group_name FROM card_lists WHERE group_name IS NOT NULL")
    rename = text("UPDATE card_lists SET group_name = :new WHERE group_name = :old")
    for old in connection.scalars(groups).all():
        if (new := unicodedata.normalize("NFKC", old)) != old:
            connection.execute(rename, {"old": old, "new": new})


def _fill_names(connection: Connection) -> None:
    run = connection.exec_driver_sql
    names = {
        (name, card)
        for card, serial, is_purse in run(_KNOWN)
        for name in (card, card[-16:] if is_purse else serial)
        if name
    }
    if names:
        run("INSERT INTO card_names (name, card) VALUES (?, ?)", sorted(names))
        run(_PURSE_UIDS)


def _fill_owed(connection: Connection) -> None:
    owed: dict[str, Decimal] = defaultdict(Decimal)
    for card, amount, count in connection.exec_driver_sql(_BILLED):
        owed[card] += Decimal(amount) * count
    if rows := [(card, str(amount)) for card, amount in owed.items()]:
        connection.exec_driver_sql("INSERT INTO card_owed (card, amount) VALUES (?, ?)", rows)
