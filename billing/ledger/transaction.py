"""Everything that can be written to a ledger, inside one transaction.

Only a pile writes, so this is SQLite's own SQL: a driver waits for these statements, and plain
text spares the first tap their compilation and every tap their processing.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from sqlalchemy import Connection, insert, select, text

from billing.errors import LedgerError
from billing.ledger import cards
from billing.ledger.chain import GENESIS, entry_hash, to_json
from billing.ledger.database import bare
from billing.ledger.schema import entries
from billing.money import format_money
from billing.session import Session, State, may_follow
from billing.tariff import Tariff

CENTRE = "(centre)"  # the chain of what an operator does there; no pile can have this id

_HEAD = "SELECT seq, hash FROM entries WHERE pile = ? ORDER BY seq DESC LIMIT 1"
_STATE = "SELECT state FROM sessions WHERE id = ?"
_ADD_ENTRY = "INSERT INTO entries (pile, seq, at_ms, kind, body, hash) VALUES (?, ?, ?, ?, ?, ?)"
_ADD_SESSION = (
    "INSERT INTO sessions (last_seq, state, is_open, body, id, pile, card, first_seq, started_ms)"
    " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
)
_UPDATE_SESSION = "UPDATE sessions SET last_seq = ?, state = ?, is_open = ?, body = ? WHERE id = ?"
_SET = (
    "INSERT INTO {0} ({1}, body) VALUES (?, ?) ON CONFLICT ({1}) DO UPDATE SET body = excluded.body"
)
_SET_METER, _SET_MEMORY = _SET.format("meters", "session"), _SET.format("memory", "key")
_RAISE_COUNTER = (
    "INSERT INTO card_counters (card, counter) VALUES (?, ?) ON CONFLICT (card)"
    " DO UPDATE SET counter = excluded.counter WHERE excluded.counter > card_counters.counter"
)


class StaleSession(LedgerError):
    """Another writer has moved the session on, so this version of it cannot be stored."""


class Transaction:
    def __init__(self, connection: Connection, pile: str) -> None:
        self.connection = connection
        self._run = bare(connection).execute
        self._pile = pile
        self._head: tuple[int, str] | None = None

    def append(self, kind: str, body: Mapping[str, Any], at_ms: int) -> int:
        """Add an entry to this pile's chain, and return its number."""
        cards.follow(self.connection, kind, body)
        return self._append(kind, to_json(body), at_ms)

    def save_session(self, session: Session, at_ms: int) -> None:
        """Append the whole session as an entry, and make that its current row."""
        (stored,) = self._run(_STATE, (session.id,)).fetchone() or (None,)
        if stored is not None and not may_follow(State(stored), session.state):
            raise StaleSession(f"session {session.id} is already {stored} in the ledger")
        document = session.to_dict()
        cards.follow(self.connection, "session", document)
        body = to_json(document)
        seq = self._append("session", body, at_ms)
        row = (seq, session.state.value, session.is_open, body, session.id)
        if stored is None:
            self._run(_ADD_SESSION, (*row, self._pile, session.card, seq, session.started_ms))
        else:
            self._run(_UPDATE_SESSION, row)
        if stored in (State.CHARGING, State.STOPPING):
            self._run("DELETE FROM meters WHERE session = ?", (session.id,))

    def save_reading(self, session: Session) -> None:
        """Keep a running session's usage, in place of its previous reading."""
        assert session.usage is not None
        body = {"usage": session.usage.to_dict(), "amount": format_money(session.amount)}
        self._run(_SET_METER, (session.id, to_json(body)))

    def save_tariff(self, tariff: Tariff, at_ms: int) -> None:
        """Keep a tariff for good, unless it is known."""
        if not self._run("SELECT 1 FROM tariffs WHERE digest = ?", (tariff.digest,)).fetchone():
            document = tariff.to_dict()
            row = (tariff.digest, to_json(document))
            self._run("INSERT INTO tariffs (digest, body) VALUES (?, ?)", row)
            self.append("tariff", {"digest": tariff.digest, "tariff": document}, at_ms)

    def raise_counter(self, card: str, counter: int) -> None:
        self._run(_RAISE_COUNTER, (card, counter))

    def name_card(self, card: str, names: Iterable[str]) -> None:
        """Keep the numbers of a genuine card that holds money. Its sessions hold `card`."""
        cards.name_card(self.connection, card, names)

    def add_event(self, event: Mapping[str, Any]) -> int:
        seq = self._run("INSERT INTO events (body) VALUES (?)", (to_json(event),)).lastrowid
        assert seq is not None
        return seq

    def drop_events(self, up_to_seq: int) -> None:
        self._run("DELETE FROM events WHERE seq <= ?", (up_to_seq,))

    def remember(self, key: str, value: object) -> None:
        self._run(_SET_MEMORY, (key, to_json(value)))

    def _append(self, kind: str, body: str, at_ms: int) -> int:
        if self._head is None:
            self._head = self._run(_HEAD, (self._pile,)).fetchone() or (0, GENESIS)
        fields = (self._pile, self._head[0] + 1, at_ms, kind, body)
        digest = entry_hash(self._head[1], *fields)
        self._run(_ADD_ENTRY, (*fields, digest))
        self._head = (self._head[0] + 1, digest)
        return self._head[0]


def append_local(
    connection: Connection, pile: str, kind: str, body: Mapping[str, Any], at_ms: int
) -> int:
    """Inside `Database.write`: add to the pile's chain, or at the centre to the centre's own."""
    if connection.dialect.name == "sqlite":
        return Transaction(connection, pile).append(kind, body, at_ms)
    connection.execute(text("SELECT FROM fleet FOR UPDATE"))  # two operators take turns
    own = select(entries.c.seq, entries.c.hash).filter_by(pile=CENTRE)
    head = connection.execute(own.order_by(entries.c.seq.desc()).limit(1)).first()
    seq, previous = head or (0, GENESIS)
    fields = (CENTRE, int(seq) + 1, at_ms, kind, to_json(body))
    connection.execute(insert(entries).values((*fields, entry_hash(previous, *fields))))
    return fields[1]
