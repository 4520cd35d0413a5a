"""The platform's calls. Each handler returns its answer, or just the answer's status."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from ocpp.v16.enums import Action

from billing.errors import LedgerError
from billing.session import Session
from chargecard.ocpp.calls import Fault, Reply, check
from chargecard.ocpp.configuration import MAX_KEYS, MAX_LIST_UPDATE, Configuration
from chargecard.ocpp.messages import VENDOR, Payload
from chargecard.ocpp.outbox import Outbox
from chargecard.ocpp.tags import Tags, is_tag
from chargecard.service.pile import Pile
from chargecard.service.platform import Verdict
from chargecard.service.refusals import Refused
from chargecard.service.store import Event
from chargecard.service.taps import Start

log = logging.getLogger(__name__)

UNLOCK_S = 20.0  # for the controller's answer; platforms commonly wait 30 s for ours
_WITHDRAWN = "ocpp.withdrawn"
_ACTIONS = frozenset(action.value for action in Action)
# These have a status of their own for what the pile cannot do.
_UNSUPPORTED = {
    "ReserveNow": "Rejected",
    "CancelReservation": "Rejected",
    "SetChargingProfile": "NotSupported",
    "ClearChargingProfile": "Unknown",
    "GetCompositeSchedule": "Rejected",
}


class Station(Protocol):
    """What the commands need of the charge point."""

    @property
    def online(self) -> bool: ...

    @property
    def paid_name(self) -> str: ...

    def authorize(self, tag: str, then: Callable[[Verdict | None], None]) -> None: ...

    def trigger(self, action: str, connector: int | None) -> bool: ...

    def restart_after(self, sessions: list[Session]) -> None: ...


class Commands:
    def __init__(
        self, station: Station, pile: Pile, configuration: Configuration, tags: Tags, outbox: Outbox
    ) -> None:
        self._station = station
        self._pile = pile
        self._configuration = configuration
        self._tags = tags
        self._outbox = outbox
        self._numbers = range(1, pile.settings.pile.connectors + 1)
        self._unlocks: dict[int, tuple[Reply, float]] = {}
        self._handlers: dict[str, Callable[[Payload], Payload | str]] = {
            "ChangeAvailability": self._change_availability,
            "ChangeConfiguration": self._change_configuration,
            "ClearCache": self._clear_cache,
            "DataTransfer": _data_transfer,
            "GetConfiguration": self._get_configuration,
            "GetLocalListVersion": lambda _: {"listVersion": tags.list_version()},
            "RemoteStartTransaction": self._remote_start,
            "RemoteStopTransaction": self._remote_stop,
            "Reset": self._reset,
            "SendLocalList": tags.update_list,
            "TriggerMessage": self._trigger,
        }
        self.withdrawn = frozenset[int](pile.ledger.recall(_WITHDRAWN) or ())  # 0 is the pile
        pile.orders.withdraw(self.withdrawn)
        self._apply_configuration()

    def serve(self, action: str, payload: Any, reply: Reply) -> None:
        if action in _UNSUPPORTED:
            reply({"status": _UNSUPPORTED[action]})
        elif action == "UnlockConnector":
            check(action, payload)
            self._unlock(payload["connectorId"], reply)
        elif action not in self._handlers:
            code = "NotSupported" if action in _ACTIONS else "NotImplemented"
            raise Fault(code, "this charge point does not take that action")
        elif _length(payload, "localAuthorizationList") > MAX_LIST_UPDATE:
            reply({"status": "Failed"})  # before the schema's check, which takes long
        elif _length(payload, "key") > MAX_KEYS:
            raise Fault("OccurenceConstraintViolation", f"ask for {MAX_KEYS} keys at most")
        else:
            if action == "RemoteStartTransaction" and isinstance(payload, dict):
                # It is ignored. The schema's check would refuse a limit such as 21.4, as a float.
                payload.pop("chargingProfile", None)
            check(action, payload)
            try:
                answer = self._handlers[action](payload)
            except LedgerError:
                raise Fault("InternalError", "the pile's ledger has failed") from None
            reply({"status": answer} if isinstance(answer, str) else answer)

    def follow_up(self, answers: list[Event]) -> None:
        """Answer the unlocks that the controller has dealt with, or has let time out."""
        done = {each["connector"]: each["ok"] for each in answers}
        for number, (reply, deadline_s) in list(self._unlocks.items()):
            if number in done or self._pile.clock.monotonic() >= deadline_s:
                reply({"status": "Unlocked" if done.get(number) else "UnlockFailed"})
                del self._unlocks[number]

    def disconnected(self) -> None:
        self._unlocks.clear()

    def _running(self, number: int = 0) -> list[Session]:
        states = self._pile.controller.connectors()
        return [each.session for each in states if each.session and number in (0, each.number)]

    def _change_availability(self, order: Payload) -> str:
        number, withdraws = order["connectorId"], order["type"] == "Inoperative"
        if number and number not in self._numbers:
            return "Rejected"
        meant = {number} if number else {0, *self._numbers}
        withdrawn = self.withdrawn | meant if withdraws else self.withdrawn - meant - {0}
        with self._pile.ledger.write() as transaction:
            transaction.remember(_WITHDRAWN, sorted(withdrawn))
        self.withdrawn = withdrawn
        self._pile.orders.withdraw(withdrawn)
        return "Scheduled" if withdraws and self._running(number) else "Accepted"

    def _change_configuration(self, order: Payload) -> str:
        status = self._configuration.change(order["key"], order["value"])
        self._apply_configuration()
        return status

    def _apply_configuration(self) -> None:
        if seconds := self._configuration.changed.get("ConnectionTimeOut"):
            self._pile.orders.set_plug_timeout(seconds)

    def _get_configuration(self, order: Payload) -> Payload:
        return self._configuration.show(order.get("key", ()))

    def _clear_cache(self, _: Payload) -> str:
        self._tags.clear_cache()
        return "Accepted"

    def _remote_start(self, order: Payload) -> str:
        tag, number, station = order["idTag"], order.get("connectorId"), self._station
        usable = is_tag(tag) and tag.upper() != station.paid_name.upper()
        if not (station.online and usable and (number is None or number in self._numbers)):
            return "Rejected"
        try:
            plan = self._pile.orders.plan(tag, number)
            if self._configuration["AuthorizeRemoteTxRequests"]:
                verdict = self._tags.verdict(tag, online=True)
            else:
                known = self._tags.known(tag)
                verdict = Verdict("platform", group=known.group if known else None)
            if verdict:
                self._pile.orders.start(tag, plan, verdict)
            else:
                station.authorize(tag, partial(self._start_authorized, tag, plan))
        except Refused as refusal:
            log.info("a remote start was refused: %s", refusal.reason)
            return "Rejected"
        return "Accepted"

    def _start_authorized(self, tag: str, plan: Start, verdict: Verdict | None) -> None:
        with suppress(Refused, LedgerError):  # the platform sees that no transaction follows
            if verdict := verdict or self._tags.verdict(tag, online=False):
                self._pile.orders.start(tag, plan, verdict)

    def _remote_stop(self, order: Payload) -> str:
        number = order["transactionId"]
        meant = [each for each in self._running() if self._outbox.number_of(each.id) == number]
        if len(meant) != 1 or not self._station.online:
            return "Rejected"
        self._pile.orders.stop(meant[0], "Remote")
        return "Accepted"

    def _reset(self, order: Payload) -> str:
        running = self._running()
        for session in running:
            self._pile.orders.stop(session, f"{order['type']}Reset")
        self._pile.orders.tell("reset_requested", kind=order["type"].lower())
        self._station.restart_after(running)
        return "Accepted"

    def _unlock(self, number: int, reply: Reply) -> None:
        if number not in self._numbers:
            reply({"status": "NotSupported"})
            return
        if number in self._unlocks:
            self._unlocks[number][0]({"status": "UnlockFailed"})
        for session in self._running(number):
            self._pile.orders.stop(session, "UnlockCommand")
        self._unlocks[number] = (reply, self._pile.clock.monotonic() + UNLOCK_S)
        self._pile.orders.tell("unlock_requested", connector=number)

    def _trigger(self, order: Payload) -> str:
        action, number = order["requestedMessage"], order.get("connectorId")
        if action.startswith(("Diagnostics", "Firmware")):
            return "NotImplemented"
        return "Accepted" if self._station.trigger(action, number) else "Rejected"


def _data_transfer(order: Payload) -> str:
    return "UnknownMessageId" if order["vendorId"] == VENDOR else "UnknownVendorId"


def _length(payload: object, name: str) -> int:
    value = payload.get(name) if isinstance(payload, dict) else None
    return len(value) if isinstance(value, list) else 0
