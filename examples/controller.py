"""A pile controller that charges one pretend car, and waits until the card has paid.

    python examples/controller.py --token-file api.token

Replace `Hardware` with your contactor and meter. docs/controller.md explains each step.
"""

import argparse
import sys
import time
from contextlib import suppress
from decimal import Decimal
from getpass import getpass
from pathlib import Path

from chargecard.api.client import (
    ApiError,
    CardRefused,
    Client,
    EventStream,
    PinRequired,
    ReceiptShown,
    ResetRequested,
    Stopped,
    Target,
    UnlockRequested,
)
from chargecard.errors import UsageError

CONNECTOR = 1
READING_S = 1.0
OFFLINE_S = 30  # how long to go on delivering with no word from the service
FINISHED = ("settled", "void", "needs_unlock")
RESTART = "The platform has asked for a restart."  # a supervisor starts the program again


class Hardware:
    """A contactor and a meter. Like a real pile's, it cuts off at a set reading by itself."""

    POWER_W = 120_000

    def __init__(self) -> None:
        self._meter_wh = self._limit_wh = Decimal(0)
        self._read_ns = time.monotonic_ns()
        self.fault: str | None = None  # such as "GroundFailure"; the pretend pile has none
        self.must_restart = False

    def meter_wh(self) -> Decimal:
        before_ns, self._read_ns = self._read_ns, time.monotonic_ns()
        flowed_wh = Decimal(self.POWER_W * (self._read_ns - before_ns)) / 3_600_000_000_000
        self._meter_wh = max(self._meter_wh, min(self._meter_wh + flowed_wh, self._limit_wh))
        return round(self._meter_wh, 1)

    def deliver_until(self, limit_wh: Decimal | None) -> None:
        self.meter_wh()
        self._limit_wh = Decimal("Infinity") if limit_wh is None else limit_wh

    def open_contactor(self) -> None:
        self.deliver_until(Decimal(0))

    def release_cable(self) -> bool:
        self.open_contactor()
        return True


def attend(pile: Client, events: EventStream, hardware: Hardware) -> None:
    """Serve the display, the keypad and a platform. Returns at an event, or after `READING_S`."""
    try:
        pile.report(CONNECTOR, hardware.fault and "Faulted", hardware.fault)
        for event in events.poll(READING_S):
            if isinstance(event, CardRefused):
                print(event.message)
            elif isinstance(event, ReceiptShown):
                print(f"{event.energy_wh} Wh cost {event.amount} yuan.")
            elif isinstance(event, PinRequired):
                pile.give_pin(event.request, getpass("Wrong. PIN: " if event.wrong else "PIN: "))
            elif isinstance(event, UnlockRequested) and event.connector == CONNECTOR:
                pile.unlocked(CONNECTOR, ok=hardware.release_cable())
            elif isinstance(event, ResetRequested):
                hardware.must_restart = True  # not yet: the final reading comes first
    except ApiError as error:
        print(error, file=sys.stderr)
        time.sleep(READING_S)


def deliver(pile: Client, events: EventStream, hardware: Hardware, session: str) -> None:
    heard_s = time.monotonic()
    try:
        while time.monotonic() - heard_s < OFFLINE_S and not hardware.fault:
            try:
                answer = pile.meter(CONNECTOR, hardware.meter_wh(), session=session)
            except ApiError as error:
                if not error.temporary:
                    return
            else:
                if not answer.may_deliver:
                    return
                hardware.deliver_until(answer.limit_wh)
                heard_s = time.monotonic()
                print(f"{answer.energy_wh} Wh, {answer.amount} yuan")
            attend(pile, events, hardware)
    finally:
        hardware.open_contactor()


def report_stop(pile: Client, meter_wh: Decimal, session: str) -> Stopped:
    """The final reading is money: keep sending it until the service has it."""
    while True:
        try:
            return pile.stop(CONNECTOR, meter_wh, session=session)
        except ApiError as error:
            if not error.temporary:
                raise
        time.sleep(READING_S)


def charge(pile: Client, target: Target) -> None:
    hardware, events = Hardware(), pile.events()
    state = pile.plug(CONNECTOR, hardware.meter_wh(), target)
    print("Present a card.")
    while not (state.may_deliver and state.session):
        attend(pile, events, hardware)
        if hardware.must_restart:
            sys.exit(RESTART)
        state = pile.connector(CONNECTOR)

    with suppress(KeyboardInterrupt):  # the pile's stop button
        deliver(pile, events, hardware, state.session)
    stopped = report_stop(pile, hardware.meter_wh(), state.session)
    print(f"{stopped.amount} yuan to pay ({stopped.reason}). Present the card again.")
    if hardware.must_restart:
        sys.exit(RESTART)
    pile.unplug(CONNECTOR)

    while (session := pile.session(stopped.session)).state not in FINISHED:
        attend(pile, events, hardware)
    print(f"{session.state}: {session.amount} yuan for {session.energy_wh} Wh")


def main() -> None:
    parser = argparse.ArgumentParser(description="Charge one pretend car.")
    parser.add_argument("--url", default="http://127.0.0.1:8600")
    parser.add_argument("--token-file", type=Path, required=True)
    parser.add_argument("--energy-wh", type=int, default=200)
    options = parser.parse_args()
    try:
        with Client(options.url, options.token_file) as pile:
            charge(pile, Target(energy_wh=options.energy_wh))
    except (ApiError, UsageError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
