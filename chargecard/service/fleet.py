"""The service's thread that syncs with the fleet. It keeps out of the way of cards."""

import logging
import random
import threading
from contextlib import suppress
from functools import partial

from billing.errors import InputError, LedgerError
from billing.fleet import pull
from billing.fleet.link import connect
from billing.fleet.releases import RELEASED, Closing
from billing.fleet.sync import sync
from billing.session import State
from chargecard.service.hardware import Hardware
from chargecard.service.host import Host
from chargecard.service.pile import Pile
from chargecard.service.refusals import RequestRefused
from chargecard.service.store import Event
from chargecard.service.tariffs import ADOPTED
from chargecard.settings import FleetSettings

log = logging.getLogger(__name__)

TICK_S = 5.0  # how often the ledger is asked for what `ledger sync` has heard
REST_S = 0.02  # between batches, so that a waiting writer gets the ledger
QUIET_S = 2.0  # how long a card has the processor and the ledger to itself
MAX_YIELDS = 5  # so that a busy pile still syncs


class _Stopping(Exception):
    pass


class FleetSync:
    def __init__(self, host: Host, settings: FleetSettings) -> None:
        self._host = host
        self._settings = settings
        self._stopping = threading.Event()
        self._card_seen = threading.Event()
        # A daemon: a call that hangs on a dead link must not hold up the service's exit.
        self._thread = threading.Thread(target=self._run, name="fleet", daemon=True)
        host.listeners.append(self._notice)

    def start(self) -> None:
        with suppress(LedgerError):  # health names it already
            self.act_on_news()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(1)

    def run_round(self) -> None:
        """Sync once. What goes wrong is a warning in health: the pile charges on without it."""
        pile = done = None
        try:
            pile = self._host.pile
            with connect(self._settings.url) as link:
                close = partial(self._close, pile)
                ledger, now_ms = pile.ledger, pile.clock.wall_ms()
                done = sync(ledger, link, now_ms, pause=self._pause, close=close, locks=False)
                trouble = done.trouble
            self.act_on_news()
        except (LedgerError, InputError) as error:
            trouble = str(error)
        if pile and pile.centre:
            pile.centre.note_contact(worked=done is not None)
        self._warn(trouble)

    def act_on_news(self) -> None:
        """What a sync has left in the ledger, here or in `ledger sync` beside the service."""
        self._stop_released()
        self.adopt_tariff()

    def _stop_released(self) -> None:
        pile = self._host.pile
        pile.stop_released(pile.ledger.recall(RELEASED) or [])

    def adopt_tariff(self) -> None:
        """Once for each time that the fleet publishes one, so that the last change wins."""
        pile = self._host.pile
        ledger = pile.ledger
        published = ledger.recall(pull.TARIFF)
        if published and published != ledger.recall(ADOPTED):
            pile.tariffs.replace(ledger.tariff(published["digest"]))
            with ledger.write() as transaction:
                transaction.remember(ADOPTED, published)

    def _run(self) -> None:
        interval_s, due_s = self._settings.interval_s, 0.0
        while not self._stopping.wait(min(due_s, TICK_S) if interval_s else TICK_S):
            due_s -= TICK_S
            try:
                if interval_s and due_s <= 0:
                    # Spread out, or piles that lost power together would call together for ever.
                    due_s = interval_s * random.uniform(0.75, 1.25)
                    self.run_round()
                else:
                    self.act_on_news()
            except (_Stopping, LedgerError):  # health names a ledger's fault already
                continue
            except Exception as error:
                log.exception("the fleet's thread met an unexpected error")
                self._warn(f"unexpected {type(error).__name__}; see the log")

    def _notice(self, events: list[Event]) -> None:
        if any(event["type"] in ("card_presented", "session") for event in events):
            self._card_seen.set()

    def _pause(self) -> None:
        self._stop_released()  # a long pull may follow
        self._stopping.wait(REST_S)
        for _ in range(MAX_YIELDS):
            if not (self._card_seen.is_set() and self._thread.is_alive()):
                break
            self._card_seen.clear()
            self._stopping.wait(QUIET_S)
        if self._stopping.is_set():
            raise _Stopping

    def _close(self, pile: Pile, closings: list[Closing]) -> None:
        """On the reader's thread, so never in the middle of that card's exchange."""

        def close(_: Hardware) -> None:
            with pile.store.lock:
                for closing in closings:
                    if pile.store.get(closing.session.id) == closing.session:
                        pile.store.stage(closing.session, State.SETTLED, **closing.changes)

        with suppress(RequestRefused):  # the next round finds them again
            pile.submit(close)

    def _warn(self, trouble: str | None) -> None:
        if trouble and trouble != self._host.warnings.get("fleet"):
            log.warning("%s", trouble)
        self._host.warnings = {"fleet": trouble} if trouble else {}
