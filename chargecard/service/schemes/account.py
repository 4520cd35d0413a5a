"""Account cards: only the UID is read, and the operator or its platform bills the amount."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal

from billing.card_ids import card_names
from billing.session import ZERO, Session
from chargecard.service.charging import Charging
from chargecard.service.evidence import AccountEvidence, PlatformEvidence
from chargecard.service.platform import Platform, Verdict
from chargecard.service.presented import PresentedCard
from chargecard.service.questions import Questions
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Payment, require_balance
from chargecard.service.store import SessionStore
from chargecard.service.taps import Start
from chargecard.settings import CardSettings


@dataclass
class Account(Payment):
    """Credit goes only to a number that can be billed and blocked."""

    unit = Decimal("0.01")

    _store: SessionStore
    _charging: Charging
    _questions: Questions
    _cards: CardSettings
    _platform: Callable[[], Platform | None]

    def takes(self, card: PresentedCard) -> bool:
        if card.serial is not None or card.standing.allowed:
            return card.serial is None
        if not card_names(card.number, None):
            return False
        # The verdict is taken once for each look at the card, so that all steps see the same.
        platform, answer = self._platform(), card.answer
        if platform and answer:
            card.verdict = answer.verdict or platform.verdict(card.number, unanswered=True)
        elif platform and not (card.on_platform or card.standing.master):
            card.on_platform, card.verdict = True, platform.verdict(card.number)
        return card.on_platform or self._cards.account.ask_controller

    def start(self, card: PresentedCard) -> bool:
        """With `card.answer`, the controller has answered or stayed silent."""
        settings, answer = self._cards.account, card.answer
        if self._store.ledger.holds_money(card.number):  # a copy of that card's UID, then
            raise Refused(Refusal.NO_CREDIT)
        if card.standing.allowed:
            self._open(card, "list", settings.limit, card.standing.credit)
        elif card.on_platform:
            self._start_on_platform(card)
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

    def open_for_platform(
        self, draft: Session, name: str, start: Start, verdict: Verdict
    ) -> Session:
        """The platform bills it, so it uses none of the card's credit here."""
        settings = self._cards.account
        if verdict.refusal or self._store.ledger.holds_money(draft.card):
            raise Refused(verdict.refusal or Refusal.NO_CREDIT)
        funds = settings.limit
        if verdict.by == "offline_rule":
            funds = self._left_of(draft.card, settings.offline_limit, verdict.unreported)
        marks = PlatformEvidence(reported_as=name, billed_by="platform")
        draft = replace(draft, group=verdict.group, evidence=marks.stored())
        evidence = AccountEvidence(authorized_by=verdict.by)
        return self._charging.begin_at(start, draft, evidence, funds=funds, confirmed=True)

    def _start_on_platform(self, card: PresentedCard) -> None:
        if card.verdict is None:
            platform, timeout_s = self._platform(), self._cards.account.timeout_s
            assert platform is not None
            raise self._questions.ask_platform(platform, card.number, timeout_s)
        if card.verdict.by == "offline_rule" and not card.key:
            raise Refused(Refusal.NO_ANSWER)
        assert card.draft is not None and card.start is not None
        self.open_for_platform(card.draft, card.number, card.start, card.verdict)

    def _left_of(self, card: str, credit: Decimal, unreported: Decimal = ZERO) -> Decimal:
        self._store.require_stored()
        owed = unreported + self._store.ledger.owed(card) + self._charging.may_still_owe(card)
        left = (credit - owed) // self.unit * self.unit
        if left < self._cards.min_balance or left <= self._cards.reserve:
            raise Refused(Refusal.NO_CREDIT, owed=owed)
        return left

    def _open(
        self, card: PresentedCard, authority: str, funds: Decimal | None, credit: Decimal | None
    ) -> None:
        """`funds` is the most for this session, and `credit` the most for all that it owes."""
        if credit is not None:
            left = self._left_of(card.number, credit)
            funds = left if funds is None else min(funds, left)
        if funds is not None:
            require_balance(self._cards, funds)
        evidence = AccountEvidence(authorized_by=authority)
        self._charging.begin(card, evidence, funds=funds, confirmed=True)
