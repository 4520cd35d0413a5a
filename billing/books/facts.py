"""What one entry says of money. No I/O.

Bodies are read as plain JSON, so a field that only a newer pile knows does no harm.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from enum import StrEnum
from functools import lru_cache, partial
from typing import Any, NamedTuple

from billing.adjustment import Means, Remedy, Share, late_item
from billing.books.accounts import Account, Amounts
from billing.money import parse_money
from billing.movement import Action, Outcome
from billing.session import DOUBTED_DEBIT, ZERO, Scheme, SessionFlag, State

Body = Mapping[str, Any]


class Event(StrEnum):
    CHARGE = "charge"
    LATE_CHARGE = "late_charge"
    DEBIT = "debit"
    PAID_ELSEWHERE = "paid_elsewhere"
    ISSUE = "issue"
    TOP_UP = "top_up"
    UNLOCK = "unlock"
    REVERSAL = "reversal"
    REFUND = "refund"
    COLLECT = "collect"
    WRITE_OFF = "write_off"
    RESOLVE = "resolve"
    TILL_COUNT = "till_count"


class Fact(NamedTuple):
    """A record's latest word on one item. The item adds what balances its `amounts`."""

    item: str
    card: str
    record: str  # the session, movement or adjustment that tells of it
    started_ms: int  # when that record began
    event: Event
    amounts: Amounts
    state: Outcome = Outcome.DONE
    doubted: bool = False  # the card may not have been changed
    about: str | None = None  # the record of another that this one pays for, undoes or resolves
    moved: bool | None = None  # a resolution's verdict
    balance_before: Decimal | None = None
    reason: str | None = None
    heard: bool = False  # a copy of what a desk has recorded in its own ledger
    unverified: bool = False  # only the card's own word shows this debit: no SAM has checked it

    @property
    def amount(self) -> Decimal:
        """What was billed, paid or moved."""
        if Account.PLATFORM in self.amounts:
            return self.amounts[Account.PLATFORM]
        amounts = self.amounts.values()
        return abs(sum(amounts, ZERO)) or max(amounts, default=ZERO)


_RUNNING = (State.LOCKING, State.CHARGING, State.STOPPING)
_RUNNING_TEXT = re.compile(f'"state":"({"|".join(_RUNNING)})"')
_MEANS = {Means.CASH: Account.TILL, Means.TRANSFER: Account.BANK}


def read_facts(pile: str, kind: str, body: str) -> list[Fact]:
    """Nothing for an entry that is not about money. A malformed one raises `UNREADABLE`."""
    read = _READERS.get(kind)
    # Parsing is most of the work, and a session that still runs has nothing to say yet.
    if read is None or (kind == "session" and _is_unpaid_and_running(body)):
        return []
    stored = json.loads(body)
    if stored.get("pile", pile) != pile:
        raise ValueError("the session is another pile's")
    return list(read(stored))


def is_lock(item: str) -> bool:
    return item.startswith("lock/")


def _is_unpaid_and_running(body: str) -> bool:
    return _RUNNING_TEXT.search(body) is not None and '"debited"' not in body


def _session(body: Body) -> Iterator[Fact]:
    evidence, flags = body.get("evidence", {}), body.get("flags", ())
    key, card = _text(body["id"]), _text(body["card"])
    locks = body["scheme"] in (Scheme.GREY_LOCK, Scheme.STORED_VALUE) and "when" in evidence
    fact = partial(Fact, _lock(card, evidence) if locks else key, card, key, _time(body))
    amount, collects = _money(body.get("amount", 0)), evidence.get("collects")
    seen = _money(body["balance_before"]) if "balance_before" in body else None
    if collects is None and State(body["state"]) not in _RUNNING:
        yield fact(Event.CHARGE, _revenue(body.get("bill"), amount, evidence))
    if "unlocked_online" in flags:  # the desk's movement tells of that money
        return
    if debited := _money(body.get("debited", 0)):
        yield fact(
            Event.DEBIT,
            {Account.TAKEN: debited},
            doubted=not DOUBTED_DEBIT.isdisjoint(flags),
            about=collects and _text(collects),
            balance_before=seen,
            unverified=not locks and SessionFlag.UNCONFIRMED in flags,
        )
    elif "settled_elsewhere" in flags and collects is None:
        taken = _taken_elsewhere(body)
        paid = {Account.ELSEWHERE: amount if taken is None else taken}
        yield fact(Event.PAID_ELSEWHERE, paid, doubted=taken is None, balance_before=seen)


def _taken_elsewhere(body: Body) -> Decimal | None:
    evidence = body.get("evidence", {})
    if "taken_elsewhere" in evidence:
        return _money(evidence["taken_elsewhere"]) * _money(body["unit"])
    return _money(evidence["taken"]) if "taken" in evidence else None


def _revenue(bill: Body | None, amount: Decimal, marks: Body) -> Amounts:
    """It adds up to `amount`, which is what the driver pays; to 0 if a platform bills that."""
    billed_there = {Account.PLATFORM: amount} if marks.get("billed_by") == "platform" else {}
    if bill is None:
        return {Account.ELECTRICITY: -amount, **billed_there}
    electricity = service = ZERO
    for line in bill["lines"]:
        electricity += _signed(line["electricity_fee"])
        service += _signed(line["service_fee"])
    billed = _money(bill["amount"])
    return {
        Account.ELECTRICITY: -electricity,
        Account.SERVICE: -service,
        Account.FEES: electricity + service - billed,
        Account.OVERRUN: billed - amount,
        **billed_there,
    }


def _receivable(body: Body) -> Iterator[Fact]:
    key, revenue = _text(body["session"]), _revenue(body.get("bill"), _money(body["amount"]), {})
    yield Fact(late_item(key), _text(body["card"]), key, 0, Event.LATE_CHARGE, revenue)


def _movement(body: Body) -> Iterator[Fact]:
    key, card, evidence = _text(body["id"]), _text(body["card"]), body["evidence"]
    action, amount = Action(body["action"]), _money(body["amount"])
    till = _MEANS[Means(evidence.get("means", Means.CASH))]
    fact = partial(
        Fact,
        card=card,
        record=key,
        started_ms=_time(body),
        event=Event(action),
        state=Outcome(body["state"]),
        doubted="presumed" in body["flags"],
        balance_before=_money(body["balance_before"]),
        reason=_text(evidence.get("reason", "")) or None,
    )
    if action is Action.UNLOCK:
        about = None if "collects" in evidence else _text(body["session"] or "") or None
        yield fact(_lock(card, evidence["lock"]), amounts={Account.TAKEN: amount}, about=about)
    elif action in (Action.ISSUE, Action.TOP_UP):
        yield fact(key, amounts={till: amount, Account.LOADED: -amount})
    else:
        for share in map(Share.from_dict, evidence["shares"]):
            amounts = {Account.REFUNDED: -share.amount}
            if action is Action.REVERSAL:
                amounts = {Account.REVERSED: share.amount, till: -share.amount}
            yield fact(_text(share.item), amounts=amounts, about=_text(share.record))


def _adjustment(body: Body, heard: bool = False) -> Iterator[Fact]:
    action, moved = Remedy(body["action"]), body.get("moved")
    if action is Remedy.RESOLVE and not isinstance(moved, bool):
        raise ValueError("a resolution has no verdict")
    for share in map(Share.from_dict, body["shares"]):
        amount = -share.amount if action is Remedy.REFUND else share.amount
        if action is Remedy.RESOLVE:
            amounts = {}
        elif heard:
            amounts = {Account.ELSEWHERE: amount}
        elif action is Remedy.WRITE_OFF:
            amounts = {Account.WRITTEN_OFF: amount}
        else:
            amounts = {_MEANS[Means(body["means"])]: amount}
        yield Fact(
            _text(share.item),
            _text(body["card"]),
            _text(body["id"]),
            _time(body),
            Event(action),
            amounts,
            Outcome(body["state"]),
            about=_text(share.record),
            moved=moved,
            reason=_text(body.get("reason") or "") or None,
            heard=heard,
        )


def _day_closed(body: Body) -> Iterator[Fact]:
    if short := _signed(body.get("till_short", "0")):
        key, amounts = _text(body["id"]), {Account.TILL_SHORT: short, Account.TILL: -short}
        yield Fact(key, "", key, 0, Event.TILL_COUNT, amounts, reason=_text(body["reason"]))


def _lock(card: str, lock: Body) -> str:
    """The name that every ledger gives to one lock of one card."""
    count = lock["counter"] if "counter" in lock else lock["offline_seq"]
    return _text(f"lock/{card}/{lock['terminal_id']}/{lock['when']}/{count}")


def _text(value: object) -> str:
    if not (isinstance(value, str) and value.isprintable()):
        raise ValueError
    return value


def _time(body: Body) -> int:
    if not isinstance(at_ms := body["started_ms"], int):
        raise ValueError
    return at_ms


_money = lru_cache(maxsize=4096)(parse_money)


def _signed(text: str) -> Decimal:
    return -_money(text[1:]) if text.startswith("-") else _money(text)


_READERS: dict[str, Callable[[Body], Iterator[Fact]]] = {
    "session": _session,
    "receivable": _receivable,
    "movement": _movement,
    "adjustment": _adjustment,
    "adjusted_elsewhere": partial(_adjustment, heard=True),
    "day_closed": _day_closed,
}
