"""The messages that follow from the ledger's entries. No I/O.

Each payload depends on its entry and its transaction alone, so a retry is the same even after a
restart with other settings.
"""

import json
from enum import Enum, auto
from typing import Any, NamedTuple

from billing.money import format_money, wh_number
from billing.session import Session, State, iso_time
from chargecard.ocpp.configuration import MEASURAND
from chargecard.service.evidence import PlatformEvidence

VENDOR = "chargecard"
Payload = dict[str, Any]

_REASONS = {
    **{name: name for name in ("DeAuthorized", "EmergencyStop", "EVDisconnected", "HardReset")},
    **{name: name for name in ("Local", "PowerLoss", "Reboot", "Remote", "SoftReset")},
    "UnlockCommand": "UnlockCommand",
    # Someone at the pile chose these.
    **dict.fromkeys(("MasterPass", "EnergyLimitReached", "CostLimitReached"), "Local"),
    "TimeLimitReached": "Local",
}
_PAID = ("card", "scheme", "state", "energy_wh", "amount", "debited", "refund_due", "disputed")


class Kind(Enum):
    START = auto()
    STOP = auto()
    PAYMENT = auto()
    LATE_ENERGY = auto()
    SAMPLE = auto()


class Started(NamedTuple):
    """A transaction that the platform has numbered."""

    id: int
    at_ms: int


def follow(kind: str, body: Payload, stopped: dict[str, bool]) -> Kind | None:
    """The message that an entry calls for.

    `stopped` has the sessions that have started and have more to report. It is updated.
    """
    if kind == "receivable":
        return Kind.LATE_ENERGY
    key, state, evidence = body["id"], body["state"], body["evidence"]
    closed = state in (State.SETTLED, State.VOID)
    if key not in stopped:
        if state == State.CHARGING:
            stopped[key] = False
            return Kind.START
        return Kind.PAYMENT if closed and "collects" in evidence and "debited" in body else None
    if not stopped[key] and state not in (State.CHARGING, State.STOPPING):
        stopped[key] = True
        if closed or "billed_by" in evidence:
            del stopped[key]
        return Kind.STOP
    if closed:
        del stopped[key]
        return Kind.PAYMENT
    return None


def register_wh(session: Session) -> int:
    """The start plus the energy that the ledger bills, so a meter's faults never reach a bill."""
    assert session.usage is not None
    return session.usage.start_dwh // 10 + session.energy_dwh // 10


def start(session: Session, at_ms: int) -> Payload:
    assert session.usage is not None
    return {
        "connectorId": session.connector,
        "idTag": PlatformEvidence.of(session).reported_as,
        "meterStart": session.usage.start_dwh // 10,
        "timestamp": iso_time(at_ms),
    }


def stop(session: Session, started: Started) -> Payload:
    marks = PlatformEvidence.of(session)
    colleague = marks.stopped_by if session.billed_by_platform else ""
    return {
        "transactionId": started.id,
        "idTag": colleague or marks.reported_as,
        "meterStop": register_wh(session),
        # The clock may have been stepped back meanwhile.
        "timestamp": iso_time(max(session.ended_ms or 0, started.at_ms)),
        "reason": _REASONS.get(session.reason or "Local", "Other"),
    }


def meter_values(connector: int, at_ms: int, wh: int, context: str, number: int | None) -> Payload:
    value = {"value": str(wh), "context": context, "measurand": MEASURAND, "unit": "Wh"}
    reading = {"timestamp": iso_time(at_ms), "sampledValue": [value]}
    return {"connectorId": connector, "meterValue": [reading]} | _of(number)


def payment(session: Session, number: int | None) -> Payload:
    view = session.view()
    facts = {name: view[name] for name in (*_PAID, "tac", "collects", "flags")}
    facts["amount"] = format_money(session.owed)
    return _transfer("Payment", _of(number) | {"session": session.id} | facts)


def late_energy(entry: Payload, number: int | None) -> Payload:
    facts = {name: entry.get(name) for name in ("session", "card", "amount")}
    facts["energy_wh"] = wh_number(entry["energy_dwh"])
    return _transfer("LateEnergy", _of(number) | facts)


def _of(number: int | None) -> Payload:
    return {} if number is None else {"transactionId": number}


def _transfer(name: str, data: Payload) -> Payload:
    return {"vendorId": VENDOR, "messageId": name, "data": json.dumps(data, separators=(",", ":"))}
