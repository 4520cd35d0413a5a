"""An open ledger, and the queries that a pile makes of it."""

import json
import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

from sqlalchemy import Row, Text, bindparam, func, select, text, true, tuple_

from billing.errors import InputError, LedgerError
from billing.ledger.database import Database, Query, parse_url
from billing.ledger.migrate import prepare
from billing.ledger.records import UNREADABLE, checked_session, parse_body
from billing.ledger.schema import (
    card_counters,
    card_lists,
    card_names,
    card_owed,
    debts,
    entries,
    events,
    memory,
    meters,
    running_locks,
    sessions,
    set_aside,
    tariffs,
)
from billing.ledger.transaction import Transaction
from billing.lists import Listing as Listing
from billing.session import ZERO, Scheme, Session, State
from billing.tariff import Tariff, parse_tariff

log = logging.getLogger(__name__)

# A condition on `entries`, for whatever counts money from them.
NOT_SET_ASIDE = ~(
    select(set_aside.c.seq)
    .where(set_aside.c.pile == entries.c.pile, set_aside.c.seq == entries.c.seq)
    .exists()
)

# Rows for `read_session`. Add conditions and an order to it.
SESSIONS = select(
    sessions.c.body, meters.c.body.label("meter"), sessions.c.first_seq, sessions.c.pile
).outerjoin(meters, meters.c.session == sessions.c.id)

_KEY = bindparam("key", type_=Text)
_STILL_OPEN = SESSIONS.where(sessions.c.is_open == true())
_OPEN = Query(_STILL_OPEN)
_OPEN_BY_CARD = Query(_STILL_OPEN.where(sessions.c.card == _KEY).order_by(sessions.c.first_seq))
_BY_ID = Query(SESSIONS.where(sessions.c.id == _KEY))
_ANY = Query(select(sessions.c.card).where(sessions.c.card == _KEY).limit(1))
_LISTED = Query(select(card_lists).where(card_lists.c.card == _KEY))
_NAMED = Query(select(card_names.c.card).where(card_names.c.name == _KEY))
_OWED = Query(select(card_owed.c.amount).where(card_owed.c.card == _KEY))
# Spelled out, since SQLite uses a partial index only for the index's own words.
_UNLIMITED = "SELECT 1 FROM card_lists WHERE list = 'allowed' AND credit IS NULL AND expires_ms"
_ANY_UNLIMITED = text(f"{_UNLIMITED} IS NULL UNION ALL {_UNLIMITED} > :at_ms LIMIT 1")
_DEBTS = Query(select(debts.c.body).where(debts.c.card == _KEY))
_RUNNING_LOCK = Query(select(running_locks.c.body).where(running_locks.c.card == _KEY))
_COUNTER = Query(select(card_counters.c.counter).where(card_counters.c.card == _KEY))
_RECALL = Query(select(memory.c.body).where(memory.c.key == _KEY))
_TARIFF = Query(select(tariffs.c.body).where(tariffs.c.digest == _KEY))
_LAST_EVENT = Query(select(func.max(events.c.seq).label("seq")))
_EVENTS = Query(
    select(events)
    .where(events.c.seq > bindparam("after"))
    .order_by(events.c.seq)
    .limit(bindparam("most"))
)


@dataclass(frozen=True, slots=True)
class Page:
    sessions: list[Session]
    next: str | None  # pass it as `before` for the following page


def read_session(row: Row[*tuple[Any, ...]]) -> Session:
    """The session in a row of `SESSIONS`, with its latest reading if it is running."""
    try:
        return Session.from_dict(json.loads(row.body) | json.loads(row.meter or "{}"))
    except (ValueError, TypeError, KeyError, ArithmeticError) as error:
        raise LedgerError(
            f"the ledger is damaged at the session of entry {row.first_seq}; run ledger verify"
        ) from error


def read_sessions(database: Database, rows: Iterable[Row[*tuple[Any, ...]]]) -> Iterator[Session]:
    """As `read_session`. At the centre, one pile's malformed session must stop no report."""
    if database.path:
        yield from map(read_session, rows)
        return
    for row in rows:
        try:
            session = checked_session(parse_body(row.body))
        except UNREADABLE:
            message = "pile %s: the session of entry %s is malformed, and is left out"
            log.warning(message, row.pile, row.first_seq)
        else:
            yield session


class Ledger:
    """Safe to use from several threads. Every failure of the database is a `LedgerError`."""

    def __init__(self, database: Database, pile: str) -> None:
        self.database = database
        self.pile = pile

    @classmethod
    def open(cls, url: str, pile: str, *, create: bool = True) -> Self:
        """Open the ledger, creating or upgrading it first. `pile` owns what is written."""
        database = Database(parse_url(url))
        try:
            prepare(database, create=create)
        except BaseException:
            database.close()
            raise
        return cls(database, pile)

    def close(self) -> None:
        self.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def write(self) -> Iterator[Transaction]:
        if self.database.path is None:  # an entry made here would fork some pile's chain
            raise InputError(
                f"ledger {self.database.name} is a fleet's, and takes entries only by sync;"
                " use a ledger like sqlite:///ledger.db"
            )
        with self.database.write() as connection:
            yield Transaction(connection, self.pile)

    def session(self, session_id: str) -> Session | None:
        return next(read_sessions(self.database, self._rows(_BY_ID, key=session_id)), None)

    def open_sessions(self, card: str | None = None) -> list[Session]:
        """The sessions that are neither settled nor void. One card's come oldest first."""
        rows = self._rows(_OPEN) if card is None else self._rows(_OPEN_BY_CARD, key=card)
        return list(read_sessions(self.database, rows))

    def sessions(
        self,
        limit: int = 50,
        before: str | None = None,
        *,
        card: str | Collection[str] | None = None,
        state: State | None = None,
    ) -> Page:
        """One page of sessions, newest first. On a pile the order does not depend on the clock."""
        order = [sessions.c.first_seq, sessions.c.pile]
        if self.database.path is None:  # only time puts several piles' sessions in order
            order.insert(0, sessions.c.started_ms)
        query = SESSIONS.order_by(*(column.desc() for column in order)).limit(limit + 1)
        if before is not None:
            seq, _, pile = before.partition(".")
            if not (seq.isascii() and seq.isdigit() and len(seq) < 19 and pile):
                raise InputError("before: pass the `next` value of the previous page")
            bound: list[object] = [int(seq), pile]
            if self.database.path is None:
                start = select(sessions.c.started_ms).filter_by(first_seq=int(seq), pile=pile)
                bound.insert(0, start.correlate(None).scalar_subquery())
            query = query.where(tuple_(*order) < tuple_(*bound))
        if card is not None:
            # Most cards have sessions under one number, and then the index gives the order too.
            used = [card] if isinstance(card, str) else [n for n in card if self._rows(_ANY, key=n)]
            query = query.where(sessions.c.card.in_(used))
        if state is not None:
            query = query.where(sessions.c.state == state.value)
            if state not in (State.SETTLED, State.VOID):  # few of many: start from their index
                still_open = select(sessions.c.id).where(sessions.c.is_open == true())
                query = query.where(sessions.c.id.in_(still_open.correlate(None)))
        with self.database.read() as connection:
            rows = list(connection.execute(query))
        last = rows[limit - 1] if len(rows) > limit else None
        cursor = f"{last.first_seq}.{last.pile}" if last else None
        return Page(list(read_sessions(self.database, rows[:limit])), cursor)

    def events(self, after: int, limit: int) -> list[dict[str, Any]]:
        rows = self._rows(_EVENTS, after=after, most=limit)
        return [{"seq": row.seq, **json.loads(row.body)} for row in rows]

    def last_event(self) -> int:
        return int(self._rows(_LAST_EVENT)[0].seq or 0)

    def tariff(self, digest: str) -> Tariff:
        rows = self._rows(_TARIFF, key=digest)
        if not rows:
            raise LedgerError(f"the ledger is damaged: tariff {digest} is missing")
        return parse_tariff(json.loads(rows[0].body))

    def listed(self, card: str) -> list[Listing]:
        """The card's rows on the lists, expired ones too."""
        return [
            Listing(row.list, row.group_name, row.expires_ms, row.credit and Decimal(row.credit))
            for row in self._rows(_LISTED, key=card)
        ]

    def gives_unlimited_credit(self, at_ms: int) -> bool:
        """Whether some row of the allowed list holds at that time, and has no `credit`."""
        with self.database.read() as connection:
            return bool(connection.scalar(_ANY_UNLIMITED, {"at_ms": at_ms}))

    def holds_money(self, uid: str) -> bool:
        """Whether the UID is known to be a purse's or a stored-value card's."""
        return bool(self._rows(_NAMED, key=uid))

    def owed(self, card: str) -> Decimal:
        """All that the card owes on credit at this pile, with a running session's bill so far."""
        with self.database.read(snapshot=True) as connection:
            closed = next((Decimal(row.amount) for row in _OWED.rows(connection, key=card)), ZERO)
            unfinished = read_sessions(self.database, _OPEN_BY_CARD.rows(connection, key=card))
            ours = (
                s for s in unfinished if s.scheme is Scheme.ACCOUNT and not s.billed_by_platform
            )
            return sum((s.amount for s in ours), closed)

    def debts(self, card: str) -> list[Session]:
        """What the card is known to owe at other piles."""
        return [Session.from_dict(json.loads(row.body)) for row in self._rows(_DEBTS, key=card)]

    def running_lock(self, card: str) -> Session | None:
        """Another pile's session that was charging the card when both last synced."""
        rows = self._rows(_RUNNING_LOCK, key=card)
        return Session.from_dict(json.loads(rows[0].body)) if rows else None

    def counter(self, card: str) -> int:
        """The highest record counter that this ledger knows of a stored-value card."""
        return next((int(row.counter) for row in self._rows(_COUNTER, key=card)), 0)

    def recall(self, key: str) -> Any:
        """What `Transaction.remember` kept under `key`, or None."""
        return next((json.loads(row.body) for row in self._rows(_RECALL, key=key)), None)

    def _rows(self, query: Query, **values: object) -> list[Any]:
        with self.database.read() as connection:
            return query.rows(connection, **values)
