"""Whose car is where, and what a tap could mean to a pile that sees only cards and plugs."""

import random
from dataclasses import dataclass

from chargecard.rig.torture.facts import Purpose, Tap
from chargecard.rig.torture.outlet import Outlet
from chargecard.rig.torture.people import Driver
from chargecard.rig.torture.witness import number_of


@dataclass
class Turn:
    """A driver is at the reader."""

    driver: Driver
    outlet: Outlet | None  # that the driver uses, or is about to
    tap: Tap
    selected: bool


class Forecourt:
    """No pile can serve a driver who taps while only a stranger's car asks for a card.

    So drivers do not, unless `pairing = "first"` makes that tap a guess, and cars that come or go
    in the middle of a tap do not bring it about.
    """

    def __init__(self, outlets: list[Outlet], chance: random.Random, *, strict: bool) -> None:
        self.outlets = outlets
        self.strict = strict
        self.drivers: list[Driver] = []
        self.turn: Turn | None = None
        self._chance = chance

    def outlet_of(self, driver: Driver) -> Outlet | None:
        return next((each for each in self.outlets if each.car and each.car.driver is driver), None)

    def free_outlet(self) -> Outlet | None:
        return next((each for each in self.outlets if not each.car), None)

    def stranger_waits(self, driver: Driver) -> bool:
        cars = (each.car for each in self.outlets if each.car)
        return any(car.driver is not driver and not car.card for car in cars)

    def newcomer(self, but: Driver | None = None) -> Driver:
        away = [each for each in self.drivers if each is not but and not self.outlet_of(each)]
        return self._chance.choice(away) if away else Driver(-1, [])

    def begin(self, turn: Turn) -> None:
        self.turn = turn
        if (own := self.outlet_of(turn.driver)) and own.car:
            turn.tap.connector, own.car.tapped = own.number, True
        self._note_guess()

    def plug_midway(self) -> Outlet | None:
        turn, outlet = self.turn, self.free_outlet()
        if outlet is None:
            return None
        if turn is None or self.outlet_of(turn.driver):
            outlet.plug(self.newcomer())
        elif turn.tap.purpose is Purpose.START and turn.outlet and not turn.outlet.car:
            outlet = turn.outlet
            outlet.plug(turn.driver)
        else:
            return None
        self._note_guess()
        return outlet

    def unplug_midway(self, outlet: Outlet) -> bool:
        if outlet.car is None:
            return False
        if (turn := self.turn) and outlet.car.driver is turn.driver:
            if turn.tap.purpose is not Purpose.FINISH and self.stranger_waits(turn.driver):
                return False
            turn.selected = False
        outlet.unplug()
        self._note_guess()
        return True

    def _note_guess(self) -> None:
        turn = self.turn
        if turn and not (self.strict or turn.selected or turn.tap.purpose is Purpose.FINISH):
            turn.tap.guess |= self._is_ambiguous(turn)

    def _is_ambiguous(self, turn: Turn) -> bool:
        """Whether the tap comes before its car at one of several connectors, or fits two cars."""
        own = self.outlet_of(turn.driver)
        if own is None or own.car is None:
            return turn.tap.purpose is Purpose.START and len(self.outlets) > 1
        # A pile takes a car that the driver's card has just charged for the driver's own.
        numbers = (None, *map(number_of, turn.driver.cards))
        others = (each.car for each in self.outlets if each is not own and not each.session)
        return any(car and (own.car.card or car.card in numbers) for car in others)
