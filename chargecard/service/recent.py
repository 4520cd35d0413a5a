"""Each card's recent past at this pile, which tells a driver who leaves from one who comes."""

import math
from collections.abc import Iterable
from dataclasses import replace

from billing.session import Session
from chargecard.clock import Clock
from chargecard.service.connectors import Connector
from chargecard.service.evidence import CardNumbers
from chargecard.service.store import SessionStore
from chargecard.service.taps import Past

MAX_CARDS = 64  # more can pile up only under a controller that never sends `unplug`


class RecentCards:
    """It outlives a restart. Every method takes the store's lock."""

    def __init__(self, store: SessionStore, clock: Clock, places: Iterable[Connector]) -> None:
        self._store = store
        self._clock = clock
        self._cards: dict[str, Past] = {}
        if stored := store.ledger.recall("recent"):
            then_s = clock.monotonic()  # the outage does not count: the wall clock may have stepped
            for card, (session_id, connector, due, group, *ages) in stored["cards"].items():
                closed_s, left_s = (then_s - float(age_s) for age_s in ages)
                self._cards[card] = Past(session_id, connector, due, closed_s, left_s, group)
        for place in places:  # the released ledgers name only the connector's last card
            if place.last_card and place.last_session and not stored:
                self._cards[place.last_card] = Past(place.last_session, place.number, True)

    def of(self, card: str) -> Past | None:
        return self._cards.get(card)

    def others(self, card: str) -> tuple[Past, ...]:
        with self._store.lock:
            return tuple(past for other, past in self._cards.items() if other != card)

    def car_is_here(self, card: str) -> bool:
        past = self._cards.get(card)
        return past is not None and past.car_is_here

    def awaits_receipt(self, uid: str) -> bool:
        """Whether this card's next tap can only finish: it pays, or is shown its receipt."""
        now_s = self._clock.monotonic()
        with self._store.lock:
            return any(p.uid == uid and p.awaits_receipt(now_s) for p in self._cards.values())

    def anyone(self) -> bool:
        now_s = self._clock.monotonic()
        with self._store.lock:
            return any(_matters(past, now_s) for past in self._cards.values())

    def forget_old(self) -> None:
        """So that a restart does not bring back a driver who has long gone."""
        now_s = self._clock.monotonic()
        with self._store.lock:
            if not all(_matters(past, now_s) for past in self._cards.values()):
                self._save()

    def ended(self, card: str, session: Session) -> None:
        """A charge has ended, or is about to, and this card has yet to see the receipt."""
        group = session.group if card == session.card else None
        uid = CardNumbers.of(session).names(card)[0] if card == session.card else ""
        now_s = self._clock.monotonic()
        self._set(card, Past(session.id, session.connector, True, now_s, group=group, uid=uid))

    def gave_up(self, session: Session) -> None:
        """A session has left its car with no energy given."""
        self._set(session.card, Past(session.id, session.connector))

    def closed(self, card: str, session: Session, *, seen: bool) -> None:
        """The card pays for its session. `seen`: at a tap that came to finish it."""
        with self._store.lock:
            past = self._about(card, session) or Past(session.id, 0, left_s=-math.inf)
            due = past.receipt_due and not seen
            self._set(card, replace(past, receipt_due=due, closed_s=self._clock.monotonic()))

    def shown(self, card: str, session: Session) -> None:
        """Only the first sight of a receipt counts, so that taps do not prolong the leaving."""
        with self._store.lock:
            own = self._about(card, session)
            past = own or self._about(session.card, session)  # a colleague follows the same car
            if past and (past.receipt_due or not own):
                now_s = self._clock.monotonic()
                self._set(card, replace(past, receipt_due=False, closed_s=now_s))

    def unplugged(self, connector: int) -> None:
        with self._store.lock:
            for card, past in self._at(connector):
                self._set(card, replace(past, left_s=min(past.left_s, self._clock.monotonic())))

    def plugged(self, connector: int) -> None:
        """A car that has left needs no receipt now. With no unplug, this may be that car.

        But a card that got no energy can no longer count on its car being there.
        """
        with self._store.lock:
            for card, past in self._at(connector):
                if not past.car_is_here:
                    self._set(card, replace(past, receipt_due=False))
                elif past.closed_s == -math.inf and not past.receipt_due:
                    self._set(card, replace(past, left_s=self._clock.monotonic()))

    def _about(self, card: str, session: Session) -> Past | None:
        past = self._cards.get(card)
        return past if past and past.session_id == session.id else None

    def _at(self, connector: int) -> list[tuple[str, Past]]:
        return [(card, past) for card, past in self._cards.items() if past.connector == connector]

    def _set(self, card: str, past: Past) -> None:
        with self._store.lock:
            self._cards.pop(card, None)
            self._cards[card] = past
            self._save()

    def _save(self) -> None:
        now_s = self._clock.monotonic()
        kept = [(card, past) for card, past in self._cards.items() if _matters(past, now_s)]
        self._cards = dict(kept[-MAX_CARDS:])
        # Ages as text, since JSON has no infinity.
        cards = {
            card: [past.session_id, past.connector, past.receipt_due, past.group]
            + [f"{now_s - at_s:.3f}" for at_s in (past.closed_s, past.left_s)]
            for card, past in self._cards.items()
        }
        self._store.remember("recent", {"cards": cards})


def _matters(past: Past, now_s: float) -> bool:
    return past.car_is_near(now_s) or past.is_leaving(now_s)
