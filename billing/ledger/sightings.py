"""What one session or movement saw of its card: its counter, its balance, and what was moved."""

import json
from collections.abc import Mapping
from decimal import Decimal
from enum import StrEnum
from typing import Any, NamedTuple

from billing.ledger.chain import Entry
from billing.money import parse_money
from billing.movement import Action, Movement, Outcome
from billing.session import ZERO, Scheme, Session, State


class Counter(StrEnum):
    """By their names in the evidence. A Mifare card has the first, and a purse the other two."""

    RECORD = "counter"
    OFFLINE = "offline_seq"
    ONLINE = "online_seq"


class Sighting(NamedTuple):
    card: str
    pile: str
    record: str  # the id of the session or movement
    seq: int  # its latest entry
    at_ms: int
    counter: Counter
    first: int  # the first and last values of the counter that it used up
    last: int
    deal: str  # the same in every ledger that tells of this lock, purchase or load
    sure: bool  # false for a movement that may not have reached the card
    before: Decimal
    change: Decimal | None  # None for a lock of which this ledger does not know the end
    owed: Decimal | None = None  # the final amount, from the pile that gave the energy

    def to_text(self) -> str:
        return json.dumps(self, default=str)

    @classmethod
    def from_text(cls, text: str) -> "Sighting":
        values = json.loads(text)
        values[5] = Counter(values[5])
        values[-3:] = (each and Decimal(each) for each in values[-3:])
        return cls(*values)


def sighting_of(entry: Entry, record: Session | Movement) -> Sighting | None:
    """None where no card was proved to be there. Raises one of `UNREADABLE` for odd evidence."""
    return (
        _of_session(entry, record) if isinstance(record, Session) else _of_movement(entry, record)
    )


def _of_session(entry: Entry, session: Session) -> Sighting | None:
    presumed = "debit_presumed" in session.flags
    proven = session.confirmed or (session.debited and not presumed)
    # A forgery's counter and balance say nothing about the card whose number it bears.
    if not proven or "mac2_wrong" in session.flags or session.balance_before is None:
        return None
    evidence, change = session.evidence, None
    if "taken" in evidence:
        change = -parse_money(evidence["taken"])
    elif "taken_elsewhere" in evidence:
        change = -parse_money(evidence["taken_elsewhere"] * session.unit)
    elif not presumed and "settled_elsewhere" not in session.flags:
        change = -session.debited if session.debited or session.state is State.SETTLED else None
    owed = session.amount if session.bill and session.scheme is not Scheme.PREPAY else None
    place = _place(evidence, _deal(evidence), is_lock=True)
    return place and Sighting(
        *_origin(entry, session), *place, True, session.balance_before, change, owed
    )


def _of_movement(entry: Entry, movement: Movement) -> Sighting | None:
    if movement.action is Action.UNLOCK:
        lock = movement.evidence["lock"]
        place = _place(lock, _deal(lock), is_lock=True)
    else:
        place = _place(movement.evidence, movement.id, is_lock=False)
    sure = movement.state is Outcome.DONE and "presumed" not in movement.flags
    before = movement.balance_before
    change = ZERO if movement.state is Outcome.VOID else movement.balance_after - before
    return place and Sighting(*_origin(entry, movement), *place, sure, before, change)


def _origin(entry: Entry, record: Session | Movement) -> tuple[str, str, str, int, int]:
    return record.card, entry.pile, record.id, entry.seq, record.started_ms


def _deal(lock: Mapping[str, Any]) -> str:
    return f"{lock.get('terminal_id')}/{lock.get('when')}"


def _place(
    evidence: Mapping[str, Any], deal: str, *, is_lock: bool
) -> tuple[Counter, int, int, str] | None:
    for counter in Counter:
        if counter in evidence:
            if not 0 <= (first := evidence[counter] + 0) < 1 << 32:
                raise ValueError("a counter is out of range")
            # A Mifare card takes one record for the lock, and the next for the debit.
            return counter, first, first + (is_lock and counter is Counter.RECORD), deal
    return None
