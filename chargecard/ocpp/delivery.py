"""Sends the outbox's messages one at a time, and decides what follows from each answer."""

import logging
from collections import Counter, deque
from collections.abc import Callable
from functools import partial

from chargecard.clock import Clock
from chargecard.ocpp.calls import LOST, MALFORMED, Request
from chargecard.ocpp.configuration import Configuration
from chargecard.ocpp.messages import Kind, Payload
from chargecard.ocpp.outbox import Message, Outbox
from chargecard.ocpp.tags import TagInfo, parse_info
from chargecard.service.orders import Orders

log = logging.getLogger(__name__)


class Delivery:
    """A start or a stop is money: where the standard would drop it, it is set aside.

    What is set aside is tried in rounds, oldest first, and one round comes before each retry of a
    newer message. So a platform that fails everything for a while still gets it all in order.
    `learn` takes a word on a tag.
    """

    def __init__(
        self,
        outbox: Outbox,
        clock: Clock,
        configuration: Configuration,
        orders: Orders,
        learn: Callable[[str, TagInfo], None],
    ) -> None:
        self.dropped = 0
        self._outbox = outbox
        self._clock = clock
        self._configuration = configuration
        self._orders = orders
        self._learn = learn
        self._failures = Counter[bool]()  # of the next message, by whether it is set aside
        self._retry_at_s = self._round_at_s = 0.0
        self._round: deque[str] = deque()
        self._failing: str | None = None
        self.warning: str | None = None

    @property
    def stuck(self) -> str | None:
        if count := len(self._outbox.aside):
            return f"the platform fails transactions, with {count} set aside; see its log"
        return self._failing

    def next(self) -> Request | None:
        message = self._due() if self._clock.monotonic() >= self._retry_at_s else None
        if message is None:
            return None
        answered, failed = partial(self._answered, message), partial(self._failed, message)
        return Request(message.action, message.payload, answered, failed)

    def _due(self) -> Message | None:
        if not self._round and self._clock.monotonic() >= self._round_at_s:
            self._round += self._outbox.aside
        while self._round:
            if message := self._outbox.peek_aside(self._round[0]):
                return message
            self._end_try()
        return self._outbox.peek()

    def _end_try(self) -> None:
        self._round.popleft()
        self._round_at_s = self._after(self._configuration["TransactionMessageAttempts"])

    def _after(self, failures: int) -> float:
        interval_s = max(self._configuration["TransactionMessageRetryInterval"], 1)
        return self._clock.monotonic() + interval_s * failures

    def _answered(self, message: Message, answer: Payload) -> None:
        number = answer.get("transactionId") if message.kind is Kind.START else 0
        if type(number) is not int:
            self._failed(message, MALFORMED)
            return
        session, tag = message.session, message.payload.get("idTag", "")
        if session and (info := parse_info(answer.get("idTagInfo"))):
            refused = message.kind is Kind.START and info.status != "Accepted"
            if session.billed_by_platform:
                self._learn(tag, info)
                if refused:  # before the cursor moves, so that a kill cannot lose the refusal
                    self._orders.stop(session, "DeAuthorized")
            elif message.kind is Kind.START:  # the card pays, whatever the platform says
                unknown = refused and info.status != "ConcurrentTx"
                cure = f"the platform refuses the tag {tag}; add it there, at a price of 0"
                self.warning = cure if unknown else None
        self._move_on(message, number)

    def _failed(self, message: Message, cause: str) -> None:
        if cause == LOST:
            return
        attempts = self._configuration["TransactionMessageAttempts"]
        is_money = message.kind in (Kind.START, Kind.STOP)
        if message.is_aside and is_money:
            self._end_try()
            return
        self._failures[message.is_aside] += 1
        failures = self._failures[message.is_aside]
        hopeless = message.action == "DataTransfer" and cause in ("NotImplemented", "NotSupported")
        if not is_money and (hopeless or failures >= attempts):
            log.warning("the platform failed %s (%s), which is given up", message.action, cause)
            self.dropped += 1
            self._move_on(message)
            return
        trouble = f"the platform fails {message.action} ({cause}); see the platform's log"
        if trouble != self._failing:
            log.warning("%s", trouble)
        self._failing, self._retry_at_s = trouble, self._after(min(failures, attempts))
        self._round_at_s = self._retry_at_s
        if message.session and failures >= attempts and self._outbox.set_aside(message):
            log.warning("session %s is set aside, and will be tried again", message.session.id)
            self._failures[False], self._failing, self._retry_at_s = 0, None, 0.0

    def _move_on(self, message: Message, number: int = 0) -> None:
        self._failures[message.is_aside], self._failing = 0, None
        self._outbox.done(message, number)
