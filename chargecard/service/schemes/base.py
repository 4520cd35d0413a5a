"""The interface of a way to pay, and what all of them share."""

from abc import ABC, abstractmethod
from decimal import Decimal

from billing.session import Session
from chargecard.cards import fields
from chargecard.service.evidence import Evidence
from chargecard.service.presented import PresentedCard
from chargecard.service.refusals import Refusal, Refused
from chargecard.settings import CardSettings


class Payment(ABC):
    """One way to pay. Any method may raise `Refused`, or fail at any card command.

    After a failure the pile calls `resume` with the card freshly activated, so a scheme stores
    its intent before it changes a card, and finds out the rest from the card.
    """

    unit: Decimal  # its smallest amount, in yuan

    @abstractmethod
    def takes(self, card: PresentedCard) -> bool:
        """Whether the card may pay this way. It may read the card, and changes nothing."""

    @abstractmethod
    def start(self, card: PresentedCard) -> bool:
        """Begin a session, or return False if the card turns out not to pay this way."""

    @abstractmethod
    def resume(self, session: Session, card: PresentedCard) -> None:
        """Take an open session a step further, now that its card is here."""

    def tend(self, session: Session, *, evict: bool = False) -> None:
        """Do what needs no card for a session that holds a SAM. `evict` means: free it now."""
        return

    def is_locked(self, card: PresentedCard) -> bool:
        """Whether the card carries a lock of this way to pay. It may read the card."""
        return False

    def locked_for(self, debt: Session, card: PresentedCard) -> Evidence | None:
        """What collecting another pile's debt takes, if the card still carries that lock."""
        return None


def require_balance(cards: CardSettings, balance: Decimal, needed: Decimal | None = None) -> None:
    if balance < max(cards.min_balance, needed or 0):
        raise Refused(Refusal.LOW_BALANCE, balance=balance)


def units(session: Session) -> int:
    """What the session's debit takes, in its card's unit."""
    return int(session.owed / session.unit)


def locked_by(terminal_id: bytes, when: bytes, ours: bool) -> Refused:
    """The refusal of a card whose lock belongs to no session here."""
    moment = fields.decode_time(when)
    return Refused(
        Refusal.NEEDS_UNLOCK if ours else Refusal.LOCKED_ELSEWHERE,
        terminal=terminal_id.hex().upper(),
        locked_at=moment.isoformat() if moment else when.hex(),
    )
