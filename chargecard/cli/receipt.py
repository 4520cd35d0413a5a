"""A session, a bill or a desk's work, as text for people."""

from collections.abc import Mapping
from datetime import timedelta, tzinfo
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from billing.money import format_kwh, format_money, format_price
from billing.times import format_time
from chargecard.cli.display import format_table
from chargecard.cli.language import say

if TYPE_CHECKING:
    from billing.adjustment import Adjustment
    from billing.metering import Usage
    from billing.movement import Movement
    from billing.pricing import Bill
    from billing.session import Session

_MOVED = {
    "issue": "Card {card} issued with {amount}, leaving {balance} yuan. {ids}.",
    "top_up": "Card {card} topped up by {amount}, leaving {balance} yuan. {ids}.",
    "unlock": "Card {card} unlocked for {amount}, leaving {balance} yuan. {ids}.",
    "refund": "Card {card} refunded with {amount}, leaving {balance} yuan. {ids}.",
    "reversal": "Card {card} gave back {amount}, leaving {balance} yuan. {ids}.",
}
_ADJUSTED = {
    "refund": "{amount} yuan refunded by {means}",
    "collect": "{amount} yuan collected by {means}",
    "write_off": "{amount} yuan written off",
    "resolve": "{amount} yuan is taken to have {verdict}",
}
_FLAGS = {
    "presumed": "The card no longer shows whether this reached it, so the books call it disputed.",
    "proof_lost": "The card's log shows this, but its proof had been overwritten.",
    "tac_wrong": "The card's TAC is wrong; check the tac key.",
    "mac3_wrong": "The card's MAC3 is wrong; inspect the card.",
}
_FEE_TITLES = {
    "start": "Start fee",
    "per_minute": "Charging time",
    "idle": "Idle time",
    "minimum": "Up to the minimum",
    "maximum": "Down to the maximum",
    "not_below_zero": "Up to zero",
}


def format_bill(bill: "Bill") -> str:
    titles = ("Band", "kWh", "Electricity/kWh", "Service/kWh", "Electricity", "Service", "Yuan")
    rows = [tuple(map(say, titles))]
    for line in bill.lines:
        rows.append(
            (
                line.band,
                format_kwh(line.energy_dwh),
                format_price(line.electricity_price),
                format_price(line.service_price),
                format_money(line.electricity_fee),
                format_money(line.service_fee),
                format_money(line.amount),
            )
        )
    for fee in bill.fees:
        title = say(_FEE_TITLES[fee.kind])
        if fee.duration_ms is not None:
            title += f", {timedelta(seconds=fee.duration_ms // 1000)}"
        rows.append((title, "", "", "", "", "", format_money(fee.amount)))
    electricity = format_money(sum((line.electricity_fee for line in bill.lines), Decimal(0)))
    service = format_money(sum((line.service_fee for line in bill.lines), Decimal(0)))
    energy, amount = format_kwh(bill.energy_dwh), format_money(bill.amount)
    rows.append((say("Total"), energy, "", "", electricity, service, amount))
    return format_table(rows, "<>>>>>>")


def format_unbilled(usage: "Usage") -> str | None:
    causes = sorted(usage.unbilled_dwh.items())
    return ", ".join(f"{format_kwh(dwh)} kWh ({say(cause)})" for cause, dwh in causes) or None


def format_receipt(session: "Session", zone: tzinfo) -> str:
    """The session, its bill by band, and what happened to the card. Times are in `zone`."""
    view, usage = session.view(), session.usage
    heading = {
        "Session": session.id,
        "Pile": say(f"{session.pile}, connector {session.connector}"),
        "Card": f"{session.card} ({say(session.scheme)})",
        "State": say(session.state),
        "Started": format_time(session.started_ms, zone),
        "Ended": None if session.ended_ms is None else format_time(session.ended_ms, zone),
        "Duration": usage and timedelta(seconds=usage.duration_ms // 1000),
        "Stop reason": _word(session.reason),
        "Energy so far": None if session.bill else f"{format_kwh(session.energy_dwh)} kWh",
        "Not billed": format_unbilled(usage) if usage else None,
        "Flags": ", ".join(map(say, view["flags"])) or None,
    }
    payment = {
        "Beyond the funds, not charged": view["overrun"] if session.overrun else None,
        "Amount" if session.bill else "Amount so far": view["amount"],
        "Billed by": _word(view["billed_by"]),
        "Debited": view["debited"],
        "Disputed": view["disputed"] if session.disputed else None,
        "Refund due": view["refund_due"] if Decimal(view["refund_due"]) else None,
        "Balance before": view["balance_before"],
        "Balance after": view["balance_after"],
        "TAC": session.tac,
    }
    bill = [format_bill(session.bill)] if session.bill else []
    return "\n\n".join([_facts(heading, "<<"), *bill, _facts(payment, "<>")])


def describe_movement(movement: "Movement") -> str:
    """What the desk says as soon as it is done."""
    ids = f"Movement {movement.id}"
    if movement.session:
        ids = f"Movement {movement.id}, session {movement.session}"
    amount, balance = format_money(movement.amount), format_money(movement.balance_after)
    done = _MOVED[movement.action].format(
        card=movement.card, amount=amount, balance=balance, ids=ids
    )
    return "\n".join(map(say, [done, *(_FLAGS[flag] for flag in movement.flags)]))


def describe_adjustment(adjustment: "Adjustment") -> str:
    verdict = "moved" if adjustment.moved else "stayed where it was"
    done = _ADJUSTED[adjustment.action].format(**adjustment.view(), verdict=verdict)
    return say(f"Card {adjustment.card}: {done}. Adjustment {adjustment.id}.")


def format_desk_receipt(view: Mapping[str, Any], started_ms: int, zone: tzinfo) -> str:
    """A movement's or an adjustment's view, with its `pile`."""
    heading = {
        "Receipt": view["id"],
        "Desk": view["pile"],
        "Card": view["card"],
        "Action": say(view["action"].replace("_", "-")),
        "State": say(view["state"]),
        "Time": format_time(started_ms, zone),
        "Paid by": _word(view.get("means")),
        "Money moved": {True: say("yes"), False: say("no"), None: None}[view.get("moved")],
        "Session": view.get("session"),
        "Reason": view.get("reason"),
        "Flags": ", ".join(map(say, view.get("flags", ()))) or None,
    }
    shares = [(say(f"For {share['record']}"), share["amount"]) for share in view["shares"]]
    payment = {
        "Amount": view["amount"],
        "Balance before": view.get("balance_before"),
        "Balance after": view.get("balance_after") if view["state"] == "done" else None,
        "TAC": view.get("tac"),
    }
    parts = (_facts(heading, "<<"), format_table(shares, "<>"), _facts(payment, "<>"))
    return "\n\n".join(filter(None, parts))


def _facts(facts: Mapping[str, object], align: str) -> str:
    return format_table([(say(name), it) for name, it in facts.items() if it is not None], align)


def _word(code: str | None) -> str | None:
    return code and say(code)
