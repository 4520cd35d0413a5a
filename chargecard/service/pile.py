"""The service as one object: `step` is the reader's thread, and the rest is for any thread."""

import logging
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, TypeVar

from billing.errors import LedgerError
from billing.ledger.store import Ledger
from billing.session import Scheme, Session, State
from billing.tariff import Tariff
from chargecard.cards.errors import CardError
from chargecard.errors import UsageError
from chargecard.readers.contract import ReaderError, ReaderOffline, Wiring
from chargecard.service.admission import Admission
from chargecard.service.charging import Charging
from chargecard.service.connectors import Connectors
from chargecard.service.controller import Controller
from chargecard.service.display import Display
from chargecard.service.evidence import PlatformEvidence
from chargecard.service.hardware import Hardware, SamTrouble
from chargecard.service.meters import Meters
from chargecard.service.orders import Orders
from chargecard.service.pile_time import PileTime
from chargecard.service.pins import Pins
from chargecard.service.platform import Platform, Verdict
from chargecard.service.questions import Questions
from chargecard.service.recent import RecentCards
from chargecard.service.refusals import Refusal, Refused, RequestRefused
from chargecard.service.schemes.account import Account
from chargecard.service.schemes.grey_lock import GreyLock
from chargecard.service.schemes.payments import Payments
from chargecard.service.schemes.prepay import Prepay
from chargecard.service.schemes.purse import PurseSams
from chargecard.service.schemes.stored_value import StoredValue
from chargecard.service.standing import CardLists
from chargecard.service.store import SessionStore
from chargecard.service.taps import Start
from chargecard.service.tariffs import Tariffs
from chargecard.service.terminal import Terminal
from chargecard.service.transactions import Transactions
from chargecard.settings import Settings
from dcp_protocol.trace import TraceEvent

log = logging.getLogger(__name__)

T = TypeVar("T")

OFFLINE_REST_S = 0.2
STALLED_S = 120.0  # longer than the worst run of timeouts in one step
KEPT_FRAMES = 1000  # after a fault, polls that reset the field make 200 a second
MAX_JOBS = 8
_WARNINGS = {
    "clock": "the clock is not set, or has jumped ahead, so the cheapest band is charged; set it",
    "pairing": "with several cars the pile guesses which one a card pays for;"
    ' set pile.pairing = "strict"',
    "credit": "some cards on the allowed list may owe any amount; give each row a credit",
}


@dataclass(frozen=True, slots=True)
class Health:
    faults: dict[str, str]  # by part: reader, sam, ledger or service
    warnings: dict[str, str]


class Pile:
    def __init__(
        self,
        settings: Settings,
        ledger: Ledger,
        tariff: Tariff,
        wiring: Wiring | None = None,
        random: Callable[[int], bytes] = os.urandom,
    ) -> None:
        wiring = wiring or Wiring()
        self.settings = settings
        self.clock = clock = wiring.clock
        self.frames: deque[TraceEvent] = deque(maxlen=KEPT_FRAMES)
        self._trace = wiring.trace
        self._wake = threading.Event()
        self._jobs: deque[tuple[Callable[[Hardware], Any], Future[Any]]] = deque()
        self._stopping = False
        self._bug: str | None = None
        self._busy_since_s: float | None = None

        self._random = random
        self.platform: Platform | None = None  # set it before the first step
        self.ledger = ledger
        self.store = store = SessionStore(ledger, clock, settings.ledger.keep_events)
        self.tariffs = Tariffs(store, clock, tariff)
        self.time = time = PileTime(clock, lambda: self.tariffs.current.zone)
        self.questions = Questions(store, clock, random, self._wake.set)
        self.hardware = Hardware(settings, replace(wiring, trace=self._keep_frame), store)

        pile, cards = settings.pile, settings.cards
        connectors = Connectors(store, clock, pile)
        self._recent = recent = RecentCards(store, clock, connectors.all)
        lists = CardLists(ledger, time, require_allowed=cards.require_allowed)
        meters = Meters(time, settings, self.tariffs)
        self._charging = charging = Charging(store, time, pile, connectors, meters, recent)
        is_barred = lists.blocks if cards.stop_when_blocked else lambda _: False
        self.controller = Controller(
            store, clock, connectors, charging, meters, recent, is_barred, self._wake.set
        )

        sams = PurseSams(store, self.hardware, cards.purse, random, self._vacate_sam)
        display = Display(store, self.hardware)
        self._account = Account(store, charging, self.questions, cards, lambda: self.platform)
        ways = {
            Scheme.GREY_LOCK: GreyLock(store, charging, sams, time, cards),
            Scheme.PREPAY: Prepay(store, charging, sams, time, cards),
            Scheme.STORED_VALUE: StoredValue(
                store, charging, self.hardware, display, time, cards, settings.value_slot
            ),
            Scheme.ACCOUNT: self._account,
        }
        self.centre = None
        if settings.fleet and settings.fleet.ask_timeout_s:
            from chargecard.service.centre import Centre  # a pile on its own need not load it

            self.centre = Centre(store, clock, settings.fleet)
        self._payments = Payments(store, ways, self._offers, self._draft, self.centre)
        admission = Admission(store, time, pile, lists, connectors, recent)
        self.orders = Orders(
            store, admission, connectors, charging, self._open_account, self._wake.set
        )
        pins = Pins(self.questions, cards)
        transactions = Transactions(
            store, admission, charging, self._payments, recent, pins, display
        )
        self._terminal = Terminal(
            settings, clock, store, self.hardware, self.questions, admission, transactions, display
        )

    @property
    def book(self) -> SessionStore:
        """`store`, under the name that test rigs may have reached it by."""
        return self.store

    def step(self) -> float:
        """Do what is due, with one poll for a card. Returns how long to rest, in seconds."""
        rest_s = OFFLINE_REST_S
        self.time.is_trusted()  # a jump shows only against the time before it
        self._charging.end_overdue_waits()
        self._recent.forget_old()
        try:
            if self.hardware.tend():
                self._tend_sams()
                rest_s = self._terminal.serve()
        except ReaderOffline as error:
            self.hardware.go_offline(str(error))
        self._run_job()
        self.store.flush()
        self.store.forget_finished()
        return rest_s

    def run(self) -> None:
        """Step until `stop`. Raises only `UsageError`, for a reader that cannot do the job."""
        try:
            while not self._stopping:
                self._wake.clear()
                self._busy_since_s = self.clock.monotonic()
                if rest_s := self._step_whatever_happens():
                    self._wake.wait(rest_s)
        finally:
            self.close()

    def stop(self) -> None:
        """Have `run` return once the card exchange in hand is done. Sessions stay open."""
        self._stopping = True
        self._wake.set()

    def submit(self, job: Callable[[Hardware], T]) -> Future[T]:
        """Have the reader's thread run a short job between two polls."""
        if len(self._jobs) >= MAX_JOBS:
            raise RequestRefused("reader_busy", "too many checks wait for the reader; try later")
        future: Future[T] = Future()
        self._jobs.append((job, future))
        self._wake.set()
        return future

    def stop_released(self, session_ids: list[str]) -> None:
        """These sessions' cards were unlocked elsewhere, and will pay for nothing more."""
        with self.store.lock:
            for session in self.store.live():
                if session.id in session_ids and session.on_connector:
                    self._charging.request_stop(session, "DeAuthorized")

    def close(self) -> None:
        self.hardware.close()
        self.store.close()

    def is_alive(self) -> bool:
        """Whether the reader's thread is making progress."""
        since_s = self._busy_since_s
        return since_s is None or self.clock.monotonic() - since_s < STALLED_S

    def health(self) -> Health:
        hardware = self.hardware
        faults = {
            "reader": hardware.reader_fault,
            "sam": None if hardware.reader_fault else "; ".join(hardware.sam_faults.values()),
            "ledger": self.store.fault,
            "service": self._bug if self.is_alive() else "the reader's thread is stuck; restart",
        }
        return Health({part: cause for part, cause in faults.items() if cause}, self._warnings())

    def _warnings(self) -> dict[str, str]:
        doubts = {
            "clock": not self.time.is_trusted(),
            "pairing": self.settings.pile.guesses,
            "credit": False,
        }
        if self.settings.cards.accepts(Scheme.ACCOUNT) and not self.store.fault:
            with suppress(LedgerError):
                doubts["credit"] = self.ledger.gives_unlimited_credit(self.clock.wall_ms())
        warnings = {part: _WARNINGS[part] for part, holds in doubts.items() if holds}
        if self.platform and (link := self.platform.state()).trouble:
            warnings["platform"] = f"{link.trouble}; messages waiting: {link.backlog}"
        return warnings

    def _offers(self, scheme: Scheme) -> bool:
        return self.settings.cards.accepts(scheme) and self.hardware.supports(scheme)

    def _draft(self, card: str, scheme: Scheme, unit: Decimal) -> Session:
        marks = PlatformEvidence(reported_as=self.platform.paid_name if self.platform else "")
        with self.store.lock:
            return Session(
                # The letter keeps a spreadsheet from reading it as a number.
                id=f"S{self._random(8).hex().upper()}",
                pile=self.settings.pile.id,
                connector=0,
                card=card,
                scheme=scheme,
                state=State.LOCKING,
                started_ms=self.clock.wall_ms(),
                tariff=self.tariffs.for_new_session(),
                unit=unit,
                evidence=marks.stored(),
            )

    def _open_account(self, name: str, start: Start, verdict: Verdict) -> Session:
        if not self.settings.cards.accepts(Scheme.ACCOUNT):
            raise Refused(Refusal.FOREIGN_CARD)
        draft = self._draft(name.upper(), Scheme.ACCOUNT, Account.unit)
        return self._account.open_for_platform(draft, name, start, verdict)

    def _vacate_sam(self, session: Session) -> None:
        if not self._charging.keeps_sam(session):
            self._payments[session.scheme].tend(session, evict=True)

    def _run_job(self) -> None:
        if not self._jobs:
            return
        job, future = self._jobs.popleft()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(job(self.hardware))
            except Exception as error:
                future.set_exception(error)

    def _tend_sams(self) -> None:
        for session in self.store.live():
            if session.sam is None:
                continue
            try:
                self._payments[session.scheme].tend(session)
            except ReaderOffline:
                raise
            except (ReaderError, CardError, SamTrouble, LedgerError, Refused) as error:
                log.debug("session %s must wait for its SAM: %s", session.id, error)

    def _step_whatever_happens(self) -> float:
        try:
            rest_s = self.step()
        except Exception as error:
            if isinstance(error, UsageError) and not self.hardware.ever_online:
                raise
            # The ledger holds every intent, so carrying on is as safe as a restart.
            log.exception("the reader's thread met an unexpected error")
            self._bug = f"unexpected {type(error).__name__}; see the log"
            self.hardware.go_offline("reconnecting after an unexpected error")
            return OFFLINE_REST_S
        if self.hardware.reader_fault is None:
            self._bug = None
        return rest_s

    def _keep_frame(self, event: TraceEvent) -> None:
        self.frames.append(event)
        if self._trace:
            self._trace(event)
