"""What a desk does about money that is owed, without changing a card. This is a stored format."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from enum import StrEnum
from typing import Any

from billing.money import format_money, parse_money
from billing.movement import Outcome
from billing.session import ZERO, iso_time

MAX_SHARES = 400  # of one entry, which every pile of a fleet pulls


class Remedy(StrEnum):
    REFUND = "refund"
    COLLECT = "collect"
    WRITE_OFF = "write_off"
    RESOLVE = "resolve"


class Means(StrEnum):
    """How money passes between a driver and the desk."""

    CASH = "cash"
    TRANSFER = "transfer"


def late_item(session: str) -> str:
    """The item of what a late stop has added to a session."""
    return f"{session}/late"


@dataclass(frozen=True, slots=True)
class Share:
    """The part of a desk's amount that goes to one item of the books."""

    item: str
    record: str  # the session or movement that it is for
    amount: Decimal

    def to_dict(self) -> dict[str, str]:
        return {"item": self.item, "record": self.record, "amount": format_money(self.amount)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Share":
        return cls(str(stored["item"]), str(stored["record"]), parse_money(stored["amount"]))


@dataclass(frozen=True, slots=True)
class Adjustment:
    """It is stored as `pending` first, so that no other desk acts on the same items meanwhile."""

    id: str
    card: str
    action: Remedy
    state: Outcome
    started_ms: int
    shares: tuple[Share, ...]
    means: Means | None = None  # of a refund or a collection
    moved: bool | None = None  # a resolution's verdict: whether the card was changed
    reason: str | None = None

    @property
    def amount(self) -> Decimal:
        return sum((share.amount for share in self.shares), ZERO)

    def to_dict(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "card": self.card,
            "action": self.action.value,
            "state": self.state.value,
            "started_ms": self.started_ms,
            "amount": format_money(self.amount),
            "shares": [share.to_dict() for share in self.shares],
            "means": self.means and self.means.value,
            "moved": self.moved,
            "reason": self.reason,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Adjustment":
        return cls(
            id=stored["id"],
            card=stored["card"],
            action=Remedy(stored["action"]),
            state=Outcome(stored["state"]),
            started_ms=stored["started_ms"],
            shares=tuple(map(Share.from_dict, stored["shares"])),
            means=stored["means"] and Means(stored["means"]),
            moved=stored["moved"],
            reason=stored["reason"],
        )

    def view(self) -> dict[str, Any]:
        """What the command line shows."""
        shown = self.to_dict()
        return shown | {"started_at": iso_time(shown.pop("started_ms"))}
