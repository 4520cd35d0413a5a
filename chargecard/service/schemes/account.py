"""Account cards: only the UID is read, and the operator bills the amount."""

from dataclasses import replace
from decimal import Decimal

from billing.session import Scheme, Session
from chargecard.service.questions import Question
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Holder, Till

UNIT = Decimal("0.01")


class Account:
    def __init__(self, till: Till) -> None:
        self._till = till
        self._settings = till.settings.cards.account

    def start(self, holder: Holder) -> bool:
        if holder.purse is not None:
            return False
        if holder.allowed:
            self._open(holder, self._settings.limit, "list")
        elif self._settings.ask_controller:
            raise self._till.questions.ask("authorization", holder.number, self._settings.timeout_s)
        return holder.allowed

    def decide(self, holder: Holder, question: Question) -> None:
        """Go on from the controller's answer, or its silence. The card may have left."""
        settings = self._settings
        if question.answered and question.accept:
            limit = settings.limit if question.limit is None else question.limit
            self._open(holder, limit, "controller")
        elif question.answered:
            raise Refused(Refusal.DECLINED)
        elif settings.offline == "accept":
            self._open(holder, settings.offline_limit, "offline_rule")
        else:
            raise Refused(Refusal.NO_ANSWER)

    def resume(self, session: Session, holder: Holder) -> None:
        """A restart came between storing the authorisation and using it."""
        self._till.charging.confirm(session)

    def tend(self, session: Session, *, evict: bool = False) -> None:
        """These sessions hold no SAM."""

    def _open(self, holder: Holder, limit: Decimal | None, authority: str) -> None:
        if limit is not None:
            self._till.require_balance(limit)
        draft = self._till.draft(holder, Scheme.ACCOUNT, UNIT)
        evidence = {"authorized_by": authority}
        session = replace(draft, funds=limit, confirmed=True, evidence=evidence)
        self._till.charging.confirm(self._till.charging.begin(session))
