"""OCPP-J's calls and answers over one connection. No I/O: frames come and go as text."""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ocpp.messages import Call, CallError, CallResult, MessageType, get_validator

from chargecard.clock import Clock
from chargecard.ocpp.messages import Payload

log = logging.getLogger(__name__)

# Why a call of ours failed, where the platform has sent no error code.
LOST, TIMEOUT, MALFORMED = "link lost", "no answer", "a malformed answer"
_VIOLATIONS = {
    "type": "TypeConstraintViolation",
    "required": "OccurenceConstraintViolation",  # as 1.6 spells it
    "additionalProperties": "FormationViolation",
}


class Fault(Exception):
    """Answers the platform's call with an error."""

    def __init__(self, code: str, text: str) -> None:
        super().__init__(text)
        self.code = code


@dataclass(frozen=True, slots=True)
class Request:
    """A call of ours. One of the two callbacks runs, once."""

    action: str
    payload: Payload
    answered: Callable[[Payload], object] = lambda _: None
    failed: Callable[[str], object] = lambda _: None


Reply = Callable[[Payload], None]
# It replies now, later or never, or raises `Fault`.
Serve = Callable[[str, Any, Reply], None]


def check(action: str, payload: object) -> None:
    """Against the standard's schema. The error repeats no value, since one may be a password."""
    validator = get_validator(MessageType.Call, action, "1.6")
    if error := next(validator.iter_errors(payload), None):
        code = _VIOLATIONS.get(error.validator, "PropertyConstraintViolation")
        place = ".".join(map(str, error.absolute_path)) or "the payload"
        raise Fault(code, f"{place} breaks the schema's rule '{error.validator}'")


class Calls:
    """At most one call of ours is unanswered. `frames` collects what is to be sent."""

    def __init__(self, clock: Clock, timeout_s: float, prefix: str, serve: Serve) -> None:
        self.frames: list[str] = []
        self._clock = clock
        self._timeout_s = timeout_s
        self._prefix = prefix
        self._serve = serve
        self._count = 0
        self._open: tuple[str, Request] | None = None
        self._deadline_s = 0.0

    @property
    def is_busy(self) -> bool:
        return self._open is not None

    @property
    def is_overdue(self) -> bool:
        return self.is_busy and self._clock.monotonic() >= self._deadline_s

    def send(self, request: Request) -> None:
        self._count += 1
        self._open = (f"{self._prefix}-{self._count}", request)
        self._deadline_s = self._clock.monotonic() + self._timeout_s
        self.frames.append(Call(self._open[0], request.action, request.payload).to_json())

    def give_up(self, cause: str) -> None:
        if self._open:
            (_, request), self._open = self._open, None
            request.failed(cause)

    def receive(self, text: str | bytes) -> None:
        try:
            frame = json.loads(text)
        except (ValueError, RecursionError):
            frame = None
        match frame:
            case [MessageType.Call, str(key), *rest] if len(key) <= 100:
                self._answer(key, rest)
            case [MessageType.CallResult, key, *rest] if self._open and key == self._open[0]:
                if rest and isinstance(rest[0], dict):
                    (_, request), self._open = self._open, None
                    request.answered(rest[0])
                else:
                    self.give_up(MALFORMED)
            case [MessageType.CallError, key, *rest] if self._open and key == self._open[0]:
                code = rest[0] if rest else None
                is_word = isinstance(code, str) and code.isascii() and code.isalpha()
                self.give_up(str(code)[:40] if is_word else MALFORMED)
            case _:
                log.debug("a frame from the platform is neither a call nor an awaited answer")

    def _answer(self, key: str, rest: list[Any]) -> None:
        try:
            if len(rest) != 2 or not isinstance(rest[0], str):
                raise Fault("FormationViolation", "a call is [2, id, action, payload]")
            self._serve(rest[0], {} if rest[1] is None else rest[1], partial(self._reply, key))
        except Fault as fault:
            self.frames.append(CallError(key, fault.code, str(fault), {}).to_json())

    def _reply(self, key: str, payload: Payload) -> None:
        self.frames.append(CallResult(key, payload).to_json())
