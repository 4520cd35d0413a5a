"""Closing a session from what other ledgers say of its card's lock. Only a proof closes one."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from billing.fleet.link import Release
from billing.ledger.records import UNREADABLE
from billing.ledger.store import Ledger
from billing.ledger.transaction import StaleSession
from billing.money import format_money, parse_money
from billing.session import Scheme, Session, State

RELEASED = "fleet_released"  # in the ledger's memory: the running sessions that must stop

_LOCK = ("terminal_id", "when", "offline_seq", "counter")
_WAITING = (State.UNSETTLED, State.SETTLING, State.NEEDS_UNLOCK)


@dataclass(frozen=True, slots=True)
class Closing:
    """`session` becomes `settled`, with these arguments to `Session.changed`."""

    session: Session
    changes: Mapping[str, Any]


def note_released(ledger: Ledger, releases: Sequence[Release]) -> None:
    """A card that was released can pay for no more energy. The service reads this, and stops."""
    running = set()
    for release in releases:
        session = ledger.session(release.session)
        with suppress(*UNREADABLE):
            if session and session.on_connector and _paid_elsewhere(session, release):
                running.add(session.id)
    if sorted(running) != (ledger.recall(RELEASED) or []):
        with ledger.write() as transaction:
            transaction.remember(RELEASED, sorted(running))


def find_closings(ledger: Ledger, releases: Sequence[Release]) -> list[Closing]:
    closings = []
    for session_id, about in groupby(sorted(releases, key=_session_id), _session_id):
        session = ledger.session(session_id)
        # One that still holds a SAM or a connector is the service's to finish first.
        waits = session is not None and session.state in _WAITING and session.sam is None
        if session and waits and (changes := _conclude(session, list(about))):
            closings.append(Closing(session, changes))
    return closings


def store_closings(ledger: Ledger, closings: Sequence[Closing], at_ms: int) -> None:
    with ledger.write() as transaction:
        for closing in closings:
            # The card may have come back since the session was read.
            if ledger.session(closing.session.id) == closing.session:
                with suppress(StaleSession):
                    closed = closing.session.changed(State.SETTLED, **closing.changes)
                    transaction.save_session(closed, at_ms)


def _session_id(release: Release) -> str:
    return release.session


def _conclude(session: Session, releases: list[Release]) -> dict[str, Any] | None:
    for conclusion in (_own_debit, _paid_elsewhere):
        for release in releases:
            # Another pile wrote the entry. One that cannot be read proves nothing.
            with suppress(*UNREADABLE):
                if changes := conclusion(session, release):
                    return changes
    return None


def _own_debit(session: Session, release: Release) -> dict[str, Any] | None:
    """The card left before it answered this pile's debit, and showed the proof to another."""
    if session.state is not State.SETTLING or session.balance_before is None:
        return None
    if release.kind == "rescued_tac":
        when, units, tac = (release.body[name] for name in ("when", "amount_units", "tac"))
    else:
        seen = release.body["evidence"]
        when, units = seen["elsewhere_when"], seen["taken_elsewhere"]
        tac = seen["elsewhere_tac"] if session.scheme is Scheme.GREY_LOCK else ""
    if when != session.evidence["debit_when"] or units * session.unit != session.owed:
        return None
    return {
        "debited": session.owed,
        "balance_after": session.balance_before - session.owed,
        "tac": bytes.fromhex(tac).hex().upper() or None,
        "evidence": {"witness": release.pile},
    }


def _paid_elsewhere(session: Session, release: Release) -> dict[str, Any] | None:
    """The lock's own pile, another pile or a desk has settled it."""
    other, unlock = release.body, release.kind == "movement"
    lock = other["evidence"]["lock"] if unlock else other["evidence"]
    same_lock = all(lock.get(name) == session.evidence.get(name) for name in _LOCK)
    if not same_lock or "settled_elsewhere" in other.get("flags", ()):
        return None
    taken = parse_money(other["amount"] if unlock else other.get("debited", 0))
    by = {"settled_by": release.pile, "settled_in": other["id"], "taken": format_money(taken)}
    return {"flag": "settled_elsewhere", "evidence": by}
