"""What a pile's entries tell of each card: the numbers that it goes by, and what it owes.

Both are asked while a driver waits, so they are kept in tables as the entries are written.
"""

import json
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection, select

from billing.adjustment import Remedy, late_item
from billing.card_ids import card_names
from billing.ledger.database import bare
from billing.ledger.schema import entries
from billing.money import format_money
from billing.session import Scheme, State

_NAME = "INSERT OR IGNORE INTO card_names (name, card) VALUES (?, ?)"
_OWED = "SELECT amount FROM card_owed WHERE card = ?"
_SESSION = "SELECT body FROM sessions WHERE id = ?"
_SET_OWED = "INSERT OR REPLACE INTO card_owed (card, amount) VALUES (?, ?)"
_CLEARING = (Remedy.COLLECT, Remedy.WRITE_OFF)


def name_card(connection: Connection, card: str, names: Iterable[str]) -> None:
    bare(connection).executemany(_NAME, [(name, card) for name in {card, *names}])


def follow(connection: Connection, kind: str, body: Mapping[str, Any]) -> None:
    """Bring both tables up to date with one more entry."""
    if names := _names(kind, body):
        name_card(connection, body["card"], names)
    if change := _owed_change(kind, body) - _owed_less(connection, kind, body):
        before = Decimal(connection.exec_driver_sql(_OWED, (body["card"],)).scalar() or 0)
        connection.exec_driver_sql(_SET_OWED, (body["card"], format_money(before + change)))


def rebuild(connection: Connection) -> None:
    """Follow the whole chain again, once its tail has been replaced."""
    connection.exec_driver_sql("DELETE FROM card_owed")
    for kind, body in connection.execute(select(entries.c.kind, entries.c.body)):
        follow(connection, kind, json.loads(body))


def _names(kind: str, body: Mapping[str, Any]) -> tuple[str, ...]:
    """A card that charges, or that the desk has changed, has proved to be genuine."""
    proven = (kind, body.get("state")) in (("session", State.CHARGING), ("movement", "done"))
    if not proven or body.get("scheme") == Scheme.ACCOUNT:
        return ()
    evidence = body.get("evidence", {})
    if "serial" in evidence:
        return card_names(body["card"], evidence["serial"])
    return card_names(evidence.get("uid", ""), body["card"])


def _owed_change(kind: str, body: Mapping[str, Any]) -> Decimal:
    """A session counts when it is settled, which happens once. `Ledger.owed` adds open ones."""
    if "billed_by" in body.get("evidence", ()):  # a platform's bill uses no credit here
        return Decimal(0)
    on_account = kind == "session" and body.get("scheme") == Scheme.ACCOUNT
    billed = on_account and body["state"] == State.SETTLED
    return Decimal(body.get("amount", 0) if billed or kind == "receivable" else 0)


def _owed_less(connection: Connection, kind: str, body: Mapping[str, Any]) -> Decimal:
    """What a desk has collected or written off, of what `_owed_change` has counted here."""
    done = kind in ("adjustment", "adjusted_elsewhere") and body["state"] == "done"
    less = Decimal(0)
    for share in body["shares"] if done and body["action"] in _CLEARING else ():
        if stored := connection.exec_driver_sql(_SESSION, (share["record"],)).scalar():
            late = share["item"] == late_item(share["record"])
            if late or json.loads(stored)["scheme"] == Scheme.ACCOUNT:
                less += Decimal(share["amount"])
    return less
