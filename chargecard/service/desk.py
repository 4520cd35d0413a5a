"""Serves each presentation of a card: one presentation does one thing."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal

from billing.errors import LedgerError
from billing.money import format_money
from billing.session import Session, State
from chargecard.cards.errors import CardError, StatusError, WrongPin
from chargecard.cards.purse import Purse
from chargecard.readers.contract import Card, CardKind, ReaderError, ReaderOffline
from chargecard.service import admission
from chargecard.service.hardware import SamTrouble, Signal
from chargecard.service.presence import MISSES_FOR_REMOVAL, Presence, Visit, visit_key
from chargecard.service.questions import AnswerAwaited
from chargecard.service.refusals import MESSAGES, MESSAGES_ZH, Refusal, Refused
from chargecard.service.schemes.account import Account
from chargecard.service.schemes.base import Holder, Till
from chargecard.service.schemes.grey_lock import GreyLock
from chargecard.service.schemes.purse import NOT_AUTHORISED

log = logging.getLogger(__name__)

MAX_TRIES = 5  # in one presentation, each from a fresh activation
WAIT_MS = 200  # a card that arrives ends the wait at once; a stop waits this long for the SAM
SHORTEST_POLL_S = 0.05
RESTING_POLL_S = 0.15  # a request from the controller ends this rest at once
_BLOCKED = (0x6283, 0x6A81, 0x9303)


class Desk:
    def __init__(self, till: Till, account: Account, grey_lock: GreyLock) -> None:
        self._till = till
        self._book = till.book
        self._hardware = till.hardware
        self._questions = till.questions
        self._account = account
        self._grey_lock = grey_lock
        self._asked_about: Holder | None = None
        self._presence = Presence(till.settings.reader.removal_ms / 1000)
        # A card that lay on the reader through a restart has not been presented again.
        self._resting = till.book.ledger.recall("visits") or []

    def serve(self) -> float:
        """Poll once and act on what is found. Returns how long to rest before the next call."""
        self._follow_up_question()
        started_s = self._till.clock.monotonic()
        try:
            card = self._first_poll() if self._resting else self._hardware.poll(WAIT_MS)
        except ReaderOffline:
            raise
        except ReaderError:
            return SHORTEST_POLL_S
        visit = self._presence.see(card) if card else None
        now_s = self._till.clock.monotonic()
        for ended in self._presence.miss_others(visit, now_s):
            self._end(ended)
        if card and visit:
            return 0 if self._attend(card, visit) else RESTING_POLL_S
        return max(0, SHORTEST_POLL_S - (now_s - started_s))  # in case the reader did not wait

    def _first_poll(self) -> Card | None:
        polls = (self._hardware.poll(0) for _ in range(MISSES_FOR_REMOVAL))
        card = next(filter(None, polls), None)
        for key, uid, number in self._resting:
            if card and key == visit_key(card).hex():
                visit = Visit(bytes.fromhex(uid), number, spent=True)
                self._presence.visits[visit_key(card)] = visit
        self._resting = []
        self._remember_visits()
        return card

    def _attend(self, card: Card, visit: Visit) -> bool:
        """Returns whether there was anything to do."""
        with self._handling(visit):
            if card.uid == visit.uid and not self._has_business(visit):
                return False
            holder = self._identify(card)
            visit.uid = card.uid
            if visit.card != holder.number:
                self._greet(visit, holder)
            elif not self._has_business(visit):
                return False
            self._transact(visit, holder)
            visit.interrupted = False
        return True

    def _has_business(self, visit: Visit) -> bool:
        if visit.awaits_ledger and not self._book.fault:
            visit.awaits_ledger = visit.idle = False
        question = self._questions.about("pin", visit.card)
        if visit.idle or (question and not question.answered):
            return False
        if not visit.spent or visit.card is None:
            return True
        session = self._book.open_session(visit.card)
        visit.idle = session is None
        return session is not None and not _is_under_way(session)

    def _identify(self, card: Card) -> Holder:
        if card.kind in (CardKind.TYPE_A, CardKind.TYPE_B):
            purse = Purse(self._hardware.reader.card_apdu, self._till.settings.cards.purse)
            try:
                info = purse.select()
            except StatusError as error:
                if error.status in _BLOCKED:
                    raise Refused(Refusal.BLOCKED, status=f"{error.status:04X}") from None
            else:
                return Holder(card, info.number, purse, info)
        return Holder(card, card.uid.hex().upper())

    def _greet(self, visit: Visit, holder: Holder) -> None:
        """A new card, unless it is one with no purse that only changes its UID."""
        if visit.card is not None and holder.purse is None and visit.idle:
            return
        visit.card, visit.spent, visit.idle = holder.number, False, False
        self._book.note("card_presented", card=holder.number, uid=holder.card.uid.hex().upper())

    def _transact(self, visit: Visit, holder: Holder) -> None:
        if visit.idle:
            return
        session = self._book.open_session(holder.number)
        if session and _is_under_way(session):
            self._stop(visit, session)
            return
        self._spend(visit)
        try:
            verified = self._verify_pin(holder)
            if resumed := self._resume(session, holder, verified):
                self._show(resumed)
            else:
                self._admit(holder, verified)
        except Exception:
            # A try that came to nothing may be made again.
            unfinished = session is not None and self._book.latest(session).is_open
            visit.spent = unfinished or self._book.knows_session_of(holder.number)
            raise

    def _resume(self, session: Session | None, holder: Holder, verified: bool) -> Session | None:
        """None for a card with no unfinished business. The PIN is asked only if it insists."""
        try:
            session = session or self._grey_lock.collect(holder)
            if session is None:
                return None
            self._till.payments[session.scheme].resume(session, holder)
        except StatusError as error:
            if self._needs_pin(holder) and not verified and error.status == NOT_AUTHORISED:
                raise self._ask_pin(holder) from None
            raise
        session = self._book.latest(session)
        return None if session.state is State.VOID else session

    def _admit(self, holder: Holder, verified: bool) -> None:
        if not admission.screen(self._till, holder):
            if self._needs_pin(holder) and not verified:
                raise self._ask_pin(holder)
            self._asked_about = holder
            admission.start(self._till, holder)
        self._show_start(holder)

    def _needs_pin(self, holder: Holder) -> bool:
        return holder.purse is not None and self._till.settings.cards.purse.needs_pin

    def _stop(self, visit: Visit, session: Session) -> None:
        if visit.spent:
            return
        self._spend(visit)
        with self._book.lock:
            session = self._book.latest(session)
            if session.state is State.LOCKING:
                self._till.charging.release(session, "Local")
            else:
                self._till.charging.request_stop(session, "Local")
        settled = not self._book.latest(session).is_open
        self._hardware.signal(Signal.DONE if settled else Signal.HOLD)

    def _verify_pin(self, holder: Holder) -> bool:
        """Use the controller's answer, if there is one. It is sent again only if it was right."""
        question = self._questions.about("pin", holder.number)
        if not (question and question.answered and holder.purse):
            return False
        self._questions.drop()
        try:
            holder.purse.verify_pin(question.pin)
        except WrongPin as error:
            if not error.tries_left:
                raise Refused(Refusal.PIN_BLOCKED, tries_left=0) from None
            raise self._ask_pin(holder, wrong=True, tries_left=error.tries_left) from None
        self._questions.pending = question
        return True

    def _ask_pin(self, holder: Holder, **details: object) -> AnswerAwaited:
        timeout_s = self._till.settings.cards.pin_timeout_s
        return self._questions.ask("pin", holder.number, timeout_s, **details)

    def _follow_up_question(self) -> None:
        question, holder = self._questions.pending, self._asked_about
        if question is None:
            return
        decided = question.kind == "authorization" and question.answered
        if not (decided or self._questions.is_overdue(question)):
            return
        self._questions.drop()
        here = (each for each in self._presence.visits.values() if each.card == question.card)
        visit = next(here, Visit(b"", question.card))
        visit.idle = False
        with self._handling(visit):
            if question.kind == "pin" or holder is None or holder.number != question.card:
                raise Refused(Refusal.PIN_TIMEOUT if question.kind == "pin" else Refusal.NO_ANSWER)
            self._account.decide(holder, question)
            self._show_start(holder)

    @contextmanager
    def _handling(self, visit: Visit) -> Iterator[None]:
        """Ends every way that a presentation can fail in a retry or a named refusal."""
        try:
            yield
        except AnswerAwaited:
            if self._questions.about("authorization", visit.card):
                self._spend(visit)
            self._book.flush()
            self._hardware.signal(Signal.HOLD)
        except Refused as refusal:
            self._refuse(visit, refusal.reason, refusal.details)
        except LedgerError as error:
            self._book.fail(error)
            visit.failures += 1
            visit.awaits_ledger = visit.spent and visit.failures < MAX_TRIES
            self._refuse(visit, Refusal.LEDGER_FAULT, {})
        except ReaderOffline:
            raise
        except (ReaderError, CardError, SamTrouble) as error:
            log.warning("a card exchange failed: %s", error)
            visit.interrupted = True
            visit.failures += 1
            if visit.failures >= MAX_TRIES:
                reason = Refusal.SAM_FAULT if isinstance(error, SamTrouble) else Refusal.CARD_ERROR
                self._refuse(visit, reason, {"cause": str(error)})

    def _refuse(self, visit: Visit, reason: Refusal, details: dict[str, object]) -> None:
        if visit.idle:
            return
        visit.idle = True
        self._forget_pin(visit.card)
        shown = {
            name: format_money(value) if isinstance(value, Decimal) else value
            for name, value in details.items()
        }
        card = visit.card or visit.uid.hex().upper()
        shown |= {"message": MESSAGES[reason], "message_zh": MESSAGES_ZH[reason]}
        self._book.note("card_refused", card=card, reason=reason.value, **shown)
        self._book.flush()
        self._hardware.signal(Signal.REFUSED)

    def _show_start(self, holder: Holder) -> None:
        started = [each for each in self._book.live() if each.card == holder.number]
        if started:
            self._show(started[0])
        else:
            self._hardware.signal(Signal.DONE)

    def _show(self, session: Session) -> None:
        if session.is_open and not _is_under_way(session):
            return  # the card is still needed
        self._forget_pin(session.card)
        if "unconfirmed" in session.flags:  # released for 0, though the driver came to charge
            self._book.note("present_again", card=session.card)
            self._book.flush()
            self._hardware.signal(Signal.REFUSED)
            return
        self._book.flush()
        balance = session.balance_before if session.balance_after is None else session.balance_after
        self._hardware.signal(Signal.DONE, "" if balance is None else format_money(balance))

    def _forget_pin(self, card: str | None) -> None:
        if self._questions.about("pin", card):
            self._questions.drop()

    def _spend(self, visit: Visit) -> None:
        """Stored with the next transaction, so no later than what the presentation does."""
        if not visit.spent:
            visit.spent = True
            self._remember_visits()

    def _end(self, visit: Visit) -> None:
        if visit.card is None:
            return
        self._book.note("card_removed", card=visit.card)
        self._remember_visits()
        if visit.spent and not visit.idle and visit.interrupted:
            self._book.note("present_again", card=visit.card)

    def _remember_visits(self) -> None:
        visits = self._presence.visits.items()
        spent = [[key.hex(), each.uid.hex(), each.card] for key, each in visits if each.spent]
        self._book.remember("visits", spent)


def _is_under_way(session: Session) -> bool:
    """Whether the session waits for the car or the controller, and not for its card."""
    return session.on_connector and session.confirmed
