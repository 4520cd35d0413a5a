"""What the pile controller may ask. Each request can be repeated, and may come from any thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from billing.money import wh_number
from billing.session import Session, State
from chargecard.clock import Clock
from chargecard.service.book import Book
from chargecard.service.charging import Charging
from chargecard.service.connectors import Connector, Connectors, Target
from chargecard.service.refusals import RequestRefused


@dataclass(frozen=True, slots=True)
class ConnectorState:
    number: int
    status: str
    plugged: bool
    session: Session | None
    may_deliver: bool
    limit_dwh: int | None  # the meter value at which to stop; None for no limit


class Controller:
    def __init__(
        self,
        book: Book,
        clock: Clock,
        connectors: Connectors,
        charging: Charging,
        wake: Callable[[], None],
    ) -> None:
        self._book = book
        self._clock = clock
        self._connectors = connectors
        self._charging = charging
        self._wake = wake
        self._last_conflict: tuple[str, int] | None = None

    def connectors(self) -> list[ConnectorState]:
        with self._book.lock:
            return [self._state(connector) for connector in self._connectors.all]

    def connector(self, number: int) -> ConnectorState:
        with self._book.lock:
            return self._state(self._connectors[number])

    def plug(
        self,
        number: int,
        meter_dwh: int,
        target: Target | None = None,
        request_id: str | None = None,
    ) -> ConnectorState:
        with self._request(number) as connector:
            session = self._connectors.session_on(connector)
            repeat = connector.is_repeat(request_id)
            if session and not repeat and _is_for_earlier_car(connector, session, meter_dwh):
                self._charging.finish(session, session.reason or "PowerLoss", flag="plugged_anew")
                session = None
            if not (repeat or (session and session.usage)):
                session = self._plug_in(connector, meter_dwh, target)
            if connector.plugged and session and session.confirmed and not session.usage:
                self._charging.authorise(session, connector)
            # Were it lost in a crash, the next driver would pay from the last car's reading.
            self._book.require_stored()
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

    def meter(self, number: int, meter_dwh: int, session_id: str | None = None) -> ConnectorState:
        with self._request(number) as connector:
            session = self._connectors.session_on(connector)
            if session and session.usage:
                if session_id not in (None, session.id):
                    raise _other_session(connector)
                self._charging.take_reading(session, meter_dwh)
            elif connector.plugged and meter_dwh > connector.meter_dwh:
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
                return self._book.latest(session)
            return self._finish(session, meter_dwh, reason)

    def unplug(
        self, number: int, meter_dwh: int | None = None, request_id: str | None = None
    ) -> ConnectorState:
        with self._request(number) as connector:
            if connector.is_repeat(request_id):
                return self._state(connector)
            session = self._connectors.session_on(connector)
            if session and session.usage:
                self._finish(session, meter_dwh, "EVDisconnected")
            elif session:
                self._charging.release(session, "EVDisconnected")
            if self._connectors.selected() is connector:
                self._connectors.deselect()
            if connector.plugged:
                self._book.note("unplugged", connector=number)
            connector.plugged, connector.last_card, connector.target = False, None, Target()
            self._connectors.save(connector)
            return self._state(connector)

    @contextmanager
    def _request(self, number: int) -> Iterator[Connector]:
        with self._book.lock:
            try:
                yield self._connectors[number]
            finally:
                self._book.flush()
                self._wake()

    def _plug_in(
        self, connector: Connector, meter_dwh: int, target: Target | None
    ) -> Session | None:
        # The same plug again must not set the meter back to before a session that it began.
        same_car = connector.plugged or connector.last_card
        if not (same_car and meter_dwh == connector.plug_dwh):
            connector.plug_dwh = connector.meter_dwh = meter_dwh
            connector.last_card = None
        if connector not in self._connectors.waiting():
            connector.plugged_at_s = self._clock.monotonic()
        session = self._connectors.session_on(connector)
        if not connector.plugged:
            self._book.note("plugged", connector=connector.number, meter_wh=wh_number(meter_dwh))
            if session is None and (session := self._connectors.awaiting_plug()):
                session = self._book.stage(session, connector=connector.number)
                self._charging.start_wait(session)
        connector.plugged = True
        connector.target = target or connector.target
        self._connectors.save(connector)
        return session

    def _finish(self, session: Session, meter_dwh: int | None, reason: str) -> Session:
        """The pile's own reason stands, if it asked for the stop."""
        reason = session.reason or reason
        if meter_dwh is None:
            return self._charging.finish(session, reason)
        usage = self._charging.advance(session, meter_dwh)
        return self._charging.finish(session, reason, usage=usage, stop_dwh=meter_dwh)

    def _is_late(
        self, connector: Connector, session: Session, meter_dwh: int, session_id: str | None
    ) -> bool:
        """Whether a stop belongs to a session before the present one."""
        if session_id is not None:
            return session_id != session.id
        if not (connector.last_card and connector.last_session):
            return False
        last = self._book.get(connector.last_session)
        passed = session.usage is None or meter_dwh < session.usage.meter_dwh
        return passed and last is not None and last.stop_dwh == meter_dwh

    def _stop_again(
        self, connector: Connector, meter_dwh: int, reason: str, session_id: str | None
    ) -> Session:
        named = session_id or connector.last_session
        session = self._book.get(named) if named else None
        if session is None or session.connector != connector.number:
            message = f"connector {connector.number} has no such session to stop"
            raise RequestRefused("no_session", message)
        if session.usage is None:
            return session
        final_dwh = session.usage.last_dwh
        if session.id == connector.last_session:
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

    def _learn_meter(self, connector: Connector, stop_dwh: int) -> None:
        """A stop that came too late for its session still says where the next one starts."""
        unheard = connector.last_card and not connector.plugged
        if unheard and not self._connectors.session_on(connector):
            connector.plugged = True
        elif stop_dwh <= connector.meter_dwh:
            return
        connector.meter_dwh = max(connector.meter_dwh, stop_dwh)
        self._connectors.save(connector)

    def _record_conflict(self, session: Session, meter_dwh: int, reason: str) -> None:
        body = {"session": session.id, "meter_dwh": meter_dwh, "reason": reason}
        at_ms = self._clock.wall_ms()
        self._book.queue(lambda transaction: transaction.append("stop_conflict", body, at_ms))
        self._book.note(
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
            limit_dwh = session.usage.meter_dwh
            if may_deliver:
                limit = self._charging.limit(session)
                limit_dwh = limit_dwh + max(limit.headroom_dwh, 0) if limit else None
        status = self._connectors.status(connector)
        return ConnectorState(
            connector.number, status, connector.plugged, session, may_deliver, limit_dwh
        )


def _is_for_earlier_car(connector: Connector, session: Session, plug_dwh: int) -> bool:
    """Whether a plug shows that the last car left while the service was down, or could not store.

    Where this process began the session and has had a reading for it, a plug is only a repeat.
    """
    if session.usage is None or plug_dwh <= max(connector.plug_dwh, session.usage.start_dwh):
        return False
    return session.id == connector.revived or not session.usage.duration_ms


def _other_session(connector: Connector) -> RequestRefused:
    message = f"that session has ended, and connector {connector.number} now runs another"
    return RequestRefused("session_ended", message)
