"""The issuer's file: each debit and load in the books, with the values that its TAC covers."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import groupby, islice
from typing import Any
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, select

from billing.books.accounts import Account
from billing.books.facts import Event
from billing.books.items import Item, Posting
from billing.books.listings import by_date, in_order
from billing.export import Selection, sheet_time
from billing.ledger.records import UNREADABLE, parse_body
from billing.ledger.schema import entries
from billing.money import format_money
from billing.movement import Action
from billing.session import ZERO, Scheme
from chargecard.cards.profile import PurseProfile
from chargecard.issuing.tacs import movement_type

_COVERED = ("type", "terminal_id", "when", "terminal_seq", "online_seq", "balance_units", "factors")
SETTLEMENT_COLUMNS = (
    *("count", "time", "pile", "record", "event", "card", "amount", "amount_units", "tac"),
    *_COVERED,
    "sum",
)
_BATCH = 500


class Settlement:
    """The counts and sums are whole once `rows` has been read to its end."""

    def __init__(self, connection: Connection, profile: PurseProfile, zone: ZoneInfo) -> None:
        self._connection, self._profile, self._zone = connection, profile, zone
        self._counts = {"debits": 0, "loads": 0}
        self._sums = {"debits": ZERO, "loads": ZERO}
        self.has_disputes = False  # in the range of `rows`, which leaves them out

    def rows(self, items: Iterable[Item], selection: Selection) -> Iterator[dict[str, Any]]:
        """Each row has the count and the sum so far, so the last has the file's."""

        def noting_disputes(item: Item) -> Item:
            self.has_disputes = self.has_disputes or any(_claimed(item, selection))
            return item

        return self._rows(in_order(map(noting_disputes, items), selection))

    def disputed(self, items: Iterable[Item], selection: Selection) -> Iterator[dict[str, Any]]:
        """Like `rows`, for the debits and loads that the issuer has yet to decide."""
        return self._rows(by_date(each for item in items for each in _claimed(item, selection)))

    def _rows(self, postings: Iterable[Posting]) -> Iterator[dict[str, Any]]:
        changes = _card_changes(postings)
        while batch := list(islice(changes, _BATCH)):
            bodies = self._bodies([posting for posting, _ in batch])
            for posting, change in batch:
                yield self._row(posting, change, bodies[posting.proof.pile, posting.proof.seq])

    def view(self) -> dict[str, Any]:
        sides = {
            side: {"count": count, "sum": format_money(self._sums[side])}
            for side, count in self._counts.items()
        }
        return self._so_far() | sides

    def _so_far(self) -> dict[str, Any]:
        amount = format_money(sum(self._sums.values(), ZERO))
        return {"count": sum(self._counts.values()), "sum": amount}

    def _row(self, posting: Posting, change: Decimal, body: str) -> dict[str, Any]:
        fact = posting.proof.fact
        side = "loads" if fact.event in (Event.ISSUE, Event.TOP_UP, Event.REFUND) else "debits"
        amount = change if side == "loads" else -change  # a correction is negative
        self._counts[side] += 1
        self._sums[side] += amount
        row: dict[str, Any] = dict.fromkeys(SETTLEMENT_COLUMNS) | self._so_far()
        row |= {"time": sheet_time(posting.at_ms, self._zone), "pile": posting.pile}
        row |= {"record": fact.record, "event": fact.event.value, "card": fact.card}
        row["amount"] = format_money(amount)
        try:
            return row | _covered(parse_body(body), amount, self._profile)
        except UNREADABLE:  # the money is in the books, so the row stays, without its proof
            return row

    def _bodies(self, postings: list[Posting]) -> dict[tuple[str, int], str]:
        bodies: dict[tuple[str, int], str] = {}
        places = sorted({(posting.proof.pile, posting.proof.seq) for posting in postings})
        for pile, of_pile in groupby(places, lambda place: place[0]):
            wanted = (entries.c.pile == pile, entries.c.seq.in_([seq for _, seq in of_pile]))
            found = self._connection.execute(select(entries.c.seq, entries.c.body).where(*wanted))
            bodies |= {(pile, seq): body for seq, body in found}
        return bodies


def _claimed(item: Item, selection: Selection) -> Iterator[Posting]:
    """What each undecided dispute in the range would post, if the card did change."""
    for told in item.disputes():
        if selection.covers(told.at_ms, told.pile):
            amounts = told.fact.amounts
            if told.fact.event is Event.PAID_ELSEWHERE:
                amounts = {Account.TAKEN: told.fact.amount}
            if (posting := Posting(*told, amounts, item.origin.pile, told)).card_change:
                yield posting


def _card_changes(postings: Iterable[Posting]) -> Iterator[tuple[Posting, Decimal]]:
    """One load may pay the refunds of several sessions, and has one TAC."""
    changes = (posting for posting in postings if posting.card_change)
    for _, same in groupby(changes, lambda posting: (posting.pile, posting.seq)):
        parts = list(same)
        yield parts[0], sum((part.card_change for part in parts), ZERO)


def _covered(body: dict[str, Any], amount: Decimal, profile: PurseProfile) -> dict[str, Any]:
    evidence, units = body["evidence"], int(amount / Decimal(body["unit"]))
    shown: dict[str, Any] = {"amount_units": units, "tac": body.get("tac") and str(body["tac"])}
    if "factors" not in evidence:  # a Mifare card, or a virtual card's first balance
        return shown
    grey = body.get("scheme") == Scheme.GREY_LOCK
    if "action" in body:
        kind = movement_type(profile, Action(body["action"]))
    else:
        kind = profile.debit_type if grey else profile.purchase_type
    shown |= {"type": f"{kind:02X}", "when": str(evidence["debit_when" if grey else "when"])}
    shown |= {name: str(evidence[name]) for name in ("terminal_id", "factors")}
    if "terminal_seq" in evidence:  # a grey debit carries the number after its lock's
        shown["terminal_seq"] = (int(evidence["terminal_seq"]) + grey) % 2**32
    if "online_seq" in evidence:
        shown["online_seq"] = int(evidence["online_seq"])
    if "raw_balance" in evidence:
        shown["balance_units"] = int(evidence["raw_balance"]) + units
    return shown
