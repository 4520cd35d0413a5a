"""The charge point: what to send next, and what each answer means. It touches no network.

Whoever owns the connection calls `connected`, `receive` and `disconnected`, and `turn` after each
of them, whenever it is woken, and every second. All of that is for one thread. The service calls
the methods of `Platform`, and `notice`, from its own threads: none of those waits.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import Enum, auto
from importlib.metadata import version

from billing.errors import LedgerError
from billing.session import Session, iso_time
from chargecard.ocpp import messages, reports
from chargecard.ocpp.calls import LOST, MALFORMED, TIMEOUT, Calls, Reply, Request
from chargecard.ocpp.commands import Commands
from chargecard.ocpp.configuration import DAY_S, Configuration
from chargecard.ocpp.delivery import Delivery
from chargecard.ocpp.messages import Payload
from chargecard.ocpp.outbox import STORED, Outbox
from chargecard.ocpp.tags import TagInfo, Tags, parse_info
from chargecard.service.controller import ConnectorState
from chargecard.service.pile import Pile
from chargecard.service.platform import LinkState, Verdict
from chargecard.service.store import Event

log = logging.getLogger(__name__)

BOOT_RETRY_S = 60  # where the platform names no interval
RESET_WAIT_S = 30.0  # for the last messages; any that are left go out after the boot
READER_GRACE_S = 10.0  # to open the reader after a start, before it counts as failed
RESET = "the platform has asked for a reset"
MAX_WAITING = 200  # calls that are no transaction messages


class Boot(Enum):
    DUE = auto()
    PENDING = auto()
    REJECTED = auto()
    ACCEPTED = auto()


_CONNECTING = "the platform has not accepted the pile yet"
_UNACCEPTED = {
    Boot.PENDING: "the platform keeps the pile pending; accept it there",
    Boot.REJECTED: "the platform rejects the pile; register its identity there",
}


class ChargePoint:
    def __init__(self, pile: Pile, wake: Callable[[], None], run: str) -> None:
        """`run` is unique to this process, for the ids of its calls."""
        assert pile.settings.ocpp is not None
        self.hang_up: str | None = None  # why the connection must be closed, once frames are sent
        self.turns = self.idle_turn = 0  # the last one that left nothing to send or to wait for
        self._pile, self._clock, self._settings = pile, pile.clock, pile.settings.ocpp
        self._wake = wake
        self._configuration = configuration = Configuration(pile.ledger, pile.settings)
        self._outbox = outbox = Outbox(pile.ledger)
        if outbox.is_new:  # this way its place is stored no later than the first session
            pile.store.remember(STORED, outbox.stored())
        self._tags = Tags(pile.ledger, pile.time, configuration, outbox.unreported)
        self._delivery = Delivery(outbox, pile.clock, configuration, pile.orders, self._learn)
        self._commands = Commands(self, pile, configuration, self._tags, outbox)
        self._calls = Calls(pile.clock, self._settings.timeout_s, run, self._serve)
        self._sampler = reports.Sampler()
        self._down: str | None = _CONNECTING
        self._boot = Boot.DUE
        self._born_s = self._boot_at_s = self._beat_s = pile.clock.monotonic()
        self._reset: tuple[list[Session], float] | None = None
        self._waiting: deque[Request] = deque()
        self._told: dict[int, Payload] = {}
        # From other threads.
        self._asked: deque[tuple[str, str]] = deque(maxlen=1)
        self._unlocked: deque[Event] = deque(maxlen=32)

    @property
    def paid_name(self) -> str:
        return self._settings.paid_tag

    @property
    def online(self) -> bool:
        return self._down is None and self._boot is Boot.ACCEPTED

    @property
    def hindrance(self) -> str | None:
        """What has gone wrong, and keeps the messages from going out."""
        cause = self._down or _UNACCEPTED.get(self._boot) or self._delivery.stuck
        return None if cause == _CONNECTING else cause

    @property
    def _is_idle(self) -> bool:
        return not (self._calls.is_busy or self._waiting or self._outbox.backlog)

    def number_of(self, session: Session) -> int | None:
        return self._outbox.number_of(session.id)

    def verdict(self, card: str, *, unanswered: bool = False) -> Verdict | None:
        return self._tags.verdict(card, online=self.online and not unanswered)

    def ask(self, request: str, card: str) -> None:
        self._asked.append((request, card))
        self._wake()

    def state(self) -> LinkState:
        trouble = self.hindrance or (self._delivery.warning if self.online else _CONNECTING)
        return LinkState(self.online, self._outbox.backlog, self._delivery.dropped, trouble)

    def notice(self, events: list[Event]) -> None:
        self._unlocked.extend(each for each in events if each["type"] == "unlocked")
        self._wake()

    def connected(self) -> None:
        self._down = self.hang_up = None
        self._told.clear()

    def disconnected(self, cause: str) -> None:
        self._down, self.hang_up = cause, None
        self._calls.frames.clear()
        self._calls.give_up(LOST)
        self._commands.disconnected()
        while self._waiting:
            self._waiting.popleft().failed(LOST)

    def receive(self, text: str | bytes) -> None:
        with suppress(LedgerError):  # health names it, and the outbox keeps its place
            self._calls.receive(text)

    def turn(self) -> list[str]:
        """Do what is due, and return the frames to send."""
        with suppress(LedgerError):
            self._outbox.count()
            if not self._outbox.is_counted:
                self._wake()
        states = self._pile.controller.connectors()  # after the count, as samples need
        self._commands.follow_up([self._unlocked.popleft() for _ in range(len(self._unlocked))])
        if self._asked:
            request, card = self._asked.pop()
            self.authorize(
                card, lambda verdict: self._pile.questions.give_verdict(request, verdict)
            )
        if self.online:
            statuses = self._statuses(states)
            self._tell({n: each for n, each in statuses.items() if each != self._told.get(n)})
        with suppress(LedgerError):
            self._sample(states)
        with suppress(LedgerError):
            self._speak(states)
        self.turns += 1
        if self.online and self._is_idle:
            self.idle_turn = self.turns
        frames, self._calls.frames = self._calls.frames, []
        return frames

    def authorize(self, tag: str, then: Callable[[Verdict | None], None]) -> None:
        """`then` gets None if the platform does not say. A driver waits, so this goes first."""

        def answered(answer: Payload) -> None:
            if info := parse_info(answer.get("idTagInfo")):
                self._learn(tag, info)
            then(info.verdict("platform") if info else None)

        if self.online and len(self._waiting) < MAX_WAITING:
            request = Request("Authorize", {"idTag": tag}, answered, lambda _: then(None))
            self._waiting.appendleft(request)
        else:
            then(None)

    def trigger(self, action: str, connector: int | None) -> bool:
        """Returns whether the message will be sent."""
        states = self._pile.controller.connectors()
        if len(self._waiting) >= MAX_WAITING:
            return False
        if action == "StatusNotification":
            meant = {
                n: each for n, each in self._statuses(states).items() if connector in (None, n)
            }
            self._tell(meant)
            return bool(meant)
        if action == "MeterValues":
            readings = [self._reading(s) for s in states if connector in (None, 0, s.number)]
            self._waiting += readings
            return bool(readings)
        self._waiting.append(
            self._booting() if action == "BootNotification" else Request(action, {})
        )
        return True

    def restart_after(self, sessions: list[Session]) -> None:
        self._reset = (sessions, self._clock.monotonic() + RESET_WAIT_S)

    def _serve(self, action: str, payload: object, reply: Reply) -> None:
        if self._boot is not Boot.REJECTED:  # the standard has a rejected pile stay silent
            self._commands.serve(action, payload, reply)

    def _speak(self, states: list[ConnectorState]) -> None:
        if self._calls.is_overdue:  # the link may be deaf, and a new one brings no late answer
            self.hang_up = "the platform did not answer in time"
            self._calls.give_up(TIMEOUT)
        if self._down or self.hang_up or self._calls.is_busy:
            return
        now_s = self._clock.monotonic()
        if self._reset and self._has_wound_down(states, *self._reset):
            self._reset, self._boot, self._boot_at_s = None, Boot.DUE, now_s
            self.hang_up = RESET
        elif request := self._next(now_s):
            self._calls.send(request)

    def _has_wound_down(
        self, states: list[ConnectorState], stopped: list[Session], deadline_s: float
    ) -> bool:
        running = {each.session.id for each in states if each.session}
        if any(each.id in running for each in stopped):
            return False
        self._outbox.count()
        return self._is_idle or self._clock.monotonic() >= deadline_s

    def _next(self, now_s: float) -> Request | None:
        if self._waiting and self._boot is not Boot.REJECTED:
            return self._waiting.popleft()
        if self._boot is not Boot.ACCEPTED:
            return self._booting() if now_s >= self._boot_at_s else None
        if now_s - self._beat_s >= self._configuration["HeartbeatInterval"]:
            self._beat_s = now_s
            return Request("Heartbeat", {})
        return self._delivery.next()

    def _booting(self) -> Request:
        names = {
            "chargePointVendor": self._settings.vendor,
            "chargePointModel": self._settings.model,
            "firmwareVersion": version("chargecard"),
        }
        return Request("BootNotification", names, self._booted, self._boot_failed)

    def _booted(self, answer: Payload) -> None:
        """The pile's clock is the system's business, so `currentTime` is not read."""
        status, interval = answer.get("status"), answer.get("interval")
        if status not in ("Accepted", "Pending", "Rejected"):
            self._boot_failed(MALFORMED)
            return
        interval_s = min(interval, DAY_S) if type(interval) is int and interval > 0 else 0
        before, self._boot = self._boot, Boot[status.upper()]
        self._beat_s = self._clock.monotonic()
        self._boot_at_s = self._beat_s + (interval_s or BOOT_RETRY_S)
        if self._boot is not before:
            log.info("the platform's answer to the boot is %s", status)
            self._told.clear()
        if self._boot is Boot.ACCEPTED and interval_s:
            self._configuration.change("HeartbeatInterval", str(interval_s))

    def _boot_failed(self, cause: str) -> None:
        if cause != LOST:
            self._boot_at_s = self._clock.monotonic() + BOOT_RETRY_S

    def _learn(self, tag: str, info: TagInfo) -> None:
        if self._tags.learn(tag, info) and 0 in self._told:
            self._notify(0, self._told[0] | {"errorCode": "LocalListConflict"})

    def _statuses(self, states: Iterable[ConnectorState]) -> dict[int, Payload]:
        hardware = self._pile.hardware
        is_due = hardware.ever_online or self._clock.monotonic() - self._born_s > READER_GRACE_S
        whole = reports.status_of_pile(
            withdrawn=0 in self._commands.withdrawn,
            ledger_fault=self._pile.store.fault is not None,
            reader_fault=is_due and hardware.reader_fault is not None,
        )
        return {0: whole} | {each.number: reports.status_of(each) for each in states}

    def _tell(self, statuses: dict[int, Payload]) -> None:
        if len(self._waiting) < MAX_WAITING:
            self._told |= statuses
            for number, status in statuses.items():
                self._notify(number, status)

    def _notify(self, number: int, status: Payload) -> None:
        payload = {"connectorId": number, **status, "timestamp": iso_time(self._clock.wall_ms())}
        self._waiting.append(Request("StatusNotification", payload))

    def _sample(self, states: list[ConnectorState]) -> None:
        running, keys = [each.session for each in states if each.session], self._configuration
        intervals = keys["MeterValueSampleInterval"], keys["ClockAlignedDataInterval"]
        for sample in self._sampler.due(running, self._clock.wall_ms(), *intervals):
            self._outbox.add(sample)

    def _reading(self, state: ConnectorState) -> Request:
        wh, number = (state.limit_dwh or 0) // 10, None  # with no session, that is the meter
        if state.session and state.session.usage:
            wh, number = messages.register_wh(state.session), self.number_of(state.session)
        payload = messages.meter_values(state.number, self._clock.wall_ms(), wh, "Trigger", number)
        return Request("MeterValues", payload)
