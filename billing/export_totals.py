"""Daily totals. A session counts on the local day it began, once its bill is final."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

from billing.money import format_money, wh_number
from billing.pricing import Line
from billing.session import ZERO, Session, State
from billing.times import local_time

_FEES = ("electricity_fee", "service_fee", "billed")
# These belong to a whole session, so they cannot be given by band.
_PAYMENTS = ("overrun", "amount", "unsettled", "debited", "refund_due")


@dataclass
class _Total:
    sessions: int = 0
    energy_dwh: int = 0
    money: dict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))

    def add(self, lines: Sequence[Line], payments: Mapping[str, Decimal]) -> None:
        self.sessions += 1
        for line in lines:
            self.energy_dwh += line.energy_dwh
            self.money["electricity_fee"] += line.electricity_fee
            self.money["service_fee"] += line.service_fee
            self.money["billed"] += line.amount
        for name, amount in payments.items():
            self.money[name] += amount


def total_columns(keys: Sequence[str]) -> tuple[str, ...]:
    return ("date", *keys, "sessions", "energy_wh", *_money_columns(keys))


def daily_totals(
    sessions: Iterable[Session], zone: ZoneInfo, keys: Sequence[str]
) -> Iterator[dict[str, Any]]:
    """Rows by day and by `keys` (`pile`, `band` or both), from sessions in order of their start."""
    for day, of_day in groupby(sessions, lambda each: local_time(each.started_ms, zone).date()):
        totals: dict[tuple[str, ...], _Total] = defaultdict(_Total)
        for session in of_day:
            _count(session, keys, totals)
        for names, total in sorted(totals.items()):
            money = (format_money(total.money[name]) for name in _money_columns(keys))
            values = (day.isoformat(), *names, total.sessions, wh_number(total.energy_dwh), *money)
            yield dict(zip(total_columns(keys), values, strict=True))


def _money_columns(keys: Sequence[str]) -> tuple[str, ...]:
    return _FEES if "band" in keys else (*_FEES, *_PAYMENTS)


def _count(session: Session, keys: Sequence[str], totals: dict[tuple[str, ...], _Total]) -> None:
    if session.bill is None or session.state is State.VOID:
        if "collects" in session.evidence and session.debited and "band" not in keys:
            # The energy and its price count at the pile that gave it, and the money here.
            totals[session.pile,].money["debited"] += session.debited
        return
    if "band" in keys:
        for line in session.bill.lines:
            names = {"pile": session.pile, "band": line.band}
            totals[tuple(names[key] for key in keys)].add([line], {})
        return
    payments = {
        "overrun": session.overrun,
        "amount": session.amount,
        "unsettled": session.amount if session.is_open else ZERO,
        "debited": session.debited,
        "refund_due": session.refund_due,
    }
    totals[session.pile,].add(session.bill.lines, payments)
