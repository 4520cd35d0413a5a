"""Reading what a faulty or newer pile may have written, so that no report fails on it."""

import json
from collections.abc import Mapping
from decimal import Decimal
from types import UnionType
from typing import Any

from billing.adjustment import Adjustment
from billing.ledger.chain import Entry
from billing.money import MAX_WH, MAX_YUAN
from billing.movement import Movement
from billing.session import Session

# What reading a damaged body can raise.
UNREADABLE = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RecursionError)

# A day inside what `datetime` holds, so that every time zone can show the moment.
_TIMES_MS = range(-62_135_510_400_000, 253_402_214_400_000)


def read_entry(entry: Entry) -> Session | Movement | None:
    """None for an entry of any other kind, which is only checked."""
    check_time(entry.at_ms)
    body = parse_body(entry.body)
    if entry.kind == "session":
        return checked_session(body)
    if entry.kind == "adjustment":
        Adjustment.from_dict(body)
    return checked_movement(body) if entry.kind == "movement" else None


def parse_body(text: str) -> dict[str, Any]:
    """Like the others here, it raises one of `UNREADABLE`."""
    body: dict[str, Any] = json.loads(text)
    _require(dict, body)
    return body


def checked_session(body: Mapping[str, Any]) -> Session:
    """The session, if each of its values is of a kind that reports can add up, sort and show."""
    session = Session.from_dict(body)
    _check_common(session)
    _require(str, session.pile, session.tariff)
    _require(str | None, session.reason, session.group, session.evidence.get("collects"))
    _require(int, session.connector)
    if session.ended_ms is not None:
        check_time(session.ended_ms)
    if session.stop_dwh is not None:
        _check_energy(session.stop_dwh)
    _check_money(session.owed, session.overrun, session.debited, session.refund_due)
    _check_money(session.funds, session.balance_after)
    _check_energy(session.energy_dwh)
    if usage := session.usage:
        _require(str, *usage.flags, *usage.unbilled_dwh)
        _check_energy(*usage.unbilled_dwh.values())
        _require(int, usage.duration_ms)
        _check_energy(usage.start_dwh, usage.last_dwh, usage.meter_dwh)
    if bill := session.bill:
        _check_money(bill.amount)
        _check_energy(bill.energy_dwh)
        for fee in bill.fees:
            _check_money(fee.amount)
            _require(int | None, fee.duration_ms)
        for line in bill.lines:
            _require(str, line.band)
            _check_energy(line.energy_dwh)
            _check_money(line.electricity_fee, line.service_fee)
            _check_money(line.electricity_price, line.service_price)
    return session


def checked_movement(body: Mapping[str, Any]) -> Movement:
    movement = Movement.from_dict(body)
    _check_common(movement)
    _require(str | None, movement.session)
    return movement


def check_time(at_ms: int) -> None:
    _require(int, at_ms)
    if at_ms not in _TIMES_MS:
        raise ValueError("a time is out of range")


def _check_common(record: Session | Movement) -> None:
    _require(str, record.id, record.card, *record.flags)
    _require(str | None, record.tac)
    _require(dict, record.evidence)
    check_time(record.started_ms)
    _check_money(record.unit, record.amount, record.balance_before)
    names = record.id + record.card
    if record.unit <= 0 or len(names) > 200 or not names.isprintable():
        raise ValueError("its unit, id or card is impossible")


def _check_money(*amounts: Decimal | None) -> None:
    # Written out, 1E-999999 would fill a megabyte.
    if any(each and not (abs(each) < MAX_YUAN * 100 and each.adjusted() > -20) for each in amounts):
        raise ValueError("an amount is out of range")


def _check_energy(*energies_dwh: int) -> None:
    _require(int, *energies_dwh)
    if any(abs(dwh) > MAX_WH * 10 for dwh in energies_dwh):
        raise ValueError("an energy is out of range")


def _require(kind: type | UnionType, *values: object) -> None:
    for value in values:
        if not isinstance(value, kind):
            raise TypeError(f"a value is no {kind}")
