"""What the reader's thread asks of a fleet's centre. It waits briefly, and holds no lock."""

import logging
import math

from billing.card_ids import mask
from billing.errors import LedgerError
from billing.fleet.enquiry import CardNews, Enquiries
from billing.session import Session
from chargecard.clock import Clock
from chargecard.service.store import SessionStore
from chargecard.settings import FleetSettings

log = logging.getLogger(__name__)

MIN_OFFLINE_S = 60.0


class Centre:
    """Without an answer, the pile goes by what it has pulled."""

    def __init__(self, store: SessionStore, clock: Clock, settings: FleetSettings) -> None:
        self._store = store
        self._clock = clock
        self._settings = settings
        self._enquiries = Enquiries(settings.url, store.ledger.pile, self._hear)
        self._offline_until_s = -math.inf

    def debts(self, card: str) -> tuple[Session, ...]:
        """Of a card that is locked elsewhere. Its driver has nothing to lose by the wait."""
        return self._ask(card).debts

    def check_counter(self, card: str) -> bool:
        """A pile with a site is not sent other sites' Mifare counters. Returns whether it asked.

        This driver could charge at once, so a link that is known to be down is not tried.
        """
        if not self._settings.site or self._clock.monotonic() < self._offline_until_s:
            return False
        self._ask(card)
        return True

    def note_contact(self, *, worked: bool) -> None:
        """For any thread. A failure counts until a later sync has had its turn."""
        pause_s = max(MIN_OFFLINE_S, 2 * self._settings.interval_s)
        self._offline_until_s = -math.inf if worked else self._clock.monotonic() + pause_s

    def _ask(self, card: str) -> CardNews:
        self._store.flush()  # the controller's screen can then say "hold the card"
        try:
            return self._enquiries.about(card, self._settings.ask_timeout_s)
        except LedgerError as error:
            log.warning("asking the centre about card %s: %s", mask(card), error)
            self.note_contact(worked=False)
            return CardNews()

    def _hear(self, card: str, news: CardNews) -> None:
        self.note_contact(worked=True)
        if news.counter > self._store.ledger.counter(card):
            self._store.queue(lambda transaction: transaction.raise_counter(card, news.counter))
            self._store.flush()
