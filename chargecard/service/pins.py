"""A purse's PIN, which comes from the controller's keypad."""

from collections.abc import Iterator
from contextlib import contextmanager

from chargecard.cards.errors import StatusError, WrongPin
from chargecard.service.presented import PresentedCard
from chargecard.service.questions import AnswerAwaited, Questions
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.purse import NOT_AUTHORISED
from chargecard.settings import CardSettings


class Pins:
    def __init__(self, questions: Questions, settings: CardSettings) -> None:
        self._questions = questions
        self._settings = settings

    def verify(self, card: PresentedCard) -> None:
        """Use the controller's answer, if there is one. It is sent again only if it was right."""
        question = self._questions.about("pin", card.number)
        if not (question and question.answered and card.purse):
            return
        self._questions.drop()
        try:
            card.purse.verify_pin(question.pin)
        except WrongPin as error:
            if not error.tries_left:
                raise Refused(Refusal.PIN_BLOCKED, tries_left=0) from None
            raise self._ask(card, wrong=True, tries_left=error.tries_left) from None
        self._questions.pending = card.answer = question

    def require(self, card: PresentedCard) -> None:
        if self._is_lacking(card):
            raise self._ask(card)

    @contextmanager
    def if_demanded(self, card: PresentedCard) -> Iterator[None]:
        """To settle, the PIN is asked only if the card insists."""
        try:
            yield
        except StatusError as error:
            if self._is_lacking(card) and error.status == NOT_AUTHORISED:
                raise self._ask(card) from None
            raise

    def forget(self, number: str | None) -> None:
        if self._questions.about("pin", number):
            self._questions.drop()

    def _is_lacking(self, card: PresentedCard) -> bool:
        return card.purse is not None and self._settings.purse.needs_pin and card.answer is None

    def _ask(self, card: PresentedCard, **details: object) -> AnswerAwaited:
        return self._questions.ask("pin", card.number, self._settings.pin_timeout_s, **details)
