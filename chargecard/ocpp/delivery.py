"""Sends the outbox's messages one at a time, and decides what follows from each answer."""

import logging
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
    """A start or a stop is money, so it is never given up. `learn` takes a word on a tag."""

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
        self._failures = 0
        self._retry_at_s = 0.0
        self.stuck: str | None = None
        self.warning: str | None = None

    def next(self) -> Request | None:
        message = self._outbox.peek() if self._clock.monotonic() >= self._retry_at_s else None
        if message is None:
            return None
        answered, failed = partial(self._answered, message), partial(self._failed, message)
        return Request(message.action, message.payload, answered, failed)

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
        self._move_on(number)

    def _failed(self, message: Message, cause: str) -> None:
        if cause == LOST:
            return
        self._failures += 1
        attempts = self._configuration["TransactionMessageAttempts"]
        hopeless = message.action == "DataTransfer" and cause in ("NotImplemented", "NotSupported")
        if message.kind not in (Kind.START, Kind.STOP) and (hopeless or self._failures >= attempts):
            log.warning("the platform failed %s (%s), which is given up", message.action, cause)
            self.dropped += 1
            self._move_on()
            return
        trouble = f"the platform fails {message.action} ({cause}); see the platform's log"
        if trouble != self.stuck:
            log.warning("%s", trouble)
        self.stuck = trouble
        interval_s = self._configuration["TransactionMessageRetryInterval"]
        self._retry_at_s = self._clock.monotonic() + max(interval_s, 1) * min(
            self._failures, attempts
        )

    def _move_on(self, number: int = 0) -> None:
        self._failures, self.stuck = 0, None
        self._outbox.done(number)
