"""What the pile controller may ask. Each request can be repeated, and may come from any thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from billing.errors import LedgerError
from billing.money import wh_number
from billing.session import Session, SessionFlag, State
from chargecard.clock import Clock
from chargecard.service.charging import Charging
from chargecard.service.connectors import Connector, Connectors, Target
from chargecard.service.meters import Meters
from chargecard.service.recent import RecentCards
from chargecard.service.refusals import RequestRefused
from chargecard.service.stays import Move, Stay, is_next_car
from chargecard.service.store import SessionStore


@dataclass(frozen=True, slots=True)
class ConnectorState:
    number: int
    status: str
    plugged: bool
    session: Session | None
    may_deliver: bool
    limit_dwh: int | None  # the meter value at which to stop; None for no limit
    finished: str | None = None  # the ID of the session that has ended, while its car stays
    condition: str | None = None  # Faulted, Unavailable, SuspendedEV or SuspendedEVSE
    error: str | None = None
    info: str | None = None


@dataclass
class Controller:
    _store: SessionStore
    _clock: Clock
    _connectors: Connectors
    _charging: Charging
    _meters: Meters
    _recent: RecentCards
    _is_barred: Callable[[Session], bool]
    _wake: Callable[[], None]
    _last_conflict: tuple[str, int] | None = None

    def connectors(self) -> list[ConnectorState]:
        with self._store.lock:
            return [self._state(connector) for connector in self._connectors.all]

    def connector(self, number: int) -> ConnectorState:
        with self._store.lock:
            return self._state(self._connectors[number])

    def plug(
        self,
        number: int,
        meter_dwh: int,
        target: Target | None = None,
        request_id: str | None = None,
    ) -> ConnectorState:
        with self._request(number) as connector:
            if request_id not in connector.request_ids:
                self._plug(connector, meter_dwh, target, named=request_id is not None)
                connector.remember(request_id)
                self._connectors.save(connector)
            session = self._connectors.session_on(connector)
            if connector.stay.is_plugged and session and session.confirmed and not session.usage:
                if connector.in_service:
                    self._charging.authorise(session, connector)
                else:
                    self._charging.release(session, "Other")
            # Were it lost in a crash, the next driver would pay from the last car's reading.
            self._store.require_stored()
            return self._state(connector)

    def select(self, number: int) -> ConnectorState:
        """Make the next tap mean this connector."""
        with self._request(number) as connector:
            self._connectors.select(connector)
            return self._state(connector)

    def set_target(self, number: int, target: Target) -> ConnectorState:
        with self._request(number) as connector:
            connector.target = target
            self._connectors.save(connector)
            return self._state(connector)

    def report(
        self, number: int, condition: str | None, error: str | None = None, info: str | None = None
    ) -> ConnectorState:
        """Replace the connector's condition. A suspension holds for the running session only."""
        with self._request(number) as connector:
            suspends = condition is not None and condition.startswith("Suspended")
            suspended = condition if suspends and connector.stay.is_charging else None
            told = (suspended, None if suspends else condition, error, info)
            if told != (connector.suspended, connector.outage, connector.error, connector.info):
                connector.suspended, connector.outage, connector.error, connector.info = told
                self._connectors.save(connector)
                self._store.note("condition", connector=number, condition=condition, error=error)
            return self._state(connector)

    def unlocked(self, number: int, ok: bool) -> ConnectorState:
        """The answer to an `unlock_requested` event."""
        with self._request(number) as connector:
            self._store.note("unlocked", connector=number, ok=ok)
            return self._state(connector)

    def meter(self, number: int, meter_dwh: int, session_id: str | None = None) -> ConnectorState:
        with self._request(number) as connector:
            session = self._connectors.session_on(connector)
            if session and session.usage:
                if session_id not in (None, session.id):
                    message = f"that session has ended, and connector {number} now runs another"
                    raise RequestRefused("session_ended", message)
                self._charging.take_reading(session, meter_dwh)
                with suppress(LedgerError):  # the reading is taken; the next one asks again
                    if self._is_barred(session):
                        self._charging.request_stop(session, "DeAuthorized")
            elif connector.stay.is_plugged and meter_dwh != connector.meter_dwh:
                # Before a car's first session, a later reading may take a spike back.
                waiting = connector.stay is Stay.WAITING
                if meter_dwh >= (connector.plug_dwh if waiting else connector.meter_dwh):
                    self._record_rise_after_stop(connector, meter_dwh)
                    connector.meter_dwh = meter_dwh
                    self._connectors.save(connector)
            return self._state(connector)

    def stop(
        self, number: int, meter_dwh: int, reason: str, session_id: str | None = None
    ) -> Session:
        """Delivery has ended. Returns the session, whose amount is now final."""
        with self._request(number) as connector:
            session = self._connectors.session_on(connector)
            if session is None or self._is_late(connector, session, meter_dwh, session_id):
                return self._stop_again(connector, meter_dwh, reason, session_id)
            if session.usage is None:
                self._charging.release(session, reason)
                return self._store.latest(session)
            return self._finish(session, meter_dwh, reason)

    def unplug(
        self, number: int, meter_dwh: int | None = None, request_id: str | None = None
    ) -> ConnectorState:
        with self._request(number) as connector:
            if request_id in connector.request_ids:
                return self._state(connector)
            session = self._connectors.session_on(connector)
            if session and session.usage:
                self._finish(session, meter_dwh, "EVDisconnected")
            elif session:
                self._charging.release(session, "EVDisconnected")
            elif meter_dwh is not None:
                self._record_rise_after_stop(connector, meter_dwh)
            if meter_dwh is not None:
                self._bill_late_stop(connector, meter_dwh)
            if connector.stay.is_plugged:
                self._store.note("unplugged", connector=number)
            connector.move(Move.UNPLUG)
            connector.target = Target()
            self._recent.unplugged(number)
            self._connectors.deselect(only=number)
            connector.remember(request_id)
            self._connectors.save(connector)
            if request_id is None and self._crash_would_hide_unplug(connector):
                self._store.require_stored()
            return self._state(connector)

    def _crash_would_hide_unplug(self, connector: Connector) -> bool:
        """Where the meter has not moved, the next car's plug would pass for a repeat."""
        if any(not each.energy_dwh for each in self._store.unstored(connector.number)):
            return True
        unmoved = connector.meter_dwh == connector.plug_dwh
        return unmoved and bool(self._connectors.stored(connector.number).get("plugged"))

    @contextmanager
    def _request(self, number: int) -> Iterator[Connector]:
        with self._store.lock:
            try:
                yield self._connectors[number]
            finally:
                self._store.flush()
                self._wake()

    def _plug(
        self, connector: Connector, meter_dwh: int, target: Target | None, *, named: bool
    ) -> None:
        session, was_plugged = self._connectors.session_on(connector), connector.stay.is_plugged
        usage = session.usage if session else None
        silent = usage is not None and self._meters.is_silent(usage, connector)
        next_car = is_next_car(
            connector.stay,
            first_reading=meter_dwh == connector.plug_dwh,
            risen=meter_dwh > max(connector.plug_dwh, usage.start_dwh if usage else 0),
            behind=meter_dwh < (usage.meter_dwh if usage else connector.meter_dwh),
            named=named,
            silent=silent,
        )
        if session and usage:
            if not next_car:
                connector.heard_at_s = connector.heard_at_s if silent else self._clock.monotonic()
                return
            reason = session.reason or "PowerLoss"
            self._charging.finish(session, reason, flag=SessionFlag.PLUGGED_ANEW)
        if next_car and (usage or connector.awaited_stop):
            self._record_unbilled(connector, meter_dwh, "controller_silent")
        if next_car:
            self._admit_car(connector, meter_dwh)
        else:  # it must not set the meter back to before a session that it began
            connector.move(Move.SAME_CAR)
        if not was_plugged:
            self._store.note("plugged", connector=connector.number, meter_wh=wh_number(meter_dwh))
            if session is None and (session := self._connectors.awaiting_plug()):
                self._charging.start_wait(self._store.stage(session, connector=connector.number))
        connector.target = target or connector.target
        self._connectors.wait_for_card(connector)

    def _admit_car(self, connector: Connector, meter_dwh: int) -> None:
        if connector.stay is not Stay.WAITING:  # else only the reading is new: it keeps its turn
            connector.car += 1
            connector.arrived_s = self._clock.monotonic()
        connector.move(Move.NEXT_CAR)
        connector.plug_dwh = connector.meter_dwh = meter_dwh
        connector.awaited_stop = None
        self._recent.plugged(connector.number)

    def _finish(self, session: Session, meter_dwh: int | None, reason: str) -> Session:
        """The pile's own reason stands, if it asked for the stop."""
        reason = session.reason or reason
        if meter_dwh is None:
            return self._charging.finish(session, reason)
        connector = self._connectors[session.connector]
        usage = self._meters.advance(session, connector, meter_dwh, final=True)
        return self._charging.finish(session, reason, usage=usage, stop_dwh=meter_dwh)

    def _is_late(
        self, connector: Connector, session: Session, meter_dwh: int, session_id: str | None
    ) -> bool:
        """Whether a stop belongs to a session before the present one."""
        if session_id is not None:
            return session_id != session.id
        if connector.awaited_stop:
            return True
        if not (connector.last_card and connector.last_session):
            return False
        last = self._store.get(connector.last_session)
        passed = session.usage is None or meter_dwh < session.usage.meter_dwh
        return passed and last is not None and last.stop_dwh == meter_dwh

    def _stop_again(
        self, connector: Connector, meter_dwh: int, reason: str, session_id: str | None
    ) -> Session:
        named = session_id or connector.last_session
        session = self._store.get(named) if named else None
        if session is None or session.connector != connector.number:
            message = f"connector {connector.number} has no such session to stop"
            raise RequestRefused("no_session", message)
        if session.usage is None:
            return session
        final_dwh = session.usage.last_dwh
        if session.id == connector.last_session:
            self._bill_late_stop(connector, meter_dwh)
            self._learn_meter(connector, meter_dwh)
        if meter_dwh == final_dwh:
            return session
        if self._last_conflict != (session.id, meter_dwh):
            self._last_conflict = (session.id, meter_dwh)
            self._record_conflict(session, meter_dwh, reason)
        raise RequestRefused(
            "stop_conflict",
            f"session {session.id} already ended at {wh_number(final_dwh)} Wh and its amount is"
            " final; this reading is recorded as a conflict",
        )

    def _bill_late_stop(self, connector: Connector, meter_dwh: int) -> None:
        """The true end of a session that ended in silence, before any other car has come."""
        session = self._store.get(connector.awaited_stop) if connector.awaited_stop else None
        if session:
            if rest := self._meters.rest_of(session, connector, meter_dwh):
                self._store.append("receivable", rest)
                shown = {"session": session.id, "card": session.card, "amount": rest["amount"]}
                self._store.note("receivable", **shown, energy_wh=wh_number(rest["energy_dwh"]))
            connector.awaited_stop = None
            self._connectors.save(connector)

    def _learn_meter(self, connector: Connector, stop_dwh: int) -> None:
        """A stop that came too late for its session still says where the next one starts."""
        if connector.stay is Stay.UNHEARD and not self._connectors.session_on(connector):
            connector.move(Move.SAME_CAR)
        elif stop_dwh <= connector.meter_dwh:
            return
        connector.meter_dwh = max(connector.meter_dwh, stop_dwh)
        self._connectors.save(connector)

    def _record_rise_after_stop(self, connector: Connector, meter_dwh: int) -> None:
        if connector.stay is Stay.FINISHED and not connector.awaited_stop:
            self._record_unbilled(connector, meter_dwh, "after_stop")

    def _record_unbilled(self, connector: Connector, meter_dwh: int, cause: str) -> None:
        if (energy_dwh := meter_dwh - connector.meter_dwh) > 0:
            body = {"session": connector.last_session, "cause": cause, "energy_dwh": energy_dwh}
            self._store.append("unbilled", body)

    def _record_conflict(self, session: Session, meter_dwh: int, reason: str) -> None:
        body = {"session": session.id, "meter_dwh": meter_dwh, "reason": reason}
        self._store.append("stop_conflict", body)
        self._store.note(
            "stop_conflict",
            session=session.id,
            connector=session.connector,
            meter_wh=wh_number(meter_dwh),
        )

    def _state(self, connector: Connector) -> ConnectorState:
        session = self._connectors.session_on(connector)
        may_deliver = False
        limit_dwh: int | None = connector.meter_dwh
        if session and session.usage:
            may_deliver = session.state is State.CHARGING
            limit_dwh = session.usage.limit_base_dwh
            if may_deliver:
                limit = self._meters.limit(session, connector)
                limit_dwh = limit_dwh + max(limit.headroom_dwh, 0) if limit else None
        status, plugged = self._connectors.status(connector), connector.stay.is_plugged
        finished = connector.last_session if connector.last_card and not session else None
        withdrawn = "Unavailable" if connector.withdrawn and not session else None
        return ConnectorState(
            *(connector.number, status, plugged, session, may_deliver, limit_dwh, finished),
            condition=connector.outage or withdrawn or connector.suspended,
            error=connector.error,
            info=connector.info,
        )
