"""Polls for cards, and ends every way that serving one can fail in a retry or a named refusal."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from billing.errors import LedgerError
from chargecard.cards.errors import CardError
from chargecard.clock import Clock
from chargecard.readers.contract import Card, ReaderError, ReaderOffline
from chargecard.service.admission import Admission
from chargecard.service.display import Display
from chargecard.service.hardware import Hardware, SamTrouble
from chargecard.service.presence import (
    MISSES_FOR_REMOVAL,
    Phase,
    Presence,
    Presentation,
    Sighting,
    Turn,
)
from chargecard.service.presented import PresentedCard, identify, key_of
from chargecard.service.questions import AnswerAwaited, Questions
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.store import SessionStore
from chargecard.service.transactions import Transactions
from chargecard.settings import Settings

log = logging.getLogger(__name__)

MAX_TRIES = 5  # for one card in one presentation, each from a fresh activation
WAIT_MS = 200  # a card that arrives ends the wait at once; a stop waits this long for the SAM
SHORTEST_POLL_S = 0.05
RESTING_POLL_S = 0.15  # a request from the controller ends this rest at once
FORGOTTEN_POLL_S = 0.25  # likewise, for a card that has had nothing to do in this many polls:
FORGOTTEN_AFTER = 15
QUICK_SELECT_S = 0.05  # such a purse soon comes to a commit, which its announcement can share
_AFTER_A_WAIT = (Refusal.PIN_TIMEOUT, Refusal.NO_ANSWER, Refusal.DECLINED)


@dataclass
class Terminal:
    _settings: Settings
    _clock: Clock
    _store: SessionStore
    _hardware: Hardware
    _questions: Questions
    _admission: Admission
    _transactions: Transactions
    _display: Display

    def __post_init__(self) -> None:
        self._presence = Presence(
            self._settings.reader.removal_ms / 1000,
            lambda cards: self._store.remember("visits", cards),
        )
        self._resting = self._store.ledger.recall("visits") or []
        # The account card that the controller is asked about. It need not stay for the answer.
        self._asked: tuple[Presentation, Sighting, PresentedCard] | None = None

    def serve(self) -> float:
        """Poll once and act on what is found. Returns how long to rest before the next call."""
        self._follow_up_question()
        started_s = self._clock.monotonic()
        try:
            card = self._first_poll() if self._resting else self._hardware.poll(WAIT_MS)
        except ReaderOffline:
            raise
        except ReaderError:
            return SHORTEST_POLL_S
        now, now_s = self._presence.presentation, self._clock.monotonic()
        sighting = self._presence.see(card, now_s) if card else None
        for left in self._presence.miss_others(sighting, now_s):
            self._see_off(now, left)
        if card is None or sighting is None:
            return max(0, SHORTEST_POLL_S - (now_s - started_s))  # in case the reader did not wait
        if sighting.key in self._presence.latecomers:
            return SHORTEST_POLL_S
        for late in self._presence.join_latecomers():
            self._display.refusal(late.uid.hex().upper(), Refusal.ONE_CARD, {})
        now = self._presence.presentation
        if self._attend(now, sighting, card):
            return 0
        forgotten = now.idle_polls > FORGOTTEN_AFTER and len(now.cards) == 1
        return FORGOTTEN_POLL_S if forgotten else RESTING_POLL_S

    def _first_poll(self) -> Card | None:
        """A card that lay here before a restart has left only by the usual measure."""
        wait_ms = max(self._settings.reader.removal_ms, MISSES_FOR_REMOVAL * WAIT_MS)
        card = self._hardware.poll(wait_ms)
        if card and all(key != key_of(card).hex() for key, *_ in self._resting):
            card = self._hardware.poll(wait_ms)  # it may be the other card of that wallet
        self._presence.restore(self._resting, card)
        if self._presence.presentation.cards:
            self._transactions.take_up(self._presence.presentation)
        self._resting = []
        return card

    def _attend(self, now: Presentation, sighting: Sighting, card: Card) -> bool:
        """Returns whether there was anything to do."""
        is_first = now.is_first_sight(sighting)
        if is_first:
            self._display.hold()
        if is_first and self._admission.may_have_company(card.uid):
            return True  # one more poll shows whether another card came with it
        now.idle_polls += 1
        with self._handling(now, sighting):
            if not self._has_business(now, sighting, changed=card.uid != sighting.uid):
                return False
            asked_s = self._clock.monotonic()
            presented = identify(card, self._hardware.reader, self._settings.cards.purse)
            is_quick = presented.purse and self._clock.monotonic() - asked_s < QUICK_SELECT_S
            self._greet(now, sighting, presented)
            if now.number not in (None, presented.number) or sighting.serial in sighting.refused:
                return False
            if self._awaits_answer(now, presented.number):
                return False
            if not (is_quick and self._hardware.shows_hold):
                self._display.hold()  # stores `card_presented`, for the controller's screen
            self._transact(now, sighting, presented)
        return True

    def _transact(self, now: Presentation, sighting: Sighting, card: PresentedCard) -> None:
        now.idle_polls, now.failure = 0, None
        try:
            self._transactions.serve(now, card)
        except AnswerAwaited:
            self._asked = (now, sighting, card)
            self._admission.keep_selection_for(card.number)
            self._display.hold()  # stores the question
            if self._store.fault:  # it would be heard late, when the driver has given up
                self._questions.drop()
                raise Refused(Refusal.LEDGER_FAULT) from None

    def _has_business(self, now: Presentation, sighting: Sighting, *, changed: bool) -> bool:
        """`changed`: it has another UID than before, so it may be another card."""
        if now.phase is Phase.STALLED and not self._store.fault:
            now.turn(Turn.BEGIN)
        if now.phase in (Phase.STALLED, Phase.DONE) or now.key not in (None, sighting.key):
            return False
        if now.has_session:
            return self._transactions.needs_card(now) and not self._awaits_answer(now, now.number)
        if sighting.failures >= MAX_TRIES:
            return False
        idle = sighting.serial in sighting.refused or self._awaits_answer(now, sighting.number)
        return changed or not idle

    def _awaits_answer(self, now: Presentation, number: str | None) -> bool:
        if pin := self._questions.about("pin", number):
            return not pin.answered
        return now.phase is Phase.STARTING and bool(self._questions.about("authorization", number))

    def _greet(self, now: Presentation, sighting: Sighting, card: PresentedCard) -> None:
        """Announce a new card, but not one with no purse that only changes its UID."""
        serial = card.info.number if card.info else ""
        known = sighting.number in (card.number, now.number) or serial in sighting.refused
        is_new = sighting.number is None or not (known or serial == sighting.serial)
        sighting.uid, sighting.number, sighting.serial = card.card.uid, card.number, serial
        if is_new:
            self._store.note("card_presented", card=card.number, uid=card.card.uid.hex().upper())
            self._presence.save()

    def _see_off(self, now: Presentation, sighting: Sighting) -> None:
        if sighting.number is not None:
            self._store.note("card_removed", card=sighting.number)
        if now.has_session and now.failure and now.key == sighting.key:
            self._display.present_again(now.number)

    def _follow_up_question(self) -> None:
        question = self._questions.pending
        if question is None:
            return
        decided = question.kind == "authorization" and question.answered
        if not (decided or self._questions.is_overdue(question)):
            return
        self._questions.drop()
        if question.kind == "authorization" and self._asked:
            now, sighting, card = self._asked
            card.answer = question
            with self._handling(now, sighting):
                self._display.hold()
                self._transact(now, sighting, card)
            return
        now = self._presence.presentation
        here = [each for each in now.cards.values() if each.number == question.card]
        if here and now.number in (None, question.card):
            self._refuse(now, here[0], Refusal.PIN_TIMEOUT, {})
        else:
            self._display.refusal(question.card, Refusal.PIN_TIMEOUT, {})

    @contextmanager
    def _handling(self, now: Presentation, sighting: Sighting) -> Iterator[None]:
        try:
            yield
        except Refused as refusal:
            self._refuse(now, sighting, refusal.reason, refusal.details)
        except LedgerError as error:
            self._store.fail(error)
            sighting.failures += 1
            stalls = now.has_session and sighting.failures < MAX_TRIES
            self._refuse(now, sighting, Refusal.LEDGER_FAULT, {}, stalls=stalls)
        except ReaderOffline:
            raise
        except (ReaderError, CardError, SamTrouble) as error:
            log.warning("a card exchange failed: %s", error)
            now.failure, now.idle_polls = error, 0
            sighting.failures += 1
            if sighting.failures >= MAX_TRIES:
                card_fault = Refusal.ONE_CARD if len(now.cards) > 1 else Refusal.CARD_ERROR
                reason = Refusal.SAM_FAULT if isinstance(error, SamTrouble) else card_fault
                self._refuse(now, sighting, reason, {"cause": str(error)})

    def _refuse(
        self,
        now: Presentation,
        sighting: Sighting,
        reason: Refusal,
        details: dict[str, object],
        *,
        stalls: bool = False,
    ) -> None:
        if now.phase in (Phase.STALLED, Phase.DONE) or sighting.serial in sighting.refused:
            return
        if not stalls:
            sighting.refused.add(sighting.serial)
        if reason not in _AFTER_A_WAIT:  # by then the selection may be the next driver's
            self._admission.keep_selection_for(sighting.number)
        now.turn(Turn.STALL if stalls else Turn.REFUSE)
        if self._questions.about("pin", sighting.number):
            self._questions.drop()
        self._display.refusal(sighting.number or sighting.uid.hex().upper(), reason, details)
