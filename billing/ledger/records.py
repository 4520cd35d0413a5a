"""Reading what a faulty or newer pile may have written, so that no report fails on it."""

import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from billing.money import MAX_WH, MAX_YUAN
from billing.movement import Movement
from billing.session import Session

# What reading a damaged body can raise.
UNREADABLE = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RecursionError)

# A day inside what `datetime` holds, so that every time zone can show the moment.
_TIMES_MS = range(-62_135_510_400_000, 253_402_214_400_000)


def parse_body(text: str) -> dict[str, Any]:
    """Like the others here, it raises one of `UNREADABLE`."""
    body: dict[str, Any] = json.loads(text)
    _require(dict, body)
    return body


def checked_session(body: Mapping[str, Any]) -> Session:
    """The session, if each of its values is of a kind that reports can add up, sort and show."""
    session = Session.from_dict(body)
    _check_common(session)
    _require(str, session.pile, session.tariff, session.reason or "", session.group or "")
    _require(str, session.evidence.get("collects", ""))
    _require(int, session.connector, session.stop_dwh or 0)
    check_time(session.ended_ms or 0)
    _check_money(session.owed, session.overrun, session.debited, session.refund_due)
    _check_money(session.funds, session.balance_after)
    _check_energy(session.energy_dwh)
    if usage := session.usage:
        _require(str, *usage.flags)
        _require(int, usage.start_dwh, usage.last_dwh, usage.meter_dwh, usage.duration_ms)
    if bill := session.bill:
        _check_money(bill.amount)
        _check_energy(bill.energy_dwh)
        for line in bill.lines:
            _require(str, line.band)
            _check_energy(line.energy_dwh)
            _check_money(line.electricity_fee, line.service_fee)
            _check_money(line.electricity_price, line.service_price)
    return session


def checked_movement(body: Mapping[str, Any]) -> Movement:
    movement = Movement.from_dict(body)
    _check_common(movement)
    _require(str, movement.session or "")
    return movement


def check_time(at_ms: int) -> None:
    _require(int, at_ms)
    if at_ms not in _TIMES_MS:
        raise ValueError("a time is out of range")


def _check_common(record: Session | Movement) -> None:
    _require(str, record.id, record.card, record.tac or "", *record.flags)
    _require(dict, record.evidence)
    check_time(record.started_ms)
    _check_money(record.unit, record.amount, record.balance_before)
    if record.unit <= 0 or not (record.id + record.card).isprintable():
        raise ValueError("its unit, id or card is impossible")


def _check_money(*amounts: Decimal | None) -> None:
    # Written out, 1E-999999 would fill a megabyte.
    if any(each and not (abs(each) < MAX_YUAN * 100 and each.adjusted() > -20) for each in amounts):
        raise ValueError("an amount is out of range")


def _check_energy(dwh: int) -> None:
    _require(int, dwh)
    if abs(dwh) > MAX_WH * 10:
        raise ValueError("an energy is out of range")


def _require(kind: type, *values: object) -> None:
    for value in values:
        if not isinstance(value, kind):
            raise TypeError(f"a value is no {kind.__name__}")
