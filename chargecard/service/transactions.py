"""Carries out what a tap means, and moves its presentation on."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from billing.session import Session, SessionFlag, State
from chargecard.service.admission import Admission
from chargecard.service.charging import Charging
from chargecard.service.display import Display
from chargecard.service.evidence import PlatformEvidence
from chargecard.service.hardware import SamTrouble
from chargecard.service.pins import Pins
from chargecard.service.presence import Phase, Presentation, Turn
from chargecard.service.presented import PresentedCard
from chargecard.service.recent import RecentCards
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.payments import Payments
from chargecard.service.store import SessionStore
from chargecard.service.taps import (
    Ask,
    Meaning,
    Refuse,
    Resume,
    ShowReceipt,
    Start,
    Stop,
    StopOthers,
)


@dataclass
class Transactions:
    """Any method may raise `Refused` or `AnswerAwaited`, or fail at any card command."""

    _store: SessionStore
    _admission: Admission
    _charging: Charging
    _payments: Payments
    _recent: RecentCards
    _pins: Pins
    _display: Display

    def serve(self, now: Presentation, card: PresentedCard) -> None:
        """Take the presentation a step further, with its card freshly activated."""
        self._pins.verify(card)
        with self._pins.if_demanded(card):
            if now.has_session:
                self._resume(now, card, self._session_of(now))
            elif self._is_overtaken(card):
                now.turn(Turn.FINISH, card)
                self._display.done()
            else:
                self._act_or_collect(now, card)

    def needs_card(self, now: Presentation) -> bool:
        """For a presentation with a session. It shows what has come about without the card."""
        session = self._session_of(now)
        if now.failure or not session.is_open:
            self._show(now, session)
        return session.is_open and not session.is_under_way

    def take_up(self, now: Presentation) -> None:
        """For a card that has lain on the reader through a restart, and so is no new tap."""
        session = self._store.open_session(now.number) if now.number else None
        if session:
            now.session_id, now.start = session.id, self._admission.start_of(session)
        now.turn(Turn.BEGIN if session else Turn.FINISH)

    def _is_overtaken(self, card: PresentedCard) -> bool:
        """Whether an account began a session some other way while its tap awaited an answer.

        That tap is older than the session, so it can neither stop it nor follow it with another.
        """
        past = self._recent.of(card.number)
        if not (card.answer and card.answer.kind == "authorization"):
            card.last_session = past.session_id if past else None
            return False
        has_ended = past is not None and past.session_id != card.last_session
        return has_ended or self._store.open_session(card.number) is not None

    def _act_or_collect(self, now: Presentation, card: PresentedCard) -> None:
        """Whatever a card is refused for, it may still pay what it owes at another pile."""
        try:
            self._act(now, card)
        except Refused as refusal:
            unbound = now.phase in (Phase.OPEN, Phase.STARTING)
            if not (unbound and self._payments.ask_and_collect(card, refusal.reason)):
                raise
            now.turn(Turn.REFUSE)  # the start is given up, and the tap now means to pay
            self._act(now, card)

    def _act(self, now: Presentation, card: PresentedCard) -> None:
        match self._meaning(now, card):
            case Stop(session):
                self._close(now, card, session)
                self._charging.request_stop(session, "Local")
                if self._store.latest(session).is_open:
                    self._display.hold()
                else:
                    self._show(now, self._store.latest(session))
            case StopOthers(sessions, reason):
                self._stop_others(now, card, sessions, reason)
            case Resume(session):
                if start := self._admission.start_of(session):
                    now.session_id, now.start = session.id, start
                    now.turn(Turn.BEGIN, card)
                    self._admission.spend_selection(start.connector)
                else:
                    self._close(now, card, session)
                self._resume(now, card, session)
            case ShowReceipt(session_id):
                self._show_receipt(now, card, session_id)
            case Start() as start:
                self._start(now, card, start)
            case Ask() as ask:
                card.asked = ask
                now.turn(Turn.START, card)
                self._payments.start(card)  # it gets no further than the question
            case Refuse(reason, details):
                raise Refused(reason, **details)

    def _meaning(self, now: Presentation, card: PresentedCard) -> Meaning | None:
        """None while another card of the presentation, which may mean to finish, is unread."""
        session = self._store.open_session(card.number) or self._payments.collect(card)
        meaning = self._admission.meaning(card, session, now, can_pay=True)
        if isinstance(meaning, Stop | Resume | ShowReceipt):
            return meaning
        if isinstance(meaning, Start | Refuse) and now.phase is Phase.OPEN and now.has_unread_card:
            return None
        if card.standing.refusal is Refusal.BLOCKED:
            return meaning
        # Only its record has a stored-value card's other number. A stop must not depend on that.
        can_pay = True
        with suppress(*(SamTrouble, Refused) if isinstance(meaning, StopOthers) else ()):
            can_pay = self._payments.take(card)
        if card.on_platform and now.gives_way(card):
            return None  # a purse in the same wallet must not wait for a platform
        if card.value or card.on_platform or not can_pay:
            return self._admission.meaning(card, None, now, can_pay=can_pay)
        return meaning

    def _stop_others(
        self, now: Presentation, card: PresentedCard, sessions: Iterable[Session], reason: str
    ) -> None:
        now.turn(Turn.FINISH, card)
        self._admission.spend_selection()
        for session in sessions:
            if not card.standing.master:
                self._recent.ended(card.number, session)
            by = PlatformEvidence(stopped_by=card.number if card.on_platform else "")
            self._charging.request_stop(session, reason, evidence=by.stored())
        self._display.done()

    def _start(self, now: Presentation, card: PresentedCard, start: Start) -> None:
        card.start = now.start = start
        now.turn(Turn.START, card)
        self._pins.require(card)
        with self._noting_session(now, card):
            self._payments.start(card)
        self._show(now, self._session_of(now))

    @contextmanager
    def _noting_session(self, now: Presentation, card: PresentedCard) -> Iterator[None]:
        """A try that came to nothing may be made again. Any other goes on from its session."""
        try:
            yield
        finally:
            if card.draft and self._store.has_begun(card.draft):
                now.session_id = card.draft.id
                now.turn(Turn.BEGIN)

    def _close(self, now: Presentation, card: PresentedCard, session: Session) -> None:
        now.session_id = session.id
        now.turn(Turn.CLOSE, card)
        self._end_selection(card, session)
        if session.confirmed and not session.on_connector:  # stored no later than the debit
            self._recent.closed(card.number, session, seen=False)

    def _resume(self, now: Presentation, card: PresentedCard, session: Session) -> None:
        card.start = None if session.abandoned else now.start
        self._payments[session.scheme].resume(session, card)
        session = self._store.latest(session)
        released = session.state is State.SETTLED and SessionFlag.PROVED_AGAIN in session.flags
        if session.state is State.VOID or (released and not session.debited and not session.usage):
            now.turn(Turn.UNDO)
            self._act(now, card)
        else:
            self._show(now, session)

    def _show(self, now: Presentation, session: Session) -> None:
        if session.is_open and not session.is_under_way:
            return  # the card is still needed
        now.failure = None
        if not session.is_open:
            self._recent.closed(session.card, session, seen=now.phase is Phase.CLOSING)
            now.turn(Turn.FINISH)
        self._pins.forget(session.card)
        self._display.result(session)

    def _show_receipt(self, now: Presentation, card: PresentedCard, session_id: str) -> None:
        session = self._store.get(session_id)
        if session is None:  # the ledger was restored from a backup
            raise Refused(Refusal.NOT_PLUGGED)
        now.turn(Turn.FINISH, card)
        if not session.on_connector:
            self._recent.shown(card.number, session)
        self._end_selection(card, session)
        self._display.receipt(card.number, session)

    def _end_selection(self, card: PresentedCard, session: Session) -> None:
        """A selection of any other car may be for this driver's next tap, but no one else's."""
        own = session.on_connector and session.card == card.number
        if own or self._recent.car_is_here(card.number):
            self._admission.spend_selection(session.connector)
        self._admission.keep_selection_for(card.number)

    def _session_of(self, now: Presentation) -> Session:
        session = self._store.get(now.session_id or "")
        assert session is not None
        return session
