"""Questions: a PIN from the keypad, or the controller's or a platform's word on a card."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

from chargecard.clock import Clock
from chargecard.service.platform import Platform, Verdict
from chargecard.service.refusals import RequestRefused
from chargecard.service.store import SessionStore

Kind = Literal["pin", "authorization"]


class AnswerAwaited(Exception):
    """The presentation can go no further until the controller answers."""


@dataclass(slots=True)
class Question:
    id: str
    kind: Kind
    card: str
    deadline_s: float
    answered: bool = False
    pin: str = field(default="", repr=False)
    accept: bool = False
    limit: Decimal | None = None
    verdict: Verdict | None = None


@dataclass
class Questions:
    """One at a time. Each takes one answer, so a repeated wrong PIN costs one try, not two."""

    _store: SessionStore
    _clock: Clock
    _random: Callable[[int], bytes]
    _wake: Callable[[], None]
    _answered: deque[str] = field(default_factory=lambda: deque(maxlen=32))
    pending: Question | None = None

    def ask(self, kind: Kind, card: str, timeout_s: float, **details: object) -> AnswerAwaited:
        with self._store.lock:
            deadline_s = self._clock.monotonic() + timeout_s
            self.pending = Question(self._random(8).hex(), kind, card, deadline_s)
            self._store.note(f"{kind}_required", request=self.pending.id, card=card, **details)
            return AnswerAwaited()

    def ask_platform(self, platform: Platform, card: str, timeout_s: float) -> AnswerAwaited:
        """With no event, so that the controller cannot answer in the platform's place."""
        with self._store.lock:
            deadline_s = self._clock.monotonic() + timeout_s
            self.pending = Question(self._random(8).hex(), "authorization", card, deadline_s)
            platform.ask(self.pending.id, card)
            return AnswerAwaited()

    def about(self, kind: Kind, card: str | None) -> Question | None:
        question = self.pending
        return question if question and (question.kind, question.card) == (kind, card) else None

    def is_overdue(self, question: Question) -> bool:
        return self._clock.monotonic() >= question.deadline_s

    def drop(self) -> None:
        with self._store.lock:
            self.pending = None

    def give_pin(self, request: str, pin: str) -> None:
        with self._store.lock:
            if question := self._take(request, "pin"):
                question.pin, question.answered = pin, True
        self._wake()

    def authorize(self, request: str, accept: bool, limit: Decimal | None = None) -> None:
        with self._store.lock:
            if question := self._take(request, "authorization"):
                question.accept, question.limit, question.answered = accept, limit, True
        self._wake()

    def give_verdict(self, request: str, verdict: Verdict | None) -> None:
        """None if the platform cannot answer. One that comes too late is ignored."""
        with self._store.lock:
            if (question := self.pending) and question.id == request:
                question.verdict, question.answered = verdict, True
        self._wake()

    def _take(self, request: str, kind: Kind) -> Question | None:
        if request in self._answered:
            return None
        question = self.pending
        if not question or (question.id, question.kind) != (request, kind):
            message = f"no such {kind} request is open; it may have timed out"
            raise RequestRefused("no_such_request", message)
        self._answered.append(request)
        return question
