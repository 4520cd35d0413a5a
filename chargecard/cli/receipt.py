"""A session or a bill as text for people."""

from collections.abc import Mapping
from datetime import timedelta, tzinfo
from decimal import Decimal
from typing import TYPE_CHECKING

from billing.money import format_kwh, format_money
from billing.times import format_time
from chargecard.cli.display import format_table

if TYPE_CHECKING:
    from billing.metering import Usage
    from billing.pricing import Bill
    from billing.session import Session


def format_bill(bill: "Bill") -> str:
    rows = [("Band", "kWh", "Electricity/kWh", "Service/kWh", "Electricity", "Service", "Yuan")]
    for line in bill.lines:
        rows.append(
            (
                line.band,
                format_kwh(line.energy_dwh),
                f"{line.electricity_price:.5f}",
                f"{line.service_price:.5f}",
                format_money(line.electricity_fee),
                format_money(line.service_fee),
                format_money(line.amount),
            )
        )
    electricity = format_money(sum((line.electricity_fee for line in bill.lines), Decimal(0)))
    service = format_money(sum((line.service_fee for line in bill.lines), Decimal(0)))
    energy, amount = format_kwh(bill.energy_dwh), format_money(bill.amount)
    rows.append(("Total", energy, "", "", electricity, service, amount))
    return format_table(rows, "<>>>>>>")


def format_unbilled(usage: "Usage") -> str | None:
    causes = sorted(usage.unbilled_dwh.items())
    return ", ".join(f"{format_kwh(dwh)} kWh ({cause})" for cause, dwh in causes) or None


def format_receipt(session: "Session", zone: tzinfo) -> str:
    """The session, its bill by band, and what happened to the card. Times are in `zone`."""
    view, usage = session.view(), session.usage
    heading = {
        "Session": session.id,
        "Pile": f"{session.pile}, connector {session.connector}",
        "Card": f"{session.card} ({session.scheme})",
        "State": session.state,
        "Started": format_time(session.started_ms, zone),
        "Ended": None if session.ended_ms is None else format_time(session.ended_ms, zone),
        "Duration": usage and timedelta(seconds=usage.duration_ms // 1000),
        "Stop reason": session.reason,
        "Energy so far": None if session.bill else f"{format_kwh(session.energy_dwh)} kWh",
        "Not billed": format_unbilled(usage) if usage else None,
        "Flags": ", ".join(view["flags"]) or None,
    }
    payment = {
        "Beyond the funds, not charged": view["overrun"] if session.overrun else None,
        "Amount" if session.bill else "Amount so far": view["amount"],
        "Debited": view["debited"],
        "Refund due": view["refund_due"] if session.refund_due else None,
        "Balance before": view["balance_before"],
        "Balance after": view["balance_after"],
        "TAC": session.tac,
    }
    bill = [format_bill(session.bill)] if session.bill else []
    return "\n\n".join([_facts(heading, "<<"), *bill, _facts(payment, "<>")])


def _facts(facts: Mapping[str, object], align: str) -> str:
    return format_table([fact for fact in facts.items() if fact[1] is not None], align)
