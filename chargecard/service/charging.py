"""A session's life on its connector: from the intent to a final amount. No card I/O."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from billing.errors import LedgerError
from billing.session import ZERO, Scheme, Session, SessionFlag, State
from chargecard.service.connectors import Connector, Connectors, Target
from chargecard.service.evidence import Evidence
from chargecard.service.meters import Meters
from chargecard.service.pile_time import PileTime
from chargecard.service.presented import PresentedCard
from chargecard.service.recent import RecentCards
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.stays import Move
from chargecard.service.store import SessionStore
from chargecard.service.taps import Start
from chargecard.settings import PileSettings


@dataclass
class Charging:
    """Every method takes the store's lock, and works on the session as it is by then."""

    _store: SessionStore
    _time: PileTime
    _pile: PileSettings
    _connectors: Connectors
    _meters: Meters
    _recent: RecentCards

    def __post_init__(self) -> None:
        self.plug_timeout_s = self._pile.plug_timeout_s
        self._sam_kept_until_s: dict[int, float] = {}
        for session in self._store.live():
            if session.state is State.LOCKING and session.confirmed:
                self._wait_on_for_car(session)
            elif session.on_connector:
                self.start_wait(session)

    def _wait_on_for_car(self, session: Session) -> None:
        """After a restart. The outage counts, since the driver may have left long ago."""
        waited_s = (self._time.wall_ms() - session.started_ms) / 1000
        if 0 <= waited_s < self.plug_timeout_s:
            deadline_s = self._time.monotonic() + self.plug_timeout_s - waited_s
            self._connectors[session.connector].deadline_s = deadline_s
        else:
            self.release(session, "Timeout")

    def start_wait(self, session: Session) -> None:
        """Give the card, the car or the controller, whichever is awaited, its time."""
        if session.state is not State.LOCKING:
            wait_s = self._pile.controller_timeout_s
        else:
            wait_s = self.plug_timeout_s if session.confirmed else self._pile.torn_lock_hold_s
        self._connectors[session.connector].deadline_s = self._time.monotonic() + wait_s

    def begin(self, card: PresentedCard, evidence: Evidence, **values: Any) -> Session:
        """Store a new session as the intent to lock its card, for the car that the tap means."""
        assert card.start is not None and card.draft is not None
        return self.begin_at(card.start, card.draft, evidence, **values)

    def begin_at(self, start: Start, draft: Session, evidence: Evidence, **values: Any) -> Session:
        with self._store.lock:
            # The controller and a platform had their say while the card and the SAM were asked.
            places = self._connectors.places()
            place = places[start.connector - 1]
            if start.any_connector:
                place = next((each for each in places if each.awaits_card), place)
            elif start.car is not None and not place.has_car(start.car):
                raise Refused(Refusal.NOT_PLUGGED)
            if place.session:
                raise Refused(Refusal.CONNECTOR_BUSY, connector=place.number)
            stored = {**draft.evidence, **evidence.stored()}
            flags = (SessionFlag.ANY_CONNECTOR.value,) if start.any_connector else ()
            values |= {"connector": place.number, "flags": flags, "evidence": stored}
            session = replace(draft, **values)
            if not self._meters.can_pay(session, self._connectors[place.number]):
                raise Refused(Refusal.LOW_BALANCE, balance=session.balance_before or session.funds)
            session = self._store.begin(session)
            self._connectors.deselect(only=start.connector)
            self.start_wait(session)
            if session.confirmed:  # it has nothing to prove, so no request may come between
                self.confirm(session)
            return self._store.latest(session)

    def may_still_owe(self, card: str) -> Decimal:
        """The most that late stops could add to the card's sessions that ended in silence."""
        with self._store.lock:
            awaited = (each.awaited_stop for each in self._connectors.all if each.awaited_stop)
            own = (each for each in map(self._store.get, awaited) if each and each.card == card)
            return sum((each.funds - each.amount for each in own if each.funds), ZERO)

    def confirm(self, session: Session, **result: Any) -> None:
        """The lock is proven: charge, or wait for the car, or release it if it is too late."""
        with self._store.lock:
            session = self._store.latest(session)
            connector = self._connectors[session.connector]
            if session.abandoned:
                self.finish(session, session.reason, confirmed=True, **result)
            elif not connector.stay.is_plugged:
                self.start_wait(self._store.record(session, confirmed=True, **result))
                self._store.note("plug_awaited", session=session.id, card=session.card)
            elif not connector.in_service:  # it was in service when the card came
                self.finish(session, "Other", confirmed=True, **result)
            else:
                try:
                    self.authorise(session, connector, **result)
                except LedgerError:
                    result |= {"confirmed": True, "flag": SessionFlag.LEDGER_FAULT}
                    self.finish(session, "Other", **result)
                    raise

    def authorise(self, session: Session, connector: Connector, **result: Any) -> None:
        """Let energy flow. This is the only way into `charging`."""
        with self._store.lock:
            usage = self._meters.begin(connector)
            self._store.commit(session, State.CHARGING, confirmed=True, usage=usage, **result)
            connector.move(Move.AUTHORISE)
            connector.timely_readings, connector.awaited_stop = 0, None
            connector.read_at_s, connector.deadline_s = self._time.monotonic(), None

    def release(self, session: Session, reason: str | None) -> None:
        """Give up a session that has not begun to charge."""
        with self._store.lock:
            session = self._store.latest(session)
            if session.confirmed:
                self.finish(session, reason)
                return
            self._leave_uncharged(session)
            self._store.record(session, abandoned=True, reason=reason)
            deadline_s = self._connectors[session.connector].deadline_s
            if session.sam and deadline_s:
                self._sam_kept_until_s[session.sam] = deadline_s

    def keeps_sam(self, session: Session) -> bool:
        """A torn lock has its SAM for the whole hold, even if the car leaves sooner."""
        if session.state is State.LOCKING and session.abandoned and session.sam:
            return self._time.monotonic() < self._sam_kept_until_s.get(session.sam, 0)
        return session.on_connector

    def request_stop(self, session: Session, reason: str, **changes: Any) -> None:
        """Ask the controller to stop, or give up a lock that still waits for its car."""
        with self._store.lock:
            session = self._store.latest(session)
            if session.state is State.CHARGING:
                self._connectors[session.connector].stop_asked_s = self._time.monotonic()
                session = self._store.record(session, State.STOPPING, reason=reason, **changes)
                self.start_wait(session)
            elif session.state is State.LOCKING:
                self.release(session, reason)

    def take_reading(self, session: Session, meter_dwh: int) -> None:
        """Record a reading, and ask for the stop if the session may not go on."""
        with self._store.lock:
            connector = self._connectors[session.connector]
            usage = self._meters.advance(session, connector, meter_dwh)
            amount = self._meters.amount(session, usage)
            within_s = self._meters.may_wait_s(session, usage, amount)
            session = self._store.record_reading(session, within_s, usage=usage, amount=amount)
            connector.move(Move.READ)
            connector.deadline_s = None
            if session.state is State.STOPPING:
                self.start_wait(session)
            elif self._store.fault:
                self.request_stop(session, "Other")
            elif reason := self._meters.reason_to_stop(session, connector):
                self.request_stop(session, reason)

    def finish(self, session: Session, reason: str | None, **changes: Any) -> Session:
        """Make the amount final, at the last reading, and free the connector.

        It is only staged, so that an unplug and the end that it causes are stored together.
        """
        with self._store.lock:
            session = self._store.latest(session)
            if usage := changes.get("usage", session.usage):
                changes |= self._meters.priced(session, usage)
                # The higher of the two: the next driver must not pay for any of this session.
                meter_dwh = max(usage.meter_dwh, changes.get("stop_dwh") or 0)
                silent = changes.get("flag") is SessionFlag.CONTROLLER_SILENT
                self._leave_charged(session, meter_dwh, Move.TIME_OUT if silent else Move.END)
            else:
                self._leave_uncharged(session)
            ended_ms = self._time.wall_ms()
            session = self._store.stage(
                session, State.UNSETTLED, reason=reason, ended_ms=ended_ms, **changes
            )
            if session.scheme in (Scheme.PREPAY, Scheme.ACCOUNT):  # the card has no more to do
                refund_due = max(session.debited - session.disputed - session.amount, ZERO)
                session = self._store.stage(session, State.SETTLED, refund_due=refund_due)
            return session

    def void(self, session: Session) -> None:
        """The card has shown that this session never changed it."""
        self._store.record(session, State.VOID, sam=None, ended_ms=self._time.wall_ms())

    def settle_elsewhere(self, session: Session, **changes: Any) -> None:
        """The card has shown that someone else released this session's lock."""
        flag = SessionFlag.SETTLED_ELSEWHERE
        self._store.record(session, State.SETTLED, sam=None, flag=flag, **changes)

    def end_overdue_waits(self) -> None:
        with self._store.lock:
            for session in self._store.live():
                if not session.on_connector:
                    continue
                connector = self._connectors[session.connector]
                if connector.deadline_s is None or self._time.monotonic() < connector.deadline_s:
                    if reason := self._meters.time_is_up(session, connector):
                        self.request_stop(session, reason)
                elif session.state is State.LOCKING:
                    self.release(session, "Timeout")
                else:
                    reason = "PowerLoss" if connector.read_at_s is None else session.reason
                    self.finish(session, reason, flag=SessionFlag.CONTROLLER_SILENT)

    def _leave_charged(self, session: Session, meter_dwh: int, move: Move) -> None:
        connector = self._connectors[session.connector]
        connector.move(move)
        connector.meter_dwh, connector.target = meter_dwh, Target()
        connector.last_session, connector.last_card = session.id, session.card
        connector.suspended = None
        connector.awaited_stop = session.id if move is Move.TIME_OUT else None
        self._connectors.wait_for_card(connector)
        self._connectors.save(connector)
        self._recent.ended(session.card, session)

    def _leave_uncharged(self, session: Session) -> None:
        if session.on_connector and self._connectors[session.connector].stay.is_plugged:
            self._recent.gave_up(session)
        elif session.on_connector and session.confirmed:  # its next tap may mean to cancel
            self._recent.closed(session.card, session, seen=False)
