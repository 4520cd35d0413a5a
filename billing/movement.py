"""Money that a card desk puts on a card or takes off it. This is a stored format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from typing import Any

from billing.money import format_money
from billing.session import iso_time


class Action(StrEnum):
    ISSUE = "issue"
    TOP_UP = "top_up"
    UNLOCK = "unlock"
    REFUND = "refund"
    REVERSAL = "reversal"

    @property
    def loads(self) -> bool:
        """Whether it puts money on the card."""
        return self not in (Action.UNLOCK, Action.REVERSAL)


class Outcome(StrEnum):
    """A movement is stored twice: `pending` before the card is changed, then one of the others."""

    PENDING = "pending"
    DONE = "done"
    VOID = "void"


@dataclass(frozen=True, slots=True)
class Movement:
    id: str
    card: str
    action: Action
    state: Outcome
    started_ms: int
    unit: Decimal
    amount: Decimal
    balance_before: Decimal
    session: str | None = None  # the session that shows an unlock's amount as `debited`
    tac: str | None = None
    flags: tuple[str, ...] = ()
    # What tells, from the card, whether the movement reached it. Never a key.
    evidence: Mapping[str, Any] = field(default_factory=dict)

    @property
    def amount_units(self) -> int:
        return int(self.amount / self.unit)

    @property
    def balance_after(self) -> Decimal:
        """The balance that the movement leaves, if it reaches the card."""
        return self.balance_before + (self.amount if self.action.loads else -self.amount)

    def to_dict(self) -> dict[str, Any]:
        stored = {"started_ms": self.started_ms, "unit": format_money(self.unit)}
        return self._shown() | stored | {"evidence": dict(self.evidence)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Movement":
        decoded: dict[str, Any] = {
            **{name: Decimal(stored[name]) for name in ("unit", "amount", "balance_before")},
            "action": Action(stored["action"]),
            "state": Outcome(stored["state"]),
            "flags": tuple(stored["flags"]),
        }
        known = {name: stored[name] for name in cls.__slots__ if name in stored}
        return cls(**known | decoded)

    def view(self) -> dict[str, Any]:
        """What the command line shows. It leaves out the evidence."""
        after = format_money(self.balance_after)
        paid_for = self.action in (Action.ISSUE, Action.TOP_UP, Action.REVERSAL)
        return self._shown() | {
            "balance_after": after,
            "started_at": iso_time(self.started_ms),
            "means": self.evidence.get("means", "cash") if paid_for else None,
            "shares": self.evidence.get("shares", []),
            "reason": self.evidence.get("reason"),
        }

    def _shown(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "card": self.card,
            "action": self.action.value,
            "state": self.state.value,
            "amount": format_money(self.amount),
            "balance_before": format_money(self.balance_before),
            "session": self.session,
            "tac": self.tac,
            "flags": list(self.flags),
        }
