"""Plays a driver and a controller, against a running service on a running emulator."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TypeVar

from chargecard.api.client import CardRefused, Client, Event, EventStream, SessionChanged
from chargecard.errors import Failure, UsageError
from chargecard.settings import Settings
from chargecard.sim.control_client import call

T = TypeVar("T")

_CONNECTOR = 1
_ENERGY_WH = 1000  # one step of a coarse meter, which any pile bills however soon it comes
_START_S, _STEP_S = 30, 15


class _Refused(Failure):
    pass


def charge(settings: Settings, control: int, card: str, say: Callable[[str], None]) -> str:
    """Returns the id of the settled session."""
    _patiently(lambda: call(control, "cards"))
    # The readings are made up, and a real driver must never pay for them.
    if not os.path.realpath(settings.reader.port).startswith("/dev/pts/"):
        raise UsageError(
            f"reader.port is {settings.reader.port}, which is no emulator's link;"
            " try this in a folder that `chargecard init . --yes` has set up"
        )
    with ExitStack() as stack:
        pile = stack.enter_context(_patiently(lambda: _healthy_service(settings)))
        if not call(control, "report")["exchanges"]:
            raise Failure(f"the service is not on the emulator at port {control}; check --control")
        if (connector := pile.connector(_CONNECTOR)).plugged:
            raise Failure(f"connector {_CONNECTOR} is in use ({connector.status}); unplug it first")
        events = pile.events()
        pile.plug(_CONNECTOR, 0)
        stack.callback(pile.unplug, _CONNECTOR)
        stack.callback(call, control, "remove", {})
        say("A car is plugged in, and the driver taps a card.")
        call(control, "present", {"card": card})
        try:
            session = _await_state(events, "charging")
        except _Refused:
            _lift(control, events)  # or the next run's card would be held up with this one
            raise
        _lift(control, events)
        say(f"Charging: {pile.meter(_CONNECTOR, _ENERGY_WH, session=session).amount} yuan so far.")
        call(control, "present", {"card": card})
        _await_state(events, "stopping")
        say("The driver taps again, and the controller stops.")
        pile.stop(_CONNECTOR, _ENERGY_WH, session=session)
        _await_state(events, "settled")
        _lift(control, events)
        return session


def _patiently(attempt: Callable[[], T]) -> T:
    """The emulator and the service may have been started a moment ago."""
    until_s = time.monotonic() + _START_S
    while time.monotonic() < until_s:
        with suppress(Failure):
            return attempt()
        time.sleep(0.2)
    return attempt()


def _healthy_service(settings: Settings) -> Client:
    if not settings.api.token_file.exists():
        raise Failure("the service has never run here; start `chargecard serve`")
    with ExitStack() as stack:
        pile = stack.enter_context(Client(f"http://{settings.api.listen}", settings.api.token_file))
        if not (health := pile.health()).ok:
            raise Failure(f"the service is not ready: {health.message}")
        stack.pop_all()
        return pile


def _lift(control: int, events: EventStream) -> None:
    call(control, "remove", {})
    _await(events, "see the card go", lambda event: event.type == "card_removed")


def _await_state(events: EventStream, state: str) -> str:
    def reached(event: Event) -> bool:
        return isinstance(event, SessionChanged) and event.state == state

    event = _await(events, f"reach the state {state}", reached)
    assert isinstance(event, SessionChanged)
    return event.session


def _await(events: EventStream, what: str, wanted: Callable[[Event], bool]) -> Event:
    until_s = time.monotonic() + _STEP_S
    while time.monotonic() < until_s:
        for event in events.poll(1):
            if isinstance(event, CardRefused):
                raise _Refused(f"the card was refused as {event.reason}: {event.message}")
            if wanted(event):
                return event
    raise Failure(f"the service did not {what} within {_STEP_S} s; see its log")
