"""The drivers and their cars."""

from dataclasses import dataclass
from enum import StrEnum

from chargecard.rig.torture.witness import AnyCard


class Habit(StrEnum):
    SELECTS = "selects"  # the connector, on the display
    TAPS_FIRST = "taps_first"  # before plugging in
    DAWDLES = "dawdles"  # between plugging in and tapping, so that two cars wait
    TWO_CARDS = "two_cards"  # holds up a wallet
    TAPS_TWICE = "taps_twice"  # after a start, and after paying
    LETS_CAR_STOP = "lets_car_stop"  # and only then makes the closing tap
    WAITS_HOURS = "waits_hours"  # at a full car
    UNPLUGS_FIRST = "unplugs_first"  # and only then makes the closing tap
    NO_CLOSING_TAP = "no_closing_tap"


@dataclass(eq=False)
class Driver:
    number: int
    cards: list[AnyCard]
    habits: frozenset[Habit] = frozenset()


@dataclass(eq=False)
class Car:
    """One stay of a car, from its plug to its unplug."""

    number: int
    driver: Driver
    plugged_s: float
    left_s: float | None = None
    full: bool = False
    card: str | None = None  # that paid for its last energy; None while it waits for a card
    tapped: bool = False  # its driver has tapped since that energy began
