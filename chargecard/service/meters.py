"""From a connector's readings to a session's usage, its amount, and how far it may go on."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypedDict

from billing.metering import MeterRules, Usage
from billing.money import format_money, parse_wh
from billing.pricing import Bill, amount_of, headroom_dwh, headroom_ms, price
from billing.session import ZERO, Session, State
from chargecard.service.connectors import Connector, Target
from chargecard.service.evidence import PlatformEvidence
from chargecard.service.pile_time import PileTime
from chargecard.service.tariffs import Tariffs
from chargecard.settings import Settings

# A longer gap across a restart says more about the clock than about the charge.
MAX_OUTAGE_MS = 7 * 86_400_000
# A controller that has sent this many readings in a row in time, and then goes silent, is down.
_STEADY_READINGS = 10
# A standing meter is stored this seldom. With no sign of it at all, a restart could not tell hours
# of standstill, which make no room for a jump, from hours of outage, which are billed in full.
STANDSTILL_S = 300
# Its first sign comes this soon, or a restart would spread the next energy back over the pause.
_PAUSE_S = 10


@dataclass(frozen=True, slots=True)
class Limit:
    """How much more energy a session may take, and the stop reason once that is none."""

    headroom_dwh: int
    reason: str


class Priced(TypedDict):
    """The fields of a session that follow from its usage."""

    bill: Bill
    amount: Decimal
    overrun: Decimal


class Meters:
    """Hold the store's lock round every use."""

    def __init__(self, time: PileTime, settings: Settings, tariffs: Tariffs) -> None:
        self._time = time
        self._tariffs = tariffs
        self._reserve = settings.cards.reserve
        self._timeout_s = settings.pile.controller_timeout_s
        self._interval_s = settings.ledger.reading_interval_s
        self._limits: dict[int, tuple[Session, Target, Limit | None]] = {}
        self._born_s, self._born_ms = time.monotonic(), time.wall_ms()
        wrap_wh = settings.pile.meter_wrap_wh
        self._rules = MeterRules(settings.pile.max_power_kw, parse_wh(wrap_wh) if wrap_wh else None)

    def begin(self, connector: Connector) -> Usage:
        time = self._time
        return Usage.begin(connector.meter_dwh, time.wall_ms(), trusted=time.is_trusted())

    def advance(
        self, session: Session, connector: Connector, meter_dwh: int, *, final: bool = False
    ) -> Usage:
        """The session's usage with one more reading."""
        assert session.usage is not None
        time, tariff = self._time, self._tariffs.of(session)
        elapsed_ms = self._since_reading_ms(session.usage, connector)
        unpaid_ms = elapsed_ms - self._paid_ms(session, connector)
        restarted, connector.read_at_s = connector.read_at_s is None, time.monotonic()
        in_time = elapsed_ms < self._timeout_s * 1000
        connector.timely_readings = connector.timely_readings + 1 if in_time else 0

        def after(usage: Usage, passed_ms: int = 0) -> Usage:
            return usage.advance(
                meter_dwh,
                time.wall_ms(),
                elapsed_ms - passed_ms,
                tariff,
                self._rules,
                trusted=time.is_trusted(),
                unpaid_ms=max(unpaid_ms - passed_ms, 0),
                final=final,
            )

        stored = session.usage
        if not (restarted and stored.unchanged):
            return after(stored)
        # More unchanged readings may have come, and died with the process. The smaller bill stands.
        still_ms = max(min(elapsed_ms - self._running_ms(), STANDSTILL_S * 1000), 0)
        stood = stored.advance(
            stored.last_dwh,
            stored.at_ms + still_ms,
            still_ms,
            tariff,
            self._rules,
            unpaid_ms=still_ms,
        )
        both = (after(stored), after(stood, still_ms))
        return min(both, key=lambda each: amount_of(each, tariff, session.unit))

    def may_wait_s(self, session: Session, usage: Usage, amount: Decimal) -> float:
        """How long the session's next reading, with this usage and amount, may go unstored."""
        before = session.usage
        assert before is not None
        wait_s: float = self._interval_s
        if usage.unchanged and amount == session.amount:
            wait_s = STANDSTILL_S if before.unchanged else max(wait_s, _PAUSE_S)
        left_s = wait_s - (usage.duration_ms - before.duration_ms) / 1000
        plain = left_s > 0 and usage.plainly_follows(before, self._tariffs.of(session))
        return left_s if plain and session.state is State.CHARGING else 0

    def amount(self, session: Session, usage: Usage) -> Decimal:
        return _within_funds(amount_of(usage, self._tariffs.of(session), session.unit), session)

    def priced(self, session: Session, usage: Usage) -> Priced:
        bill = price(usage, self._tariffs.of(session), session.unit)
        amount = _within_funds(bill.amount, session)
        return Priced(bill=bill, amount=amount, overrun=bill.amount - amount)

    def rest_of(self, session: Session, connector: Connector, meter_dwh: int) -> dict[str, Any]:
        """A `receivable` entry for what a late stop adds to a final amount; empty if no energy."""
        assert session.bill is not None
        usage = self.advance(session, connector, meter_dwh, final=True)
        whole = self.priced(session, usage)
        # The energy may all have flowed before the session ended. The smaller bill stands.
        if (early := self._read_at_end(session, meter_dwh)).energy_dwh == usage.energy_dwh:
            whole = min(whole, self.priced(session, early), key=lambda each: each["bill"].amount)
        rest = whole["bill"].less(session.bill)
        if rest.energy_dwh <= 0:
            return {}
        return {
            "session": session.id,
            "card": session.card,
            "cause": "late_stop",
            "meter_dwh": meter_dwh,
            "energy_dwh": rest.energy_dwh,
            "amount": format_money(max(whole["amount"] - session.amount, ZERO)),
            "overrun": format_money(max(whole["overrun"] - session.overrun, ZERO)),
            "bill": rest.to_dict(),
            # A platform hears of it, but has closed its own bill: this one is the operator's.
            **PlatformEvidence(reported_as=PlatformEvidence.of(session).reported_as).stored(),
        }

    def can_pay(self, session: Session, connector: Connector) -> bool:
        """Whether a new session's funds buy any energy, after the fees that come with it."""
        usage, tariff = self.begin(connector), self._tariffs.of(session)
        budgets = self._budgets(session, Target())
        return all(headroom_dwh(usage, tariff, budget) != 0 for budget, _ in budgets)

    def limit(self, session: Session, connector: Connector) -> Limit | None:
        """A reading asks twice, and so does each look at the connector until the next."""
        known = self._limits.get(connector.number)
        if not (known and known[0] is session and known[1] is connector.target):
            known = (session, connector.target, self._limit(session, connector.target))
            self._limits[connector.number] = known
        return known[2]

    def _limit(self, session: Session, target: Target) -> Limit | None:
        assert session.usage is not None
        tariff = self._tariffs.of(session)
        limits = [
            Limit(headroom, reason)
            for budget, reason in self._budgets(session, target)
            if (headroom := headroom_dwh(session.usage, tariff, budget)) is not None
        ]
        if target.energy_dwh is not None:
            limits.append(Limit(target.energy_dwh - session.energy_dwh, "EnergyLimitReached"))
        return min(limits, key=lambda limit: limit.headroom_dwh, default=None)

    def reason_to_stop(self, session: Session, connector: Connector) -> str | None:
        """After a reading: whether the funds or the target are at their end."""
        limit = self.limit(session, connector)
        if limit and limit.headroom_dwh <= 0:
            return limit.reason
        return self.time_is_up(session, connector)

    def time_is_up(self, session: Session, connector: Connector) -> str | None:
        """The stop reason, if time alone has ended the session."""
        usage, seconds = session.usage, connector.target.seconds
        if session.state is not State.CHARGING or usage is None:
            return None
        for budget, reason in self._budgets(session, connector.target):
            left_ms = headroom_ms(usage, self._tariffs.of(session), budget)
            if left_ms is not None and self._paid_ms(session, connector) >= left_ms:
                return reason
        run_ms = usage.duration_ms + self._since_reading_ms(usage, connector)
        return "TimeLimitReached" if seconds is not None and run_ms >= seconds * 1000 else None

    def is_silent(self, usage: Usage, connector: Connector) -> bool:
        """Whether the controller has said nothing of this session for longer than its timeout."""
        since_plug_s = self._time.monotonic() - connector.heard_at_s
        return min(self._since_reading_ms(usage, connector) / 1000, since_plug_s) > self._timeout_s

    def _read_at_end(self, session: Session, meter_dwh: int) -> Usage:
        usage, ended_ms = session.usage, session.ended_ms
        assert usage is not None and ended_ms is not None
        gap_ms, tariff = ended_ms - usage.at_ms, self._tariffs.of(session)
        return usage.advance(
            meter_dwh, ended_ms, gap_ms, tariff, self._rules, unpaid_ms=gap_ms, final=True
        )

    def _budgets(self, session: Session, target: Target) -> list[tuple[Decimal, str]]:
        """What the session may cost, each with the stop reason once it does."""
        funds = None if session.funds is None else session.funds - self._reserve
        budgets = ((target.amount, "CostLimitReached"), (funds, "LocalOutOfCredit"))
        return [(budget, reason) for budget, reason in budgets if budget is not None]

    def _paid_ms(self, session: Session, connector: Connector) -> int:
        """The time since the last reading that fees count.

        Nobody pays for waiting on the pile: for its stop, its restart or a controller that is down.
        """
        from_s = self._born_s if connector.read_at_s is None else connector.read_at_s
        charging = session.state is State.CHARGING
        until_s = self._time.monotonic() if charging else connector.stop_asked_s or from_s
        if connector.timely_readings >= _STEADY_READINGS or connector.read_at_s is None:
            until_s = min(until_s, from_s + self._timeout_s)
        return max(round(until_s * 1000) - round(from_s * 1000), 0)

    def _since_reading_ms(self, usage: Usage, connector: Connector) -> int:
        if connector.read_at_s is not None:
            return round(self._time.monotonic() * 1000) - round(connector.read_at_s * 1000)
        # The monotonic clock began anew with this process; only the wall clock spans the gap.
        # If it has been set back since then, it may have been right at the start.
        running_ms = self._running_ms()
        gaps_ms = (self._time.wall_ms() - usage.at_ms, self._born_ms + running_ms - usage.at_ms)
        return next((ms for ms in gaps_ms if running_ms <= ms <= MAX_OUTAGE_MS), running_ms)

    def _running_ms(self) -> int:
        return round((self._time.monotonic() - self._born_s) * 1000)


def _within_funds(amount: Decimal, session: Session) -> Decimal:
    return amount if session.funds is None else min(amount, session.funds)
