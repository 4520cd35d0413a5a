"""The queue of transaction messages, which is a cursor into the ledger's entries.

The cursor moves past an entry only once its message is answered, and is stored before the next
message goes out. So after a kill one message at most is sent again, with the same payload.
Meter samples are no entries: they wait in rows of their own, each behind the entry that was the
newest when it was taken. Nor does the cursor wait for a transaction that is set aside: its entries
are copied into a row of their own, in the write that moves the cursor past them.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple

from sqlalchemy import bindparam, func, select

from billing.ledger.schema import entries, sessions
from billing.ledger.store import SESSIONS, Ledger, read_sessions
from billing.session import ZERO, Session
from chargecard.ocpp import messages
from chargecard.ocpp.messages import Kind, Payload, Started
from chargecard.ocpp.rows import Rows

STORED = "ocpp.outbox"
MAX_SAMPLES = 20_000
MAX_ASIDE = 100  # transactions
_BATCH = 100
_KEPT_CLOSED = 64  # transactions whose number a late stop may still need

_OWN = entries.c.pile == bindparam("pile")
_HEAD = select(func.max(entries.c.seq)).where(_OWN)
_REPORTED = (
    select(entries.c.seq, entries.c.at_ms, entries.c.kind, entries.c.body)
    .where(_OWN, entries.c.seq > bindparam("after"), entries.c.seq <= bindparam("until"))
    .where(entries.c.body.contains('"reported_as":'))
    .order_by(entries.c.seq)
    .limit(bindparam("most"))
)
# Spelled so that SQLite uses its index of the entries that are no sessions.
_RECOVERED = "SELECT seq, body FROM entries WHERE kind != 'session' AND kind = 'recovered'"


class Sample(NamedTuple):
    session: str
    connector: int
    at_ms: int
    wh: int
    context: str


class _Entry(NamedTuple):
    seq: int
    at_ms: int
    kind: str
    body: Payload

    @property
    def session(self) -> str:
        return str(self.body.get("session" if self.kind == "receivable" else "id"))


@dataclass(frozen=True, slots=True)
class Message:
    kind: Kind
    action: str
    payload: Payload
    entry: _Entry | None = None  # none for a sample
    session: Session | None = None  # of a start or a stop
    is_aside: bool = False


class Outbox:
    """For one thread, but for `backlog`, `aside` and `unreported`. May raise `LedgerError`."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._samples, self._aside_rows = Rows(ledger, "sample"), Rows(ledger, "aside")
        rows = sorted(self._aside_rows.first(MAX_ASIDE), key=lambda row: row[1][0][1])
        self._aside = {key: [(Kind[k], _Entry(*e)) for k, *e in held] for key, held in rows}
        with ledger.database.read() as connection:
            self._head: int = connection.scalar(_HEAD, {"pile": ledger.pile}) or 0
            self._sample_count = self._samples.count(connection)
            recoveries = connection.exec_driver_sql(f"{_RECOVERED} ORDER BY seq").all()
        stored = ledger.recall(STORED)
        self.is_new = stored is None
        stored = stored or {"cursor": self._head, "head": self._head}
        self._cursor: int = stored["cursor"]
        for seq, body in recoveries:
            if seq > stored["head"]:
                self._cursor = _after_recovery(self._cursor, json.loads(body))
        self._stopped: dict[str, bool] = stored.get("stopped", {})
        self._started = {key: Started(*each) for key, *each in stored.get("started", ())}
        # How far the entries have been counted, what `_stopped` will be there, and the count.
        self._counted, self._stopped_ahead, self._waiting = self._cursor, dict(self._stopped), 0
        first = self._samples.first(1)
        self._first_sample = int(first[0][0]) if first else 0  # their keys have no gaps
        self._next: Message | None = None
        self._unsaved: set[str] | None = None  # if there is news: which sessions' rows it changes

    @property
    def backlog(self) -> int:
        return self._waiting + self._sample_count + sum(map(len, list(self._aside.values())))

    @property
    def aside(self) -> list[str]:
        """The sessions whose messages are set aside, oldest first."""
        return list(self._aside)

    @property
    def is_counted(self) -> bool:
        return self._counted >= self._head

    def stored(self) -> dict[str, Any]:
        started = [[key, *each] for key, each in self._started.items()]
        place = {"cursor": self._cursor, "head": self._head}
        return place | {"stopped": dict(self._stopped), "started": started}

    def number_of(self, session_id: str) -> int | None:
        started = self._started.get(session_id)
        return started.id if started else None

    def unreported(self, card: str) -> Decimal:
        waits = (sessions.c.last_seq > self._cursor) | sessions.c.id.in_(self.aside)
        query = SESSIONS.where(sessions.c.card == card, waits)
        with self._ledger.database.read() as connection:
            unsent = read_sessions(self._ledger.database, connection.execute(query))
            offline = (s for s in unsent if s.evidence.get("authorized_by") == "offline_rule")
            return sum((each.amount for each in offline if each.billed_by_platform), ZERO)

    def count(self) -> None:
        """Take in one batch of new entries."""
        with self._ledger.database.read() as connection:
            self._head = connection.scalar(_HEAD, {"pile": self._ledger.pile}) or 0
        if not self.is_counted:
            batch = list(self._entries(self._counted, self._head, _BATCH))
            for entry in batch:
                self._waiting += bool(_follow(entry, self._stopped_ahead))
            self._counted = batch[-1].seq if len(batch) == _BATCH else self._head
        if not self._waiting:
            self._cursor = self._counted

    def add(self, sample: Sample) -> None:
        """`count` must have run before the sample's session was seen running."""
        if self._sample_count < MAX_SAMPLES:
            key = f"{self._first_sample + self._sample_count:012}"
            with self._ledger.database.write() as connection:
                self._samples.put(connection, {key: [self._head, *sample]})
            self._sample_count += 1

    def peek(self) -> Message | None:
        """The oldest message that is not set aside. It stays the same until `done`."""
        self._save()
        while self._next is None:
            due = self._next_entry()
            before = due[1].seq if due else self._counted + 1
            if self._sample_count and (row := self._samples.first(1)[0][1])[0] < before:
                session, connector, at_ms, wh, context = row[1:]
                number = self.number_of(session)
                payload = messages.meter_values(connector, at_ms, wh, context, number)
                self._next = Message(Kind.SAMPLE, "MeterValues", payload)
            elif due is None:
                break
            elif due[1].session in self._aside:  # it must not pass its own start or stop
                self._put_aside(*due)
            else:
                self._next = self._message(*due)
        return self._next

    def peek_aside(self, session_id: str) -> Message | None:
        self._save()
        held = self._aside.get(session_id)
        return replace(self._message(*held[0]), is_aside=True) if held else None

    def set_aside(self, message: Message) -> bool:
        """For `peek`'s message. Returns False if it holds up no other, or there is no room."""
        assert message.entry is not None
        key, stopped = message.entry.session, dict(self._stopped)
        ahead = self._entries(self._cursor, self._counted, _BATCH)
        own = sum(bool(_follow(each, stopped)) for each in ahead if each.session == key)
        if own >= self._waiting or len(self._aside) >= MAX_ASIDE:
            return False
        self._put_aside(message.kind, message.entry)
        return True

    def done(self, message: Message, number: int = 0) -> None:
        """It is answered or given up. `number` is a start's transaction id."""
        entry = message.entry
        if entry is None:
            self._first_sample += 1
            self._sample_count -= 1
            self._next = None
        elif not message.is_aside:
            self._pass(entry)
        elif rest := self._aside[entry.session][1:]:
            self._aside[entry.session] = rest
        else:
            del self._aside[entry.session]
        if entry and message.kind is Kind.START:
            self._started[entry.session] = Started(number, entry.at_ms)
        closed = [key for key in self._started if not (key in self._stopped or key in self._aside)]
        for key in closed[:-_KEPT_CLOSED]:
            del self._started[key]
        self._unsaved = {entry.session} if entry and message.is_aside else set()
        self._save()

    def _put_aside(self, kind: Kind, entry: _Entry) -> None:
        self._aside.setdefault(entry.session, []).append((kind, entry))
        self._pass(entry)
        self._unsaved = {entry.session}
        self._save()

    def _pass(self, entry: _Entry) -> None:
        _follow(entry, self._stopped)
        self._cursor, self._next = entry.seq, None
        self._waiting -= 1

    def _save(self) -> None:
        if self._unsaved is None:
            return
        with self._ledger.write() as transaction:
            transaction.remember(STORED, self.stored())
            self._samples.remove(transaction.connection, [f"{self._first_sample - 1:012}"])
            for key in self._unsaved:
                if held := [[kind.name, *entry] for kind, entry in self._aside.get(key, ())]:
                    self._aside_rows.put(transaction.connection, {key: held})
                else:
                    self._aside_rows.remove(transaction.connection, [key])
        self._unsaved = None

    def _next_entry(self) -> tuple[Kind, _Entry] | None:
        while self._waiting:
            for entry in self._entries(self._cursor, self._counted, most=8):
                if kind := _follow(entry, dict(self._stopped)):
                    return kind, entry
                self._cursor = entry.seq
        return None

    def _message(self, kind: Kind, entry: _Entry) -> Message:
        number = self.number_of(entry.session)
        if kind is Kind.LATE_ENERGY:
            return Message(kind, "DataTransfer", messages.late_energy(entry.body, number), entry)
        session = Session.from_dict(entry.body)
        if kind is Kind.START:
            payload = messages.start(session, entry.at_ms)
            return Message(kind, "StartTransaction", payload, entry, session)
        if kind is Kind.STOP:
            payload = messages.stop(session, self._started[session.id])
            return Message(kind, "StopTransaction", payload, entry, session)
        return Message(kind, "DataTransfer", messages.payment(session, number), entry)

    def _entries(self, after: int, until: int, most: int) -> Iterator[_Entry]:
        values = {"pile": self._ledger.pile, "after": after, "until": until, "most": most}
        with self._ledger.database.read() as connection:
            rows = connection.execute(_REPORTED, values).all()
        return (_Entry(seq, at_ms, kind, json.loads(body)) for seq, at_ms, kind, body in rows)


def _follow(entry: _Entry, stopped: dict[str, bool]) -> Kind | None:
    known = entry.kind in ("session", "receivable")
    return messages.follow(entry.kind, entry.body, stopped) if known else None


def _after_recovery(cursor: int, counts: Payload) -> int:
    """What a recovery fetched from the fleet is history: sent again, it could be billed twice."""
    return int(max(cursor, counts["common"]) + counts["fetched"]) if counts["fetched"] else cursor
