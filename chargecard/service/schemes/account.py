"""Account cards: only the UID is read, and the operator bills the amount."""

from decimal import Decimal

from billing.card_ids import card_names
from billing.session import Session
from chargecard.service.charging import Charging
from chargecard.service.evidence import AccountEvidence
from chargecard.service.presented import PresentedCard
from chargecard.service.questions import Questions
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Payment, require_balance
from chargecard.service.store import SessionStore
from chargecard.settings import CardSettings


class Account(Payment):
    """Credit goes only to a number that can be billed and blocked."""

    unit = Decimal("0.01")

    def __init__(
        self, store: SessionStore, charging: Charging, questions: Questions, cards: CardSettings
    ) -> None:
        self._store = store
        self._charging = charging
        self._questions = questions
        self._cards = cards

    def takes(self, card: PresentedCard) -> bool:
        has_name = bool(card_names(card.number, None))
        asks = self._cards.account.ask_controller and has_name
        return card.serial is None and (card.standing.allowed or asks)

    def start(self, card: PresentedCard) -> bool:
        """With `card.answer`, the controller has answered or stayed silent."""
        settings, answer = self._cards.account, card.answer
        if self._store.ledger.holds_money(card.number):  # a copy of that card's UID, then
            raise Refused(Refusal.NO_CREDIT)
        if card.standing.allowed:
            self._open(card, "list", settings.limit, card.standing.credit)
        elif answer is None:
            raise self._questions.ask("authorization", card.number, settings.timeout_s)
        elif answer.answered and answer.accept:
            limit = settings.limit if answer.limit is None else answer.limit
            self._open(card, "controller", limit, None)
        elif answer.answered:
            raise Refused(Refusal.DECLINED)
        elif settings.offline == "accept" and card.key:  # only the operator knows a type B number
            self._open(card, "offline_rule", None, settings.offline_limit)
        else:
            raise Refused(Refusal.NO_ANSWER)
        return True

    def resume(self, session: Session, card: PresentedCard) -> None:
        """These sessions never wait for their card."""

    def _open(
        self, card: PresentedCard, authority: str, funds: Decimal | None, credit: Decimal | None
    ) -> None:
        """`funds` is the most for this session, and `credit` the most for all that it owes."""
        if credit is not None:
            self._store.require_stored()
            owed = self._store.ledger.owed(card.number)
            left = (credit - owed) // self.unit * self.unit
            if left < self._cards.min_balance or left <= self._cards.reserve:
                raise Refused(Refusal.NO_CREDIT, owed=owed)
            funds = left if funds is None else min(funds, left)
        if funds is not None:
            require_balance(self._cards, funds)
        evidence = AccountEvidence(authorized_by=authority)
        self._charging.confirm(self._charging.begin(card, evidence, funds=funds, confirmed=True))
