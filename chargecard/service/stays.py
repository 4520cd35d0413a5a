"""A car's stay at a connector: its states, its moves, and what a `plug` request means. No I/O."""

from enum import Enum, auto


class Stay(Enum):
    EMPTY = auto()
    WAITING = auto()  # a car that has not charged
    AUTHORISED = auto()  # it may charge, and no reading has come yet
    DELIVERING = auto()
    RESUMED = auto()  # it was charging when the service started, so an unplug may have been lost
    FINISHED = auto()  # its session has ended, and it is still there
    UNHEARD = auto()  # its session ended in silence: the car and the meter are unknown

    @property
    def is_plugged(self) -> bool:
        return self not in (Stay.EMPTY, Stay.UNHEARD)

    @property
    def is_charging(self) -> bool:
        return self in (Stay.AUTHORISED, Stay.DELIVERING, Stay.RESUMED)


class Move(Enum):
    NEXT_CAR = auto()
    SAME_CAR = auto()  # the controller says again that the car is there
    AUTHORISE = auto()
    READ = auto()
    END = auto()
    TIME_OUT = auto()
    UNPLUG = auto()


# Energy is authorised only for a car that is known to be there, at a meter value that is known.
# A session must end before its car can leave or another can come: an authorisation is for one car.
_NO_SESSION = {Move.NEXT_CAR: Stay.WAITING, Move.UNPLUG: Stay.EMPTY}
_SESSION = {Move.END: Stay.FINISHED, Move.TIME_OUT: Stay.UNHEARD}
MOVES = {
    Stay.EMPTY: _NO_SESSION,
    Stay.WAITING: _NO_SESSION | {Move.SAME_CAR: Stay.WAITING, Move.AUTHORISE: Stay.AUTHORISED},
    Stay.AUTHORISED: _SESSION | {Move.READ: Stay.DELIVERING},
    Stay.DELIVERING: _SESSION | {Move.READ: Stay.DELIVERING},
    Stay.RESUMED: _SESSION | {Move.READ: Stay.RESUMED},
    Stay.FINISHED: _NO_SESSION | {Move.SAME_CAR: Stay.FINISHED, Move.AUTHORISE: Stay.AUTHORISED},
    Stay.UNHEARD: _NO_SESSION | {Move.SAME_CAR: Stay.FINISHED},
}


def is_next_car(
    stay: Stay, *, first_reading: bool, risen: bool, behind: bool, named: bool, silent: bool
) -> bool:
    """Whether a `plug` that is no known repeat announces another car.

    `first_reading`: it has the reading of the plug that began this stay. `risen`: its reading is
    above that one, and above the session's start. `behind`: the meter is known to have passed it.
    `named`: it has a `request_id`, which is new.
    `silent`: the controller had been silent past its timeout.
    """
    if stay is Stay.EMPTY:
        return True
    if stay is Stay.UNHEARD or (stay.is_charging and silent):
        return named or not first_reading
    if stay is Stay.DELIVERING:  # a controller that follows the session would have sent its end
        return False
    if stay is Stay.AUTHORISED:  # a plug that renews the wait for a card may cross the tap
        return risen
    moved = risen if stay is Stay.RESUMED else not first_reading
    return moved or (named and not behind)  # a coarse meter may not have moved
