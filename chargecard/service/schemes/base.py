"""The interface of a way to pay, and what the pile lends each of them."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Protocol

from billing.session import Scheme, Session, State
from chargecard.cards import fields
from chargecard.cards.purse import Purse
from chargecard.cards.results import CardInfo
from chargecard.clock import Clock
from chargecard.readers.contract import Card
from chargecard.service.book import Book
from chargecard.service.charging import Charging
from chargecard.service.connectors import Connectors
from chargecard.service.hardware import Hardware
from chargecard.service.questions import Questions
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.tariffs import Tariffs
from chargecard.settings import Settings


@dataclass(slots=True)
class Holder:
    """The card on the reader. A purse is known by its serial, any other card by its UID."""

    card: Card
    number: str
    purse: Purse | None = None
    info: CardInfo | None = None
    allowed: bool = False
    group: str | None = None


class Payment(Protocol):
    """One way to pay. Any method may raise `Refused`, or fail at any card command.

    After a failure the pile calls `resume` with the card freshly activated, so a scheme stores
    its intent before it changes a card, and finds out the rest from the card.
    """

    def start(self, holder: Holder) -> bool:
        """Begin a session, or return False if this card does not pay this way."""

    def resume(self, session: Session, holder: Holder) -> None:
        """Take an open session a step further, now that its card is here."""

    def tend(self, session: Session, *, evict: bool = False) -> None:
        """Do what needs no card for a session that holds a SAM. `evict` means: free it now."""


@dataclass(frozen=True)
class Till:
    settings: Settings
    clock: Clock
    random: Callable[[int], bytes]
    book: Book
    hardware: Hardware
    connectors: Connectors
    charging: Charging
    tariffs: Tariffs
    questions: Questions
    payments: dict[Scheme, Payment]

    def draft(self, holder: Holder, scheme: Scheme, unit: Decimal) -> Session:
        """A session on the connector that this tap means. Nothing is stored yet."""
        with self.book.lock:
            connector = self.connectors.choose(holder.number)
            bound = connector.plugged or self.connectors.selected()
            return Session(
                id=self.new_id(),
                pile=self.settings.pile.id,
                connector=connector.number,
                card=holder.number,
                scheme=scheme,
                state=State.LOCKING,
                started_ms=self.clock.wall_ms(),
                tariff=self.tariffs.for_new_session(),
                unit=unit,
                group=holder.group,
                flags=() if bound else ("any_connector",),
            )

    def new_id(self) -> str:
        # The letter keeps a spreadsheet from reading it as a number.
        return f"S{self.random(8).hex().upper()}"

    def require_balance(self, balance: Decimal, needed: Decimal | None = None) -> None:
        cards = self.settings.cards
        if balance < max(cards.min_balance, needed or 0) or balance <= cards.reserve:
            raise Refused(Refusal.LOW_BALANCE, balance=balance)

    def claim_sam(self, connector: int) -> int:
        """The slot in which a new lock overwrites no other."""
        slot = self.hardware.slot_for(connector)
        for holder in self.book.holders(slot):
            # A card that came before its car has taken this connector's SAM: take that card's.
            if holder.on_connector and self.hardware.slot_for(holder.connector) != slot:
                slot = self.hardware.slot_for(holder.connector)
                break
        for holder in self.book.holders(slot):
            if not self.charging.keeps_sam(holder):
                self.payments[holder.scheme].tend(holder, evict=True)
        holders = self.book.holders(slot)
        full = len(holders) >= self.settings.cards.purse.sam_open_locks
        if full or not all(holder.confirmed for holder in holders):
            raise Refused(Refusal.SAM_BUSY, connector=holders[0].connector)
        return slot

    def card_time(self) -> bytes:
        return fields.encode_time(self.tariffs.local_time())

    def void(self, session: Session) -> None:
        """The card has shown that this session never changed it."""
        self.book.record(session, State.VOID, sam=None, ended_ms=self.clock.wall_ms())

    def settle_elsewhere(self, session: Session, **changes: Any) -> None:
        """The card has shown that someone else released this session's lock."""
        self.book.record(session, State.SETTLED, sam=None, flag="settled_elsewhere", **changes)


def hexed(**values: bytes) -> dict[str, Any]:
    """Bytes as evidence holds them."""
    return {name: value.hex().upper() for name, value in values.items()}


def unhexed(session: Session, name: str) -> bytes:
    return bytes.fromhex(session.evidence.get(name, ""))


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
