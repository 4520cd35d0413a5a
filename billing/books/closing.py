"""Closing a day. Whatever a ledger learns afterwards is dated later, so the day never changes."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from billing.books.accounts import Account
from billing.books.dating import UNDATED
from billing.books.facts import Event
from billing.books.reading import Closes, LeftOut, all_items, chain_lengths, of_kinds
from billing.errors import InputError, LedgerError
from billing.ledger.schema import entries
from billing.ledger.store import Ledger
from billing.ledger.transaction import CENTRE, append_local
from billing.money import format_money
from billing.session import ZERO
from billing.tables import Progress
from billing.timeline import TRUSTED_MS
from billing.times import local_time, to_ms


@dataclass(frozen=True, slots=True)
class TillCount:
    """The cash that has come in since the last close, less what went out, as the clerk found it."""

    counted: Decimal
    reason: str | None = None  # why it differs from the books


def close_day(
    ledger: Ledger,
    day: date,
    zone: ZoneInfo,
    now_ms: Callable[[], int],
    count: TillCount | None = None,
    progress: Progress = lambda done, total: None,
) -> tuple[dict[str, Any], bool]:
    """Close `day` and all before it. Returns the close that covers it, and whether it is new."""
    central = ledger.database.path is None
    chain = CENTRE if central else ledger.pile
    from_ms = _start_ms(day, zone)
    if from_ms not in TRUSTED_MS or now_ms() not in TRUSTED_MS or from_ms > now_ms():
        raise InputError(
            f"by this machine's clock {day} has not begun, or is long past; check both"
        )
    if count and central:
        raise InputError("the centre has no till; count each desk's when that desk closes")
    until_ms = _start_ms(day + timedelta(days=1), zone)
    body: dict[str, Any] = {"id": f"close/{chain}/{day}", "day": str(day), "until_ms": until_ms}
    with ledger.database.read(snapshot=True) as connection:
        last = Closes(connection).last(chain)
        if last and last["until_ms"] >= until_ms:
            return last, False
        body["from_ms"] = last["until_ms"] if last else from_ms
        head = chain_lengths(connection).get(chain, 0)
        if count:
            till, pending = _till(connection, body["from_ms"], until_ms, now_ms(), progress)
            body |= _counted(count, till, local_time(body["from_ms"], zone).date(), pending)
    with ledger.database.write() as connection:
        kinds = ("day_closed", "movement", "adjustment") if count else ("day_closed",)
        since = of_kinds(*kinds).where(entries.c.pile == chain, entries.c.seq > head)
        if connection.execute(since).first():
            raise LedgerError("another command has just used the desk; close the day again")
        if central:
            body["heads"] = chain_lengths(connection)
        append_local(connection, chain, "day_closed", body, now_ms())
    return body, True


def _start_ms(day: date, zone: ZoneInfo) -> int:
    return to_ms(datetime.combine(day, time(), zone))


def _till(
    connection: Connection, from_ms: int, until_ms: int, now_ms: int, progress: Progress
) -> tuple[Decimal, list[str]]:
    """The cash of the range, and the movements whose cash may be in the till but is not posted."""
    till, pending = ZERO, list[str]()
    for item in all_items(connection, progress, LeftOut()):
        pending += (
            each.fact.record for each in item.pending() if Account.TILL in each.fact.amounts
        )
        for posting in item.postings:
            at_ms = now_ms if posting.at_ms == UNDATED else posting.at_ms  # the close will date it
            if from_ms <= at_ms < until_ms and posting.fact.event is not Event.TILL_COUNT:
                till += posting.amounts.get(Account.TILL, ZERO)
    return till, pending


def _counted(
    count: TillCount, till: Decimal, since: date, pending: list[str]
) -> dict[str, str | None]:
    shown = {"counted": count.counted, "till": till, "till_short": till - count.counted}
    told = {name: format_money(amount) for name, amount in shown.items()}
    if count.counted != till and not count.reason:
        cash = f"{told['till']} in cash"
        if pending:
            cash = f"{cash} without the pending {pending[0]} (see ledger outstanding)"
        raise InputError(
            f"from {since} the books have {cash}, and the count is {told['counted']}; count again,"
            " or give --reason to record the difference. The day is still open"
        )
    return {**told, "reason": count.reason}
