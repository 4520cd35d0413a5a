"""The ways to pay that this pile offers, in the order in which they are tried."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import TYPE_CHECKING

from billing.card_ids import card_names
from billing.money import format_money
from billing.session import Scheme, Session, SessionFlag, State
from chargecard.cards.errors import CardError, StatusError
from chargecard.readers.contract import ReaderError
from chargecard.service.hardware import SamTrouble
from chargecard.service.presented import PresentedCard
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Payment
from chargecard.service.schemes.purse import NOT_AUTHORISED
from chargecard.service.store import SessionStore

if TYPE_CHECKING:
    from chargecard.service.centre import Centre


@dataclass
class Payments:
    """`draft(card, scheme, unit)` makes a session that is not stored yet."""

    _store: SessionStore
    _ways: Mapping[Scheme, Payment]
    _offers: Callable[[Scheme], bool]
    _draft: Callable[[str, Scheme, Decimal], Session]
    _centre: "Centre | None" = None

    def __getitem__(self, scheme: Scheme) -> Payment:
        return self._ways[scheme]

    def take(self, card: PresentedCard) -> bool:
        """Whether any way may take the card. One that holds money is never given credit again."""
        taken = any(self._taking(card))
        if card.serial and (card.value or card.standing.allowed):
            number, names = card.number, card_names(card.key.hex().upper(), card.serial)
            self._store.queue(lambda transaction: transaction.name_card(number, names))
        return taken

    def start(self, card: PresentedCard) -> None:
        """Begin a session in the first way to pay that takes the card."""
        if self._store.fault:
            raise Refused(Refusal.LEDGER_FAULT)
        unlocked_value = card.value is not None and not card.value[1].locked
        if unlocked_value and self._centre and self._centre.check_counter(card.number):
            card.value_is_read = False  # the card may have left during the wait
        for scheme in self._taking(card):
            draft = self._draft(card.number, scheme, self._ways[scheme].unit)
            card.draft = replace(draft, group=card.standing.group)
            if self._ways[scheme].start(card):
                return
        raise Refused(Refusal.NO_GREY_LOCK if card.purse else Refusal.FOREIGN_CARD)

    def collect(self, card: PresentedCard) -> Session | None:
        """Take over another pile's debt, if the card still carries the lock that it is for."""
        return self._collect(card, self._store.ledger.debts(card.number))

    def ask_and_collect(self, card: PresentedCard, reason: Refusal) -> Session | None:
        """For a card that is about to be refused: if it is locked, the centre may know its debt."""
        if self._centre is None or self._store.fault:
            return None
        if reason is not Refusal.LOCKED_ELSEWHERE and not self._is_locked(card):
            return None
        debts = self._centre.debts(card.number)
        card.value_is_read = False  # the card may have left during the wait
        return self._collect(card, debts)

    def _is_locked(self, card: PresentedCard) -> bool:
        """A purse that wants its PIN before it tells may be."""
        try:
            return any(way.is_locked(card) for way in self._ways.values())
        except (ReaderError, CardError, SamTrouble, Refused) as error:
            return isinstance(error, StatusError) and error.status == NOT_AUTHORISED

    def _collect(self, card: PresentedCard, debts: Iterable[Session]) -> Session | None:
        for debt in debts:
            if evidence := self._ways[debt.scheme].locked_for(debt, card):
                draft = self._draft(debt.card, debt.scheme, debt.unit)
                names = {"collects": debt.id, "collects_amount": format_money(debt.amount)}
                collection = replace(
                    draft,
                    state=State.UNSETTLED,
                    ended_ms=draft.started_ms,
                    balance_before=debt.balance_before,
                    confirmed=True,
                    flags=tuple(each for each in debt.flags if each == SessionFlag.GMAC_UNCHECKED),
                    evidence={**draft.evidence, **evidence.stored(), **names},
                )
                return self._store.begin(collection)
        return None

    def _taking(self, card: PresentedCard) -> Iterator[Scheme]:
        return (each for each in Scheme if self._offers(each) and self._ways[each].takes(card))
