"""One request at the card desk, carried out exactly once whatever interrupts it."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Protocol

from billing.adjustment import Means, Remedy
from billing.errors import LedgerError
from billing.money import format_money
from billing.movement import Action, Movement, Outcome
from billing.session import ZERO, iso_time
from chargecard.cards.errors import CardError, MalformedAnswer, StatusError
from chargecard.cards.keys import Keys
from chargecard.cards.profile import MifareProfile, PurseProfile
from chargecard.cards.purse import Purse
from chargecard.errors import Failure
from chargecard.issuing.adjusting import drop_intent
from chargecard.issuing.journal import Declined, Due, Journal
from chargecard.issuing.purse import Pin, PurseAtDesk
from chargecard.issuing.stored_value import ValueCardAtDesk
from chargecard.readers.contract import (
    Card,
    CardGone,
    CardKind,
    Reader,
    ReaderError,
    ReaderOffline,
    Unsupported,
)

MAX_TRIES = 3
_POLL_MS = 500
_AGAIN = "present the card and run the same command again, which moves no money twice"


@dataclass(frozen=True, slots=True)
class Request:
    """Without `amount`, an unlock, a refund or a reversal moves what the ledger says."""

    action: Action
    amount: Decimal | None
    serial: bytes | None = None
    record: str | None = None  # the one session to refund, or the top-up to reverse
    means: Means = Means.CASH  # how an issue or a top-up is paid for
    reason: str | None = None

    def is_met_by(self, done: Movement) -> bool:
        shares = done.evidence.get("shares", ())
        return (
            done.action is self.action
            and self.amount in (None, done.amount)
            and all(self.record in (None, share["record"]) for share in shares)
        )


@dataclass(frozen=True, slots=True)
class Receipt:
    movement: Movement
    earlier: bool  # an interrupted run had done it, and this one left the card alone


class CardAtDesk(Protocol):
    """Each change stores its intent first, and any of them may fail at any card command."""

    number: str
    names: tuple[str, ...]  # its numbers, as far as activating it has shown them

    def issue(self, balance: Decimal, serial: bytes | None, means: Means = ...) -> Movement: ...

    def top_up(self, amount: Decimal, means: Means = ...) -> Movement: ...

    def refund(self, due: Due) -> Movement: ...

    def reverse(self, due: Due) -> Movement: ...

    def unlock(self, amount: Decimal | None) -> Movement: ...

    def resolve(self, movement: Movement) -> Movement | None: ...


def default_terminal_id(pile: str) -> bytes:
    """Twelve digits that differ from desk to desk, so that each knows its own log records."""
    digest = hashlib.sha256(pile.encode()).digest()
    return bytes.fromhex(f"{int.from_bytes(digest) % 10**12:012}")


def wait_for_card(reader: Reader, wait_s: int) -> Card:
    for _ in range(max(1, wait_s * 1000 // _POLL_MS)):
        if card := reader.find_card(_POLL_MS):
            return card
    raise CardGone("there is no card on the reader")


@dataclass(frozen=True)
class Desk:
    reader: Reader
    journal: Journal
    keys: Keys
    purse: PurseProfile
    mifare: MifareProfile
    terminal_id: bytes
    ask_pin: Callable[[], str]
    wait_s: int = 0

    def serve(self, request: Request) -> Receipt:
        """Pass the receipt's movement to `Journal.shown` once the operator has it."""
        pin, journal = Pin(self.ask_pin), self.journal
        number: str | None = None
        inherited: Movement | None = None
        for _ in range(MAX_TRIES):
            try:
                card = self._activate(pin, number)
                if number is None:
                    number, inherited = card.number, journal.unshown(card.number)
                    # Only now: after a tear, the clerk must neither wait nor be able to call off.
                    if request.action is Action.UNLOCK or isinstance(card, ValueCardAtDesk):
                        journal.ask_centre(number)
                movement = carry_out(card, journal, request)
            except LedgerError as error:
                raise LedgerError(f"{error}; then {_AGAIN}") from error
            except (ReaderError, CardError) as error:
                cause = error
                if not self._may_try_again(error, number):
                    break
            else:
                return receipt_for(movement, inherited, request, journal)
        if number and journal.unshown(number):
            raise Failure(f"{cause}; card {number} may have been changed: {_AGAIN}")
        raise Failure(f"{cause}; no money was moved")

    def _may_try_again(self, error: Exception, number: str | None) -> bool:
        if isinstance(error, StatusError):  # a refusal can follow a write, so ask the card
            return number is not None and self.journal.unshown(number) is not None
        if isinstance(error, ReaderOffline | Unsupported):
            return False
        if isinstance(error, CardGone) and number is None:
            return False
        return isinstance(error, ReaderError | MalformedAnswer)

    def _activate(self, pin: Pin, expected: str | None) -> CardAtDesk:
        found = wait_for_card(self.reader, self.wait_s)
        if found.kind is CardKind.OTHER:
            raise Declined(
                f"card {found.uid.hex().upper()} is neither a purse nor a Mifare Classic"
            )
        if found.kind is CardKind.MIFARE:
            _require_same(found.uid.hex().upper(), expected)
            return ValueCardAtDesk(self.reader, found.uid, self.journal, self.keys, self.mifare)
        purse = Purse(self.reader.card_apdu, self.purse)
        info = purse.select()
        _require_same(info.number, expected)
        return PurseAtDesk(
            purse, info, self.journal, self.keys, self.purse, self.terminal_id, pin, found.uid
        )


def carry_out(card: CardAtDesk, journal: Journal, request: Request) -> Movement:
    """The card's interrupted movement, if it reached the card. Otherwise the one requested."""
    movement = journal.unshown(card.number)
    if movement and movement.state is Outcome.PENDING:
        movement = card.resolve(movement)
    if movement:
        return movement
    if request.action is Action.UNLOCK:
        return card.unlock(request.amount)
    if request.action is Action.REVERSAL:
        share, means = journal.items.to_reverse(card.number, request.amount, request.record)
        return card.reverse(Due(share.amount, shares=(share,), means=means, reason=request.reason))
    journal.require_not_blocked(*card.names)
    if request.action is Action.REFUND:
        drop_intent(journal, card.number)
        shares = journal.items.to_pay(card.number, Remedy.REFUND, request.amount, request.record)
        return card.refund(Due(sum((share.amount for share in shares), ZERO), shares=shares))
    assert request.amount is not None
    if request.action is Action.ISSUE:
        return card.issue(request.amount, request.serial, request.means)
    return card.top_up(request.amount, request.means)


def receipt_for(
    movement: Movement, inherited: Movement | None, request: Request, journal: Journal
) -> Receipt:
    """`inherited` is the card's unshown movement from before this run."""
    earlier = inherited is not None and inherited.id == movement.id
    if request.is_met_by(movement):
        return Receipt(movement, earlier)
    journal.shown(movement)
    raise Declined(
        f"an interrupted {movement.action.replace('_', '-')} of {format_money(movement.amount)},"
        f" begun at {iso_time(movement.started_ms)}, had reached card {movement.card} and is now"
        " recorded; nothing else was done, so run this command again if it is still wanted"
    )


def _require_same(number: str, expected: str | None) -> None:
    if expected not in (None, number):
        raise CardGone(f"card {number} has taken its place on the reader")
