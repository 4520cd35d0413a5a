"""Daily totals. A session counts on the local day it began, once its bill is final."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain, groupby
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from billing.books.accounts import REVENUE, Account
from billing.books.facts import Event, is_lock
from billing.books.items import Item
from billing.books.spool import sorted_on_disk
from billing.export import Selection
from billing.money import format_money, wh_number
from billing.pricing import Line
from billing.session import ZERO, Session, State
from billing.times import local_time

_FEES = ("electricity_fee", "service_fee", "billed")
# These belong to a whole session, so they cannot be given by band.
_PAYMENTS = ("overrun", "amount", "unsettled", "debited", "refund_due")


class Paid(NamedTuple):
    """What the session or unlock that began then has taken from a card."""

    started_ms: int
    pile: str
    debited: Decimal
    refund_due: Decimal


@dataclass
class _Total:
    sessions: int = 0
    energy_dwh: int = 0
    money: dict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))

    def add_session(self, lines: Sequence[Line]) -> None:
        self.sessions += 1
        for line in lines:
            self.energy_dwh += line.energy_dwh
            self.add(electricity_fee=line.electricity_fee, service_fee=line.service_fee)

    def add(self, **amounts: Decimal) -> None:
        for name, amount in amounts.items():
            self.money[name] += amount


def total_columns(keys: Sequence[str]) -> tuple[str, ...]:
    return ("date", *keys, "sessions", "energy_wh", *_money_columns(keys))


def payments(items: Iterable[Item], selection: Selection) -> Iterator[Paid]:
    """The debits that the books hold, in order of their start."""
    every = (paid for item in items for paid in _paid(item))
    chosen = (paid for paid in every if selection.covers(paid.started_ms, paid.pile))
    return sorted_on_disk((paid.started_ms, paid.pile, paid) for paid in chosen)


def daily_totals(
    sessions: Iterable[Session],
    zone: ZoneInfo,
    keys: Sequence[str],
    paid: Iterable[Paid] | None = None,
) -> Iterator[dict[str, Any]]:
    """Rows by day and by `keys` (`pile`, `band` or both), from sessions in order of their start.

    Without `paid`, each session's own word is taken for its debit, and desks' unlocks are missed.
    """
    records: Iterable[Session | Paid]
    if "band" in keys:
        records = sessions
    elif paid is None:
        records = chain.from_iterable(map(_with_own_word, sessions))
    else:
        records = heapq.merge(sessions, paid, key=lambda each: each.started_ms)
    for day, of_day in groupby(records, lambda each: local_time(each.started_ms, zone).date()):
        totals: dict[tuple[str, ...], _Total] = defaultdict(_Total)
        for record in of_day:
            _count(record, keys, totals)
        for names, total in sorted(totals.items()):
            money = (format_money(total.money[name]) for name in _money_columns(keys))
            values = (day.isoformat(), *names, total.sessions, wh_number(total.energy_dwh), *money)
            yield dict(zip(total_columns(keys), values, strict=True))


def _money_columns(keys: Sequence[str]) -> tuple[str, ...]:
    return _FEES if "band" in keys else (*_FEES, *_PAYMENTS)


def _paid(item: Item) -> Iterator[Paid]:
    origin = item.origin
    billed = origin.fact.event is Event.CHARGE
    for told in item.counted():
        fact = told.fact
        if not (fact.amounts.get(Account.TAKEN) and item.moved(fact)):
            continue
        if fact.event is Event.UNLOCK and fact.about:  # it counts with the session that it closed
            if billed:
                yield Paid(origin.fact.started_ms, told.pile, fact.amount, ZERO)
        else:
            prepaid = billed and not is_lock(fact.item)
            unused = fact.amount + item.balance(*REVENUE) if prepaid else ZERO
            yield Paid(fact.started_ms, told.pile, fact.amount, max(unused, ZERO))


def _with_own_word(session: Session) -> Iterator[Session | Paid]:
    yield session
    if session.debited and not session.disputed:
        yield Paid(session.started_ms, session.pile, session.debited, session.refund_due)


def _count(
    record: Session | Paid, keys: Sequence[str], totals: dict[tuple[str, ...], _Total]
) -> None:
    if isinstance(record, Paid):
        totals[record.pile,].add(debited=record.debited, refund_due=record.refund_due)
    elif record.bill is None or record.state is State.VOID:
        return
    elif "band" in keys:
        for line in record.bill.lines:
            names = {"pile": record.pile, "band": line.band}
            total = totals[tuple(names[key] for key in keys)]
            total.add_session([line])
            total.add(billed=line.amount)
    else:
        total = totals[record.pile,]
        total.add_session(record.bill.lines)
        total.add(billed=record.bill.amount, overrun=record.overrun, amount=record.amount)
        total.add(unsettled=record.amount if record.is_open else ZERO)
