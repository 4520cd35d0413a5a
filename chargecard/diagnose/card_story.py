"""Why a card is refused or locked, and what it owes: from the card, and from the ledger."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import Any

from sqlalchemy import select

from billing.card_ids import card_names, reversed_id
from billing.fees import NO_FEES
from billing.ledger.endings import cards_ending
from billing.ledger.names import KnownCard, all_names, cards_named
from billing.ledger.schema import events
from billing.ledger.store import Ledger
from billing.lists import Listing, standing
from billing.metering import Usage
from billing.money import format_money
from billing.pricing import headroom_dwh
from billing.session import ZERO, Scheme, Session, State
from billing.tariff import Tariff
from billing.timeline import Timeline
from billing.times import local_time
from chargecard.diagnose.card_reading import CardFacts
from chargecard.diagnose.findings import Finding, found
from chargecard.settings import CardSettings

_CARDS_TOLD = 5
_EVENTS_READ = 200
_REFUSALS_TOLD = 3
_SESSIONS_READ = 20


@dataclass(frozen=True, slots=True)
class Witness:
    """What there is to ask about a card, besides the card."""

    cards: CardSettings
    ledger: Ledger | None
    now_ms: int
    zone: tzinfo
    tariff: Tariff | None = None
    clock_doubted: bool = False  # by the running service, which has seen it step

    @property
    def _trusts_clock(self) -> bool:
        """Otherwise the service takes no card and no row for expired."""
        return not self.clock_doubted and Timeline.begin(self.now_ms).trusted

    def about_card(self, facts: CardFacts) -> Iterator[Finding]:
        """The card on the reader."""
        balance = "?" if facts.balance is None else format_money(facts.balance)
        known = {"uid": facts.uid, "expiry": facts.expiry, "detail": facts.error}
        more = {name: value for name, value in known.items() if value}
        yield found(f"card_{facts.kind}", card=facts.number, balance=balance, **more)
        yield from self._unfit(facts)
        if self.ledger:
            names = facts.names
            if facts.kind == "unread" and self.cards.accepts(Scheme.STORED_VALUE):
                # The service will read the number that the ledger has.
                names = tuple(dict.fromkeys((*names, *all_names(self.ledger, facts.uid))))
            yield from self._records(self.ledger, KnownCard(facts.number, names), facts)
        elif facts.lock:
            yield found("card_locked", terminal=facts.lock.terminal, time=facts.lock.when)

    def about_number(self, ledger: Ledger, number: str) -> Iterator[Finding]:
        """A card that is not at hand, by any of its numbers."""
        yield found("card_asked", card=number)
        cards = cards_named(ledger, number)
        if not ledger.holds_money(number):
            cards = _as_presented(ledger, number) or cards
        for card in cards[:_CARDS_TOLD]:
            if len(cards) > 1:
                yield found("card_one_of_several", count=len(cards), names=", ".join(card.names))
            yield from self._records(ledger, card, None)

    def about_ending(self, ledger: Ledger, ending: str) -> Iterator[Finding]:
        """Each card whose number ends in these four digits."""
        cards = cards_ending(ledger, ending)
        if not cards:
            yield found("card_ending_unknown", ending=ending)
        elif len(cards) > 1:
            told = min(len(cards), _CARDS_TOLD)
            yield found("card_ending_shared", ending=ending, count=len(cards), told=told)
        for card in cards[:_CARDS_TOLD]:
            yield from self.about_number(ledger, card)

    def _unfit(self, facts: CardFacts) -> Iterator[Finding]:
        cards, today = self.cards, local_time(self.now_ms, self.zone).date()
        if facts.expiry and today > facts.expiry and self._trusts_clock:
            yield found("card_expired", expiry=facts.expiry, today=today)
        if facts.start and today < facts.start and self._trusts_clock:
            yield found("card_not_yet_valid", start=facts.start, today=today)
        balance = facts.balance
        if balance is not None and not self._suffices(balance):
            fees = self.tariff.rates_at(self.now_ms).fees if self.tariff else NO_FEES
            least = format_money(
                max(cards.min_balance, cards.reserve + max(fees.start, fees.minimum))
            )
            yield found("card_low_balance", balance=format_money(balance), least=least)
        if not facts.can_lock and not cards.accepts(Scheme.PREPAY):
            yield found("card_no_grey_lock")

    def _suffices(self, funds: Decimal) -> bool:
        if funds < self.cards.min_balance:
            return False
        budget = funds - self.cards.reserve
        if self.tariff is None:
            return budget > 0
        return headroom_dwh(Usage.begin(0, self.now_ms), self.tariff, budget) != 0

    def _records(
        self, ledger: Ledger, card: KnownCard, facts: CardFacts | None
    ) -> Iterator[Finding]:
        if facts and facts.counter is not None and facts.counter < ledger.counter(facts.number):
            yield found("card_rolled_back")
        yield from self._lists(ledger, card, facts)
        yield from self._debts(ledger, card.card, facts)
        yield from self._refusals(ledger, card.names)

    def _lists(self, ledger: Ledger, card: KnownCard, facts: CardFacts | None) -> Iterator[Finding]:
        names = card.names
        rows = [row for name in names for row in ledger.listed(name)]
        valid = standing(rows, self.now_ms if self._trusts_clock else 0)
        yield from (found(f"card_on_{name}") for name in sorted(valid))
        for row in rows:
            if row.expires_ms and row.list not in {*valid, "blocked"}:
                yield found("card_listing_ended", list=row.list, time=self._time(row.expires_ms))
        for backwards in map(reversed_id, names):
            for name in sorted({row.list for row in ledger.listed(backwards)} - {*valid}):
                if backwards not in names:
                    yield found("card_reversed", list=name, listed=backwards)
        asked = self.cards.account.ask_controller and card_names(card.card, None)
        by_uid_alone = facts and facts.kind == "plain" and not asked
        if not valid and (self.cards.require_allowed or by_uid_alone):
            yield found("card_not_allowed")
        yield from self._credit(ledger, card.card, facts, valid.get("allowed"))

    def _credit(
        self, ledger: Ledger, number: str, facts: CardFacts | None, row: Listing | None
    ) -> Iterator[Finding]:
        holds_money = ledger.holds_money(number)
        if facts and facts.kind == "plain" and holds_money:
            yield found("card_borrowed_uid")
        on_account = not holds_money and (facts is None or facts.serial is None)
        if on_account and row and row.credit is not None:
            left = max(row.credit - ledger.owed(number), ZERO)
            code = "card_credit_left" if left and self._suffices(left) else "card_no_credit"
            yield found(code, credit=format_money(row.credit), left=format_money(left))

    def _debts(self, ledger: Ledger, number: str, facts: CardFacts | None) -> Iterator[Finding]:
        unfinished = ledger.open_sessions(number)
        recent = ledger.sessions(_SESSIONS_READ, card=number).sessions
        collected = {session.evidence.get("collects") for session in recent}
        debts = [debt for debt in ledger.debts(number) if debt.id not in collected]
        for session in unfinished:
            yield self._session(_open_code(session), session)
        for debt in debts:
            yield self._session("card_owes_elsewhere", debt)
        for session in recent:
            if session.refund_due:
                refund = format_money(session.refund_due)
                yield found("card_refund_due", session=session.id, amount=refund)
        if owed := ledger.owed(number):
            yield found("card_owes_on_credit", amount=format_money(owed))
        if unfinished or debts:
            return
        if facts and facts.lock:
            yield found("card_locked", terminal=facts.lock.terminal, time=facts.lock.when)
        elif owed:
            return
        elif recent or facts:
            yield found("card_owes_nothing")
        else:
            yield found("card_no_sessions")
            yield from _typed_backwards(ledger, number)

    def _session(self, code: str, session: Session) -> Finding:
        return found(
            code,
            session=session.id,
            pile=session.pile,
            connector=session.connector,
            time=self._time(session.started_ms),
            amount=format_money(session.owed),
        )

    def _refusals(self, ledger: Ledger, names: tuple[str, ...]) -> Iterator[Finding]:
        """The latest refusal for each reason, back to the card's last good start."""
        named = {event["seq"]: event for name in names for event in _events_naming(ledger, name)}
        latest: dict[str, str] = {}
        for _, event in sorted(named.items(), reverse=True):
            if event.get("card") not in names:
                continue
            if event["type"] == "session" and event["state"] == State.CHARGING:
                break
            if event["type"] == "card_refused":
                latest.setdefault(event["reason"], event["at"])
        for reason, at in list(latest.items())[:_REFUSALS_TOLD]:
            at_ms = int(datetime.fromisoformat(at).timestamp()) * 1000
            yield found("card_refused", reason=reason, time=self._time(at_ms))

    def _time(self, at_ms: int) -> str:
        return f"{local_time(at_ms, self.zone):%Y-%m-%d %H:%M:%S}"


def _open_code(session: Session) -> str:
    if session.state is State.NEEDS_UNLOCK:
        return "card_needs_unlock"
    if not session.confirmed:
        return "card_start_torn"
    if session.on_connector:
        return "card_charging"
    return "card_debit_torn" if session.state is State.SETTLING else "card_owes"


def _as_presented(ledger: Ledger, number: str) -> list[KnownCard]:
    """A purse that was refused before it could prove itself has left its numbers in an event."""
    for event in _events_naming(ledger, number):
        if event["type"] == "card_presented" and event["card"] != event["uid"]:
            names = CardFacts("purse", event["card"], event["uid"], serial=event["card"]).names
            if number in names:
                return [KnownCard(event["card"], names)]
    return []


def _typed_backwards(ledger: Ledger, number: str) -> Iterator[Finding]:
    """The number may come from a desk reader that prints UIDs the other way round."""
    backwards = reversed_id(number)
    seen = _events_naming(ledger, backwards) if backwards != number else []
    if any(backwards in (event.get("card"), event.get("uid")) for event in seen):
        yield found("card_seen_reversed", card=backwards)


def _events_naming(ledger: Ledger, number: str) -> list[dict[str, Any]]:
    """Newest first. The number may be the end of a longer one, as a printed number is."""
    query = select(events).where(events.c.body.contains(f'{number}"', autoescape=True))
    with ledger.database.read() as connection:
        rows = connection.execute(query.order_by(events.c.seq.desc()).limit(_EVENTS_READ))
        return [{"seq": row.seq, **json.loads(row.body)} for row in rows]
