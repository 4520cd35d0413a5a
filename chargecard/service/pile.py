"""The service as one object: `step` is the reader's thread, and the rest is for any thread."""

import logging
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from billing.errors import LedgerError
from billing.ledger.store import Ledger
from billing.session import Scheme
from billing.tariff import Tariff
from billing.timeline import Timeline
from chargecard.cards.errors import CardError
from chargecard.errors import UsageError
from chargecard.readers.contract import ReaderError, ReaderOffline, Wiring
from chargecard.service.book import Book
from chargecard.service.charging import Charging
from chargecard.service.connectors import Connectors
from chargecard.service.controller import Controller
from chargecard.service.desk import Desk
from chargecard.service.hardware import Hardware, SamTrouble
from chargecard.service.questions import Questions
from chargecard.service.refusals import Refused, RequestRefused
from chargecard.service.schemes.account import Account
from chargecard.service.schemes.base import Till
from chargecard.service.schemes.grey_lock import GreyLock
from chargecard.service.schemes.prepay import Prepay
from chargecard.service.schemes.stored_value import StoredValue
from chargecard.service.tariffs import Tariffs
from chargecard.settings import Settings
from dcp_protocol.trace import TraceEvent

log = logging.getLogger(__name__)

T = TypeVar("T")

OFFLINE_REST_S = 0.2
STALLED_S = 120.0  # longer than the worst run of timeouts in one step
KEPT_FRAMES = 200
MAX_JOBS = 8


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

        self.book = book = Book(ledger, clock, settings.ledger.keep_events)
        self.tariffs = Tariffs(book, clock, tariff)
        self.questions = Questions(book, clock, random, self._wake.set)
        self.hardware = Hardware(settings, replace(wiring, trace=self._keep_frame), book)
        connectors = Connectors(book, clock, settings.pile)
        self._charging = Charging(book, clock, settings, connectors, self.tariffs)
        self.controller = Controller(book, clock, connectors, self._charging, self._wake.set)
        self._till = till = Till(
            settings=settings,
            clock=clock,
            random=random,
            book=book,
            hardware=self.hardware,
            connectors=connectors,
            charging=self._charging,
            tariffs=self.tariffs,
            questions=self.questions,
            payments={},
        )
        account, grey_lock = Account(till), GreyLock(till)
        till.payments.update(
            {
                Scheme.GREY_LOCK: grey_lock,
                Scheme.PREPAY: Prepay(till),
                Scheme.STORED_VALUE: StoredValue(till),
                Scheme.ACCOUNT: account,
            }
        )
        self._desk = Desk(till, account, grey_lock)

    def step(self) -> float:
        """Do what is due, with one poll for a card. Returns how long to rest, in seconds."""
        rest_s = OFFLINE_REST_S
        self._charging.end_overdue_waits()
        try:
            if self.hardware.tend():
                self._tend_sams()
                rest_s = self._desk.serve()
        except ReaderOffline as error:
            self.hardware.go_offline(str(error))
        self._run_job()
        self.book.flush()
        self.book.forget_finished()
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

    def close(self) -> None:
        self.hardware.close()
        self.book.flush()

    def is_alive(self) -> bool:
        """Whether the reader's thread is making progress."""
        since_s = self._busy_since_s
        return since_s is None or self.clock.monotonic() - since_s < STALLED_S

    def health(self) -> Health:
        hardware = self.hardware
        faults = {
            "reader": hardware.reader_fault,
            "sam": None if hardware.reader_fault else "; ".join(hardware.sam_faults.values()),
            "ledger": self.book.fault,
            "service": self._bug if self.is_alive() else "the reader's thread is stuck; restart",
        }
        warnings = {}
        if not Timeline.begin(self.clock.wall_ms()).trusted:
            warnings["clock"] = "the clock is not set, so the cheapest band is charged; set it"
        return Health({part: cause for part, cause in faults.items() if cause}, warnings)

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
        for session in self.book.live():
            if session.sam is None:
                continue
            try:
                self._till.payments[session.scheme].tend(session)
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
