"""A session's life on its connector: from a confirmed lock to a final amount. No card I/O."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from billing.errors import LedgerError
from billing.metering import MeterRules, Usage
from billing.money import parse_wh
from billing.pricing import Bill, headroom_dwh, price
from billing.session import ZERO, Scheme, Session, State
from chargecard.clock import Clock
from chargecard.service.book import Book
from chargecard.service.connectors import Connector, Connectors, Target
from chargecard.service.tariffs import Tariffs
from chargecard.settings import Settings

# A longer gap across a restart says more about the clock than about the charge.
MAX_OUTAGE_MS = 7 * 86_400_000


@dataclass(frozen=True, slots=True)
class Limit:
    """How much more energy a session may take, and the stop reason once that is none."""

    headroom_dwh: int
    reason: str


class Charging:
    """Every method takes the book's lock, and works on the session as it is by then."""

    def __init__(
        self, book: Book, clock: Clock, settings: Settings, connectors: Connectors, tariffs: Tariffs
    ) -> None:
        self._book = book
        self._clock = clock
        self._pile = pile = settings.pile
        self._reserve = settings.cards.reserve
        self._connectors = connectors
        self._tariffs = tariffs
        self._sam_kept_until_s: dict[int, float] = {}
        self._born_s = clock.monotonic()
        wrap_dwh = parse_wh(pile.meter_wrap_wh) if pile.meter_wrap_wh else None
        self._rules = MeterRules(pile.max_power_kw, wrap_dwh)
        for session in book.live():
            if session.on_connector:
                connectors[session.connector].revived = session.id
                self.start_wait(session)

    def start_wait(self, session: Session) -> None:
        """Give the card, the car or the controller, whichever is awaited, its time."""
        if session.state is not State.LOCKING:
            wait_s = self._pile.controller_timeout_s
        else:
            wait_s = self._pile.plug_timeout_s if session.confirmed else self._pile.torn_lock_hold_s
        self._connectors[session.connector].deadline_s = self._clock.monotonic() + wait_s

    def begin(self, session: Session) -> Session:
        """Store a new session as the intent to lock its card."""
        with self._book.lock:
            session = self._book.begin(session)
            self._connectors.deselect()
            self.start_wait(session)
            return session

    def confirm(self, session: Session, **result: Any) -> None:
        """The lock is proven: charge, or wait for the car, or release it if it is too late."""
        with self._book.lock:
            session = self._book.latest(session)
            connector = self._connectors[session.connector]
            if session.abandoned:
                self.finish(session, session.reason, confirmed=True, **result)
            elif not connector.plugged:
                self.start_wait(self._book.record(session, confirmed=True, **result))
                self._book.note("plug_awaited", session=session.id, card=session.card)
            else:
                try:
                    self.authorise(session, connector, **result)
                except LedgerError:
                    self.finish(session, "Other", confirmed=True, flag="ledger_fault", **result)
                    raise

    def authorise(self, session: Session, connector: Connector, **result: Any) -> None:
        """Let energy flow. This is the only way into `charging`."""
        with self._book.lock:
            usage = Usage.begin(connector.meter_dwh, self._clock.wall_ms())
            self._book.commit(session, State.CHARGING, confirmed=True, usage=usage, **result)
            connector.read_at_s, connector.deadline_s = self._clock.monotonic(), None

    def release(self, session: Session, reason: str | None) -> None:
        """Give up a session that has not begun to charge."""
        with self._book.lock:
            session = self._book.latest(session)
            if session.confirmed:
                self.finish(session, reason)
            else:
                self._book.record(session, abandoned=True, reason=reason)
                deadline_s = self._connectors[session.connector].deadline_s
                if session.sam and deadline_s:
                    self._sam_kept_until_s[session.sam] = deadline_s

    def keeps_sam(self, session: Session) -> bool:
        """A torn lock has its SAM for the whole hold, even if the car leaves sooner."""
        if session.state is State.LOCKING and session.abandoned and session.sam:
            return self._clock.monotonic() < self._sam_kept_until_s.get(session.sam, 0)
        return session.on_connector

    def request_stop(self, session: Session, reason: str) -> None:
        with self._book.lock:
            session = self._book.latest(session)
            if session.state is State.CHARGING:
                self.start_wait(self._book.record(session, State.STOPPING, reason=reason))

    def take_reading(self, session: Session, meter_dwh: int) -> Session:
        """Store a reading, and ask for the stop if money, target or ledger is at its end."""
        with self._book.lock:
            usage = self.advance(session, meter_dwh)
            amount = _capped(self._bill(session, usage), session)
            session = self._book.record_reading(session, usage=usage, amount=amount)
            self._connectors[session.connector].deadline_s = None
            limit = self.limit(session)
            if session.state is State.STOPPING:
                self.start_wait(session)
            elif self._book.fault:
                self.request_stop(session, "Other")
            elif limit and limit.headroom_dwh <= 0:
                self.request_stop(session, limit.reason)
            else:
                self._stop_if_time_is_up(session)
            return self._book.latest(session)

    def advance(self, session: Session, meter_dwh: int) -> Usage:
        """The session's usage with one more reading."""
        assert session.usage is not None
        connector = self._connectors[session.connector]
        elapsed_ms = self._since_reading_ms(session.usage, connector)
        connector.read_at_s = self._clock.monotonic()
        tariff = self._tariffs.of(session)
        return session.usage.advance(
            meter_dwh, self._clock.wall_ms(), elapsed_ms, tariff, self._rules
        )

    def limit(self, session: Session) -> Limit | None:
        assert session.usage is not None
        target, tariff = self._connectors[session.connector].target, self._tariffs.of(session)
        funds = None if session.funds is None else session.funds - self._reserve
        limits = [
            Limit(headroom, reason)
            for budget, reason in ((target.amount, "CostLimitReached"), (funds, "LocalOutOfCredit"))
            if budget is not None
            and (headroom := headroom_dwh(session.usage, tariff, budget)) is not None
        ]
        if target.energy_dwh is not None:
            limits.append(Limit(target.energy_dwh - session.energy_dwh, "EnergyLimitReached"))
        return min(limits, key=lambda limit: limit.headroom_dwh, default=None)

    def finish(self, session: Session, reason: str | None, **changes: Any) -> Session:
        """Make the amount final, at the last reading, and free the connector."""
        with self._book.lock:
            session = self._book.latest(session)
            usage = changes.get("usage", session.usage)
            if usage:
                bill = self._bill(session, usage)
                amount = _capped(bill, session)
                changes |= {"bill": bill, "amount": amount, "overrun": bill.amount - amount}
                self._leave_connector(session, usage, changes.get("stop_dwh"))
            ended_ms = self._clock.wall_ms()
            session = self._book.stage(
                session, State.UNSETTLED, reason=reason, ended_ms=ended_ms, **changes
            )
            if session.scheme in (Scheme.PREPAY, Scheme.ACCOUNT):  # the card has no more to do
                refund_due = max(session.debited - session.amount, ZERO)
                session = self._book.stage(session, State.SETTLED, refund_due=refund_due)
            self._book.flush()
            return session

    def end_overdue_waits(self) -> None:
        with self._book.lock:
            for session in self._book.live():
                if not session.on_connector:
                    continue
                connector = self._connectors[session.connector]
                if connector.deadline_s is None or self._clock.monotonic() < connector.deadline_s:
                    self._stop_if_time_is_up(session)
                elif session.state is State.LOCKING:
                    self.release(session, "Timeout")
                else:
                    reason = "PowerLoss" if connector.read_at_s is None else session.reason
                    # The meter may have run on unheard. Only a new plug says where it stands.
                    connector.plugged = False
                    self.finish(session, reason, flag="controller_silent")

    def _stop_if_time_is_up(self, session: Session) -> None:
        connector = self._connectors[session.connector]
        if session.usage and connector.target.seconds is not None:
            run_ms = session.usage.duration_ms + self._since_reading_ms(session.usage, connector)
            if run_ms >= connector.target.seconds * 1000:
                self.request_stop(session, "TimeLimitReached")

    def _since_reading_ms(self, usage: Usage, connector: Connector) -> int:
        now_s = self._clock.monotonic()
        if connector.read_at_s is not None:
            return round(now_s * 1000) - round(connector.read_at_s * 1000)
        # The monotonic clock began anew with this process; only the wall clock spans the gap.
        outage_ms = self._clock.wall_ms() - usage.at_ms
        running_ms = round((now_s - self._born_s) * 1000)
        return outage_ms if running_ms <= outage_ms <= MAX_OUTAGE_MS else running_ms

    def _bill(self, session: Session, usage: Usage) -> Bill:
        return price(usage, self._tariffs.of(session), session.unit)

    def _leave_connector(self, session: Session, usage: Usage, stop_dwh: int | None) -> None:
        connector = self._connectors[session.connector]
        # The higher of the two: the next driver must not pay for any of this session.
        connector.meter_dwh = max(usage.meter_dwh, stop_dwh or 0)
        connector.last_session, connector.last_card = session.id, session.card
        connector.plugged_at_s = self._clock.monotonic()
        connector.target = Target()
        self._connectors.save(connector)


def _capped(bill: Bill, session: Session) -> Decimal:
    return bill.amount if session.funds is None else min(bill.amount, session.funds)
