"""What the service needs of an operator's platform, whatever its protocol.

The other direction is `orders.Orders`. A platform learns of sessions from the ledger.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import Protocol

from billing.session import ZERO
from chargecard.service.refusals import Refusal


@dataclass(frozen=True, slots=True)
class Verdict:
    """A platform's word on an account card."""

    by: str  # platform, platform_list, platform_cache or offline_rule
    refusal: Refusal | None = None
    group: str | None = None
    # Only under the offline rule: what the card has had that the platform has yet to hear of.
    unreported: Decimal = ZERO


@dataclass(frozen=True, slots=True)
class LinkState:
    online: bool
    backlog: int  # messages that wait
    dropped: int = 0  # messages that were given up since the service started
    trouble: str | None = None


class Platform(Protocol):
    """The reader's thread calls these, so none may wait for the network."""

    @property
    def paid_name(self) -> str:
        """The name under which it hears of the sessions that it must not bill."""

    def verdict(self, card: str, *, unanswered: bool = False) -> Verdict | None:
        """What it knows already; None if it must be asked. `unanswered`: it was, in vain."""

    def ask(self, request: str, card: str) -> None:
        """The answer comes through `Questions.give_verdict`, or never."""

    def state(self) -> LinkState: ...
