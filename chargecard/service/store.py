"""The service's only way to the ledger, and its memory of the sessions in progress.

There are two ways to write. `commit` is for intents and for `charging`: it is durable or it
raises, and then nothing has changed. `record` is for what has already happened, such as a stop:
it holds in memory at once, and reaches the ledger, in order, as soon as the ledger works.
"""

import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from billing.errors import LedgerError
from billing.ledger.store import Ledger
from billing.ledger.transaction import StaleSession, Transaction
from billing.session import Session, State, iso_time
from chargecard.clock import Clock

log = logging.getLogger(__name__)

Event = dict[str, Any]
Write = Callable[[Transaction], object]

RETRY_S = 1.0
MAX_WAITING_EVENTS = 1000  # while the ledger is down; later ones are dropped, sessions never
PRUNE_EVERY = 100
_EVENT_FIELDS = ("connector", "card", "scheme", "state", "energy_wh", "amount", "reason")
_CLOSING_FIELDS = ("debited", "refund_due", "balance_after", "tac")


class SessionStore:
    """`lock` guards all the pile's shared state. It is never held across a reader command."""

    def __init__(self, ledger: Ledger, clock: Clock, keep_events: int) -> None:
        self.ledger = ledger
        self.lock = threading.RLock()
        self.fault: str | None = None
        # Called with each batch of events once it is durable, under the lock: be quick.
        self.listeners: list[Callable[[list[Event]], None]] = []
        self._clock = clock
        self._keep_events = keep_events
        self._retry_at_s = 0.0
        self._writes: list[Write] = []
        self._events: list[Event] = []
        self._readings: dict[str, float] = {}  # when each session's must be stored, monotonic
        self._closing = False
        self._memory: dict[str, object] = {}
        self._unstored: set[str] = set()
        self._sessions = {each.id: each for each in ledger.open_sessions() if _is_live(each)}

    def live(self) -> list[Session]:
        """The sessions that occupy a connector or a SAM."""
        with self.lock:
            return [each for each in self._sessions.values() if _is_live(each)]

    def locks_in(self, slot: int) -> list[Session]:
        """The sessions whose open lock is in this SAM."""
        return [session for session in self.live() if session.sam == slot]

    def get(self, session_id: str) -> Session | None:
        with self.lock:
            return self._sessions.get(session_id) or self.ledger.session(session_id)

    def unstored(self, connector: int) -> list[Session]:
        """The connector's sessions of which a change waits to be stored."""
        return [s for key in self._unstored if (s := self._sessions[key]).connector == connector]

    def has_begun(self, session: Session) -> bool:
        """Whether a draft has been stored, and has not come to nothing. It reads no ledger."""
        stored = self._sessions.get(session.id)
        return stored is not None and stored.state is not State.VOID

    def latest(self, session: Session) -> Session:
        """The session as it is now: the controller may have changed it during a card command."""
        return self._sessions.get(session.id, session)

    def with_reading(self, stored: Session) -> Session:
        """A session from the ledger, with any reading that waits to be stored."""
        return self.latest(stored) if stored.id in self._readings else stored

    def open_session(self, card: str) -> Session | None:
        with self.lock:
            for session in self._sessions.values():
                if session.card == card and session.is_open:
                    return session
            stored = map(self.latest, self.ledger.open_sessions(card))
            return next((session for session in stored if session.is_open), None)

    def begin(self, session: Session) -> Session:
        """`commit` for a new session."""
        with self.lock:
            return self._commit(session, self._announce(session))

    def commit(self, session: Session, state: State | None = None, **changes: Any) -> Session:
        with self.lock:
            before = self.latest(session)
            after = before.changed(state, **changes)
            return self._commit(after, [] if after.state is before.state else self._announce(after))

    def record(self, session: Session, state: State | None = None, **changes: Any) -> Session:
        with self.lock:
            after = self.stage(session, state, **changes)
            self.flush()
            return after

    def stage(self, session: Session, state: State | None = None, **changes: Any) -> Session:
        """`record`, left to share the next transaction."""
        with self.lock:
            before = self.latest(session)
            after = self._sessions[session.id] = before.changed(state, **changes)
            at_ms = self._clock.wall_ms()
            self._writes.append(lambda transaction: _save_unless_stale(transaction, after, at_ms))
            self._readings.pop(after.id, None)
            self._unstored.add(after.id)
            if after.state is not before.state:
                self._events += self._announce(after)
            return after

    def record_reading(self, session: Session, within_s: float = 0, **changes: Any) -> Session:
        """`record` for a reading, which may wait `within_s` for another transaction to share."""
        with self.lock:
            after = self._sessions[session.id] = session.changed(**changes)
            due_s = self._clock.monotonic() + within_s
            self._readings[after.id] = min(due_s, self._readings.get(after.id, due_s))
            self.flush()
            return after

    def is_stored(self, session: Session) -> bool:
        return session.id not in self._unstored

    def append(self, kind: str, body: Mapping[str, Any]) -> None:
        """Add an entry to the chain in the next transaction."""
        at_ms = self._clock.wall_ms()
        self.queue(lambda transaction: transaction.append(kind, body, at_ms))

    def queue(self, write: Write) -> None:
        """Have `write` run in the next transaction, as `note` and `remember` also do."""
        with self.lock:
            self._writes.append(write)

    def note(self, kind: str, /, **fields: object) -> None:
        with self.lock:
            if len(self._events) < MAX_WAITING_EVENTS:
                self._events.append(self._event(kind, fields))

    def remember(self, key: str, value: object) -> None:
        with self.lock:
            self._memory[key] = value

    def flush(self) -> None:
        """Store all that waits. A failure shows in `fault`, and is tried again later."""
        with self.lock:
            if self.fault and self._clock.monotonic() < self._retry_at_s:
                return
            if self.fault:  # only a real write shows that the ledger works again
                self._memory["probe"] = self._clock.wall_ms()
            if self._writes or self._events or self._memory or self._reading_is_due():
                with suppress(LedgerError):
                    self._write(None, [])

    def close(self) -> None:
        """The process is about to end, so no reading may wait from now on."""
        self._closing = True
        self.flush()

    def require_stored(self) -> None:
        """`flush`, raising `LedgerError` if something is left waiting."""
        with self.lock:
            self.flush()
            if self.fault:
                raise LedgerError(self.fault)

    def forget_finished(self) -> None:
        """For the reader's thread, between cards: until then `latest` must know each session."""
        with self.lock:
            self._sessions = {
                key: session
                for key, session in self._sessions.items()
                if _is_live(session) or key in self._unstored
            }

    def fail(self, error: LedgerError) -> None:
        with self.lock:
            if self.fault != str(error):
                log.error("%s", error)
            self.fault = str(error)
            self._retry_at_s = self._clock.monotonic() + RETRY_S

    def _reading_is_due(self) -> bool:
        due_s = self._readings.values()
        return bool(due_s) and (self._closing or min(due_s) <= self._clock.monotonic())

    def _commit(self, session: Session, events: list[Event]) -> Session:
        at_ms = self._clock.wall_ms()
        self._write(lambda transaction: transaction.save_session(session, at_ms), events)
        self._sessions[session.id] = session
        return session

    def _write(self, last: Write | None, last_events: list[Event]) -> None:
        try:
            with self.ledger.write() as transaction:
                for write in self._writes:
                    write(transaction)
                for session_id in self._readings:
                    transaction.save_reading(self._sessions[session_id])
                for key, value in self._memory.items():
                    transaction.remember(key, value)
                if last:
                    last(transaction)
                events = [self._add(transaction, event) for event in self._events + last_events]
        except LedgerError as error:
            self.fail(error)
            raise
        for waiting in (self._writes, self._events, self._readings, self._memory, self._unstored):
            waiting.clear()
        self.fault = None
        for listener in self.listeners if events else ():
            listener(events)

    def _add(self, transaction: Transaction, event: Event) -> Event:
        seq = transaction.add_event(event)
        if seq % PRUNE_EVERY == 0:
            transaction.drop_events(seq - self._keep_events)
        return {"seq": seq, **event}

    def _announce(self, session: Session) -> list[Event]:
        view = session.view()
        names = _EVENT_FIELDS if session.is_open else _EVENT_FIELDS + _CLOSING_FIELDS
        return [self._event("session", {"session": session.id} | {n: view[n] for n in names})]

    def _event(self, kind: str, fields: dict[str, object]) -> Event:
        return {"type": kind, "at": iso_time(self._clock.wall_ms()), **fields}


def _is_live(session: Session) -> bool:
    return session.on_connector or session.sam is not None


def _save_unless_stale(transaction: Transaction, session: Session, at_ms: int) -> None:
    """A desk tool may have closed the session meanwhile, or a failed commit may have landed."""
    with suppress(StaleSession):
        transaction.save_session(session, at_ms)
