"""Gathers what the pile knows of a card and of its connectors, and asks what the tap means."""

import math
from dataclasses import dataclass, replace

from billing.session import Session, SessionFlag
from chargecard.service.connectors import Connectors
from chargecard.service.evidence import CardNumbers
from chargecard.service.pile_time import PileTime
from chargecard.service.presence import Presentation
from chargecard.service.presented import PresentedCard
from chargecard.service.recent import RecentCards
from chargecard.service.standing import CardLists, Standing
from chargecard.service.store import SessionStore
from chargecard.service.taps import Meaning, Start, Tap, meaning_of
from chargecard.settings import PileSettings


@dataclass
class Admission:
    _store: SessionStore
    _time: PileTime
    _settings: PileSettings
    _lists: CardLists
    _connectors: Connectors
    _recent: RecentCards

    def meaning(
        self, card: PresentedCard, session: Session | None, now: Presentation, *, can_pay: bool
    ) -> Meaning:
        if session is None:
            card.standing = self._lists.standing(card.names, card.info)
            if card.on_platform and not card.standing.refusal:  # our own refusal wins
                word = card.verdict
                card.standing = (
                    Standing(word.refusal, group=word.group) if word else Standing(unasked=True)
                )
        company = [
            each.number for each in now.cards.values() if each.number and each.key != card.key
        ]
        with self._store.lock:
            past, now_s = self._recent.of(card.number), self._time.monotonic()
            # A selection made while this card's car was finishing is another driver's.
            since_s = past.closed_s if past and past.car_is_near(now_s) else -math.inf
            tap = Tap(
                card.number,
                card.standing,
                session and self._store.latest(session),
                past,
                self._connectors.selected(
                    [card.number, *company], -math.inf if session else since_s
                ),
                now.start,
                can_pay,
                now_s,
                tuple(filter(None, map(self._recent.of, company))),
                self._recent.others(card.number),
                card.asked,
                self._connectors.has_selection(),
                now.refused_start,
            )
            return meaning_of(tap, self._connectors.places(), self._settings)

    def meaning_without_card(self, name: str, selected: int | None, begun: Start | None) -> Meaning:
        """Of an order to start. Unlike a tap, it cannot mean "finish"."""
        standing = Standing(self._lists.standing([name], None).refusal)
        with self._store.lock:
            past = self._recent.of(name)
            # An order that was given up before its car came does not hold up the next.
            past = replace(past, receipt_due=False) if past and past.connector else None
            tap = Tap(name, standing, None, past, selected, begun, now_s=self._time.monotonic())
            return meaning_of(tap, self._connectors.places(), self._settings)

    def may_have_company(self, uid: bytes) -> bool:
        """Whether another card in the same wallet could change what this card's tap means."""
        with self._store.lock:
            live, name = self._store.live(), uid.hex().upper()
            running = (CardNumbers.of(each).names(each.card) for each in live if each.on_connector)
            if any(names[0] == name for names in running) or self._recent.awaits_receipt(name):
                return False
            waits = any(each.awaits_card for each in self._connectors.places())
            return bool(live) or self._recent.anyone() or not waits

    def start_of(self, session: Session) -> Start | None:
        """What a session was begun for, if it is still there to be started."""
        with self._store.lock:
            session = self._store.latest(session)
            if not (session.on_connector or self._may_lock_again(session)):
                return None
            place = self._connectors.places()[session.connector - 1]
            car = place.car if place.stay.is_plugged else None
            return Start(place.number, car, place.awaits_any_car)

    def keep_selection_for(self, card: str | None) -> None:
        """Whoever chose a connector for this card may be gone when another card comes."""
        if self._settings.pairing == "strict":
            with self._store.lock:
                self._connectors.keep_selection_for(card or "")

    def spend_selection(self, connector: int | None = None) -> None:
        """The tap that the selection was made for has come, so it is not the next driver's."""
        with self._store.lock:
            self._connectors.deselect(only=connector)

    def _may_lock_again(self, session: Session) -> bool:
        """The SAM's verdict on its lock was lost, and the car that it was for still waits."""
        past = self._recent.of(session.card)
        if SessionFlag.UNCONFIRMED not in session.flags or session.abandoned or past is None:
            return False
        return (
            past.session_id == session.id
            and past.car_is_here
            and self._connectors.places()[session.connector - 1].awaits_card
            and self._connectors.selected([session.card], -math.inf) in (None, session.connector)
        )
