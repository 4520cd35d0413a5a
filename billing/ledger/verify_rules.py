"""What must hold of a stored session or movement. Each rule yields what is wrong. No I/O."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from billing.movement import Action, Movement, Outcome
from billing.pricing import price
from billing.session import ZERO, Scheme, Session, State, may_follow
from billing.tariff import Tariff

_FIXED = ("card", "scheme", "tariff", "unit", "started_ms", "funds", "balance_before")
_FIXED_BY_BILL = ("bill", "usage", "amount", "overrun")
_RUNNING = (State.CHARGING, State.STOPPING)


def session_steps(before: Session | None, session: Session) -> Iterator[str]:
    if before is None:
        first = State.UNSETTLED if "collects" in session.evidence else State.LOCKING
        if session.state is not first:
            yield f"begins as {session.state}, not {first}"
        return
    if not may_follow(before.state, session.state):
        yield f"cannot go from {before.state} to {session.state}"
    if session.state in _RUNNING and not session.confirmed:
        yield "gives energy though its payment is not confirmed"
    for name in _FIXED + _FIXED_BY_BILL if before.bill else _FIXED:
        if getattr(before, name) != getattr(session, name):
            yield f"has changed its {name}, which was final"


def bill_sums(session: Session, tariff: Tariff) -> Iterator[str]:
    bill = session.bill
    assert bill is not None
    if (total := sum(line.amount for line in bill.lines) + bill.fee_total) != bill.amount:
        yield f"has lines that add up to {total}, but a bill of {bill.amount}"
    if sum(line.energy_dwh for line in bill.lines) != bill.energy_dwh:
        yield "has lines that do not add up to its energy"
    if session.amount + session.overrun != bill.amount:
        yield f"pays {session.amount} with {session.overrun} overrun, for a bill of {bill.amount}"
    elif session.amount != (
        bill.amount if session.funds is None else min(bill.amount, session.funds)
    ):
        yield f"pays {session.amount} of {bill.amount}, though its funds were {session.funds}"
    if session.usage is None:
        yield "has a bill but no usage"
    elif (again := price(session.usage, tariff, session.unit)) != bill:
        yield f"has a bill of {bill.amount} that its usage and tariff do not give ({again.amount})"


def payment_sums(session: Session) -> Iterator[str]:
    before, debited, after = session.balance_before, session.debited, session.balance_after
    if (debited or after is not None) and (before is None or before - debited != after):
        yield f"takes {debited} from a balance of {before}, and leaves {after}"
    if min(debited, after or 0, session.amount, session.refund_due) < 0:
        yield "has a negative amount"
    if not (session.bill or session.on_connector) and (session.amount or session.usage):
        yield "has ended with an amount or usage, but no bill"
    if session.state is State.VOID and (debited or session.amount):
        yield "is void, yet has an amount"
    if session.state is State.SETTLED:
        yield from _settlement(session)


def _settlement(session: Session) -> Iterator[str]:
    due, refund = session.owed, ZERO
    if session.scheme is Scheme.PREPAY:
        due, refund = session.funds or ZERO, session.debited - session.amount
    elif session.scheme is Scheme.ACCOUNT or "settled_elsewhere" in session.flags:
        due = ZERO
    if session.debited != due:
        yield f"is settled with {session.debited} debited, where {due} was due"
    # A disputed debit leaves no refund due, though released piles stored one.
    if session.refund_due not in (refund, ZERO if session.disputed else refund):
        yield f"has a refund due of {session.refund_due}, where {refund} was left over"


def movement_steps(intent: Movement | None, movement: Movement) -> Iterator[str]:
    if movement.state is Outcome.PENDING:
        if intent is not None:
            yield "is begun twice"
    elif intent is None:
        yield f"is {movement.state} with no intent before it"
    elif replace(movement, state=intent.state, tac=intent.tac, flags=intent.flags) != intent:
        yield "differs from its intent"


def movement_sums(movement: Movement) -> Iterator[str]:
    if min(movement.amount, movement.balance_before, movement.balance_after) < 0:
        yield f"moves {movement.amount} on a balance of {movement.balance_before}"
    if movement.amount % movement.unit:
        yield f"moves {movement.amount}, which a card that counts in {movement.unit} cannot"


def session_counters(session: Session) -> Iterator[str]:
    """The card's counter that a finished session's debit used up, if it made one."""
    # A forgery's counters say nothing about the card whose number it bears.
    if session.debited and "mac2_wrong" not in session.flags:
        yield _debit_counter(session.card, session.evidence)


def movement_counters(movement: Movement) -> Iterator[str]:
    evidence = movement.evidence
    if "online_seq" in evidence:
        yield f"online counter {evidence['online_seq']} of card {movement.card}"
    if movement.action is Action.UNLOCK:
        yield _debit_counter(movement.card, evidence["lock"])
    elif "offline_seq" in evidence:  # a purse's reversal is a purchase
        yield _debit_counter(movement.card, evidence)
    elif "counter" in evidence:
        yield f"record {evidence['counter']} of card {movement.card}"


def sam_counter(session: Session) -> str | None:
    """A SAM moves its counter on only when it certifies, and a collector borrows the lock's."""
    evidence = session.evidence
    if not session.confirmed or "terminal_seq" not in evidence or "collects" in evidence:
        return None
    return f"counter {evidence['terminal_seq']} of terminal {evidence['terminal_id']}"


def _debit_counter(card: str, lock: Mapping[str, Any]) -> str:
    if "counter" in lock:
        return f"record {lock['counter'] + 1} of card {card}"
    return f"offline counter {lock['offline_seq']} of card {card}"
