"""Everything that can be written to a ledger, inside one transaction."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Table, bindparam, delete, insert, select, text, update
from sqlalchemy.sql.elements import TextClause

from billing.errors import LedgerError
from billing.ledger.chain import GENESIS, entry_hash, to_json
from billing.ledger.schema import entries, events, memory, meters, sessions, tariffs
from billing.money import format_money
from billing.session import Session, State, may_follow
from billing.tariff import Tariff


class StaleSession(LedgerError):
    """Another writer has moved the session on, so this version of it cannot be stored."""


def _upsert(table: Table) -> TextClause:
    """Set `body` by primary key, in the spelling that SQLite and PostgreSQL share."""
    (key,) = table.primary_key
    return text(
        f"INSERT INTO {table.name} ({key.name}, body) VALUES (:key, :body)"
        f" ON CONFLICT ({key.name}) DO UPDATE SET body = excluded.body"
    )


_HEAD = (
    select(entries.c.seq, entries.c.hash)
    .where(entries.c.pile == bindparam("pile"))
    .order_by(entries.c.seq.desc())
    .limit(1)
)
_STATE = select(sessions.c.state).where(sessions.c.id == bindparam("key"))
_UPDATE_SESSION = update(sessions).where(sessions.c.id == bindparam("key"))
_DROP_METER = delete(meters).where(meters.c.session == bindparam("key"))
_ADD_ENTRY, _ADD_SESSION, _ADD_EVENT = insert(entries), insert(sessions), insert(events)
_SET_METER, _SET_MEMORY, _SET_TARIFF = _upsert(meters), _upsert(memory), _upsert(tariffs)
_RAISE_COUNTER = text(
    "INSERT INTO card_counters (card, counter) VALUES (:card, :counter) ON CONFLICT (card)"
    " DO UPDATE SET counter = excluded.counter WHERE excluded.counter > card_counters.counter"
)


class Transaction:
    def __init__(self, connection: Connection, pile: str) -> None:
        self.connection = connection
        self._pile = pile
        self._head: tuple[int, str] | None = None

    def append(self, kind: str, body: Mapping[str, Any], at_ms: int) -> int:
        """Add an entry to this pile's chain, and return its number."""
        return self._append(kind, to_json(body), at_ms)

    def save_session(self, session: Session, at_ms: int) -> None:
        """Append the whole session as an entry, and make that its current row."""
        run = self.connection.execute
        stored = run(_STATE, {"key": session.id}).scalar()
        if stored is not None and not may_follow(State(stored), session.state):
            raise StaleSession(f"session {session.id} is already {stored} in the ledger")
        body = to_json(session.to_dict())
        seq = self._append("session", body, at_ms)
        row = {"last_seq": seq, "state": session.state.value, "is_open": session.is_open}
        if stored is None:
            fixed = {"id": session.id, "pile": self._pile, "card": session.card}
            start = {"first_seq": seq, "started_ms": session.started_ms}
            run(_ADD_SESSION, {**fixed, **start, **row, "body": body})
        else:
            run(_UPDATE_SESSION, {"key": session.id, **row, "body": body})
        if stored in (State.CHARGING, State.STOPPING):
            run(_DROP_METER, {"key": session.id})

    def save_reading(self, session: Session) -> None:
        """Keep a running session's usage, in place of its previous reading."""
        assert session.usage is not None
        body = {"usage": session.usage.to_dict(), "amount": format_money(session.amount)}
        self.connection.execute(_SET_METER, {"key": session.id, "body": to_json(body)})

    def save_tariff(self, tariff: Tariff, at_ms: int) -> None:
        """Keep a tariff for good, unless it is known."""
        known = select(tariffs.c.digest).where(tariffs.c.digest == tariff.digest)
        if self.connection.scalar(known) is None:
            document = tariff.to_dict()
            self.connection.execute(_SET_TARIFF, {"key": tariff.digest, "body": to_json(document)})
            self.append("tariff", {"digest": tariff.digest, "tariff": document}, at_ms)

    def raise_counter(self, card: str, counter: int) -> None:
        self.connection.execute(_RAISE_COUNTER, {"card": card, "counter": counter})

    def add_event(self, event: Mapping[str, Any]) -> int:
        result = self.connection.execute(_ADD_EVENT, {"body": to_json(event)})
        assert result.inserted_primary_key is not None
        return int(result.inserted_primary_key[0])

    def drop_events(self, up_to_seq: int) -> None:
        self.connection.execute(delete(events).where(events.c.seq <= up_to_seq))

    def remember(self, key: str, value: object) -> None:
        self.connection.execute(_SET_MEMORY, {"key": key, "body": to_json(value)})

    def _append(self, kind: str, body: str, at_ms: int) -> int:
        if self._head is None:
            head = self.connection.execute(_HEAD, {"pile": self._pile}).first()
            self._head = (head.seq, head.hash) if head else (0, GENESIS)
        seq = self._head[0] + 1
        digest = entry_hash(self._head[1], self._pile, seq, at_ms, kind, body)
        entry = {"pile": self._pile, "seq": seq, "at_ms": at_ms, "kind": kind, "body": body}
        self.connection.execute(_ADD_ENTRY, {**entry, "hash": digest})
        self._head = (seq, digest)
        return seq
