"""A charging session: what is stored of it, and how it may move between states."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import StrEnum
from typing import Any

from billing.metering import Usage
from billing.money import format_money, wh_number
from billing.pricing import Bill

ZERO = Decimal(0)


class State(StrEnum):
    LOCKING = "locking"
    CHARGING = "charging"
    STOPPING = "stopping"
    UNSETTLED = "unsettled"
    SETTLING = "settling"
    SETTLED = "settled"
    VOID = "void"
    NEEDS_UNLOCK = "needs_unlock"


class Scheme(StrEnum):
    GREY_LOCK = "grey_lock"
    PREPAY = "prepay"
    STORED_VALUE = "stored_value"
    ACCOUNT = "account"


class SessionFlag(StrEnum):
    """What was unusual about a session. docs/payments.md explains each."""

    ANY_CONNECTOR = "any_connector"
    CONTROLLER_SILENT = "controller_silent"
    DEBIT_PRESUMED = "debit_presumed"
    DEBIT_REFUSED = "debit_refused"
    DEBIT_UNANSWERED = "debit_unanswered"
    GMAC_MENDED = "gmac_mended"
    GMAC_UNCHECKED = "gmac_unchecked"
    LEDGER_FAULT = "ledger_fault"
    MAC2_WRONG = "mac2_wrong"
    PLUGGED_ANEW = "plugged_anew"
    PROVED_AGAIN = "proved_again"
    SAM_LOST_LOCK = "sam_lost_lock"
    SETTLED_ELSEWHERE = "settled_elsewhere"
    TAC_LOST = "tac_lost"
    UNCONFIRMED = "unconfirmed"
    UNLOCKED_ONLINE = "unlocked_online"


# Nothing leads back to `charging`, and nothing leads out of `settled` or `void`.
# A lock that gave no energy is released for 0 through `unsettled`. `void` means that the card
# was never changed, which a torn lock may prove only when the card returns. `settled` without
# `settling` means that this pile had no debit to send: the money came first, or went elsewhere.
_NEXT = {
    State.LOCKING: {State.CHARGING, State.UNSETTLED, State.VOID, State.NEEDS_UNLOCK},
    State.CHARGING: {State.STOPPING, State.UNSETTLED},
    State.STOPPING: {State.UNSETTLED},
    State.UNSETTLED: {State.SETTLING, State.SETTLED, State.VOID, State.NEEDS_UNLOCK},
    State.SETTLING: {State.SETTLED, State.NEEDS_UNLOCK},
    State.NEEDS_UNLOCK: {State.SETTLED, State.VOID},
    State.SETTLED: set(),
    State.VOID: set(),
}


def may_follow(before: State, after: State) -> bool:
    """Whether a session stored in state `before` may next be stored in state `after`."""
    return after in _NEXT[before] or (after is before and bool(_NEXT[before]))


# With one of these flags nothing proves that the card paid `debited`, so it is disputed.
DOUBTED_DEBIT = frozenset((SessionFlag.DEBIT_PRESUMED, SessionFlag.MAC2_WRONG))


class WrongTransition(RuntimeError):
    """The program tried a move that the table forbids. This is a bug, not bad input."""


@dataclass(frozen=True, slots=True)
class Session:
    id: str
    pile: str
    connector: int
    card: str
    scheme: Scheme
    state: State
    started_ms: int
    tariff: str  # the digest of the tariff that the session began with
    unit: Decimal  # the card's smallest amount, in yuan
    funds: Decimal | None = None  # the most that the session may cost; None for no limit
    balance_before: Decimal | None = None
    balance_after: Decimal | None = None
    group: str | None = None
    sam: int | None = None  # the SAM slot that holds this session's open lock
    confirmed: bool = False  # the lock, prepayment or authorisation is proven
    abandoned: bool = False  # still `locking`, but it will never give energy
    usage: Usage | None = None
    bill: Bill | None = None  # set once the amount is final
    amount: Decimal = ZERO  # what the driver pays for this session's energy
    overrun: Decimal = ZERO  # the part of the bill beyond `funds`, which nobody is charged
    debited: Decimal = ZERO  # what this pile took from the card
    refund_due: Decimal = ZERO
    tac: str | None = None
    reason: str | None = None
    stop_dwh: int | None = None  # the final reading as it was reported
    ended_ms: int | None = None
    flags: tuple[str, ...] = ()
    # What the scheme needs to finish the session, and an issuer to check it. Never a key.
    evidence: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_open(self) -> bool:
        return bool(_NEXT[self.state])

    @property
    def on_connector(self) -> bool:
        if self.state is State.LOCKING:
            return not self.abandoned
        return self.state in (State.CHARGING, State.STOPPING)

    @property
    def is_under_way(self) -> bool:
        """Whether it waits for the car or the controller, and not for its card."""
        return self.on_connector and self.confirmed

    @property
    def energy_dwh(self) -> int:
        return self.usage.energy_dwh if self.usage else 0

    @property
    def collects(self) -> str | None:
        """The other pile's session whose debt this one takes."""
        return self.evidence.get("collects")

    @property
    def owed(self) -> Decimal:
        """What the debit takes: the amount, or the other pile's amount that this collects."""
        return Decimal(self.evidence.get("collects_amount", self.amount))

    @property
    def billed_by_platform(self) -> bool:
        """Whether the operator's platform bills it, so that the card owes this pile nothing."""
        return self.evidence.get("billed_by") == "platform"

    @property
    def disputed(self) -> Decimal:
        """The part of `debited` that nothing proves. The books know if it has been resolved."""
        return ZERO if DOUBTED_DEBIT.isdisjoint(self.flags) else self.debited

    def changed(
        self,
        state: State | None = None,
        *,
        flag: str | None = None,
        evidence: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> "Session":
        """A copy in `state`, with `flag` and `evidence` added and other fields replaced."""
        state = state or self.state
        if not may_follow(self.state, state):
            raise WrongTransition(f"session {self.id} cannot go from {self.state} to {state}")
        if flag and flag not in self.flags:
            values["flags"] = (*self.flags, str(flag))
        if evidence:
            values["evidence"] = {**self.evidence, **evidence}
        return replace(self, state=state, **values)

    def to_dict(self) -> dict[str, Any]:
        """The stored form. A field at its default is left out, so a default must never change."""
        return {
            name: _ENCODE.get(type(value), _same)(value)
            for name, default in _DEFAULTS
            if (value := getattr(self, name)) != default
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Session":
        """A field that only a newer pile knows is left out."""
        known = stored.keys() & _NAMES
        return cls(**{name: _DECODE.get(name, _same)(stored[name]) for name in known})

    def view(self) -> dict[str, Any]:
        """What the API and the command line show. It leaves out the evidence."""
        return {
            "id": self.id,
            "pile": self.pile,
            "connector": self.connector,
            "card": self.card,
            "scheme": self.scheme.value,
            "state": self.state.value,
            "started_at": iso_time(self.started_ms),
            "ended_at": None if self.ended_ms is None else iso_time(self.ended_ms),
            "energy_wh": wh_number(self.energy_dwh),
            "amount": format_money(self.amount),
            "debited": format_money(self.debited),
            "overrun": format_money(self.overrun),
            # Released piles stored a refund even for a debit that was only presumed.
            "refund_due": format_money(ZERO if self.disputed else self.refund_due),
            "disputed": format_money(self.disputed),
            "balance_before": _optional_money(self.balance_before),
            "balance_after": _optional_money(self.balance_after),
            "tac": self.tac,
            "reason": self.reason,
            "collects": self.collects,
            "billed_by": self.evidence.get("billed_by"),
            "flags": sorted({*self.flags, *(self.usage.flags if self.usage else ())}),
            "unbilled": self.usage.unbilled_view() if self.usage else [],
            "lines": self.bill.view()["lines"] if self.bill else [],
        }


def iso_time(at_ms: int) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=at_ms)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _optional_money(amount: Decimal | None) -> str | None:
    return None if amount is None else format_money(amount)


def _same(value: Any) -> Any:
    return value


_DEFAULTS = [(f.name, {} if f.name == "evidence" else f.default) for f in fields(Session)]
_NAMES = frozenset(name for name, _ in _DEFAULTS)
_ENCODE: dict[type, Callable[[Any], Any]] = {
    Decimal: format_money,
    State: str,
    Scheme: str,
    Usage: Usage.to_dict,
    Bill: Bill.to_dict,
    tuple: list,
}
_MONEY = "unit funds balance_before balance_after amount overrun debited refund_due"
_DECODE: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(_MONEY.split(), Decimal),
    "state": State,
    "scheme": Scheme,
    "usage": Usage.from_dict,
    "bill": Bill.from_dict,
    "flags": tuple,
}
