"""What a tap means: one pure function of the card, its recent past and the connectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from billing.session import Session, SessionFlag, State
from chargecard.service.refusals import Refusal
from chargecard.service.standing import Standing
from chargecard.service.stays import Stay
from chargecard.settings import PileSettings

LEAVING_S = 60.0  # how long a driver who has paid or unplugged counts as leaving


@dataclass(frozen=True, slots=True)
class Stop:
    """The card's own session waits for the car or the controller: end it."""

    session: Session


@dataclass(frozen=True, slots=True)
class StopOthers:
    sessions: tuple[Session, ...]
    reason: str


@dataclass(frozen=True, slots=True)
class Resume:
    """The card's own session waits for the card: to prove its lock, or to pay."""

    session: Session


@dataclass(frozen=True, slots=True)
class ShowReceipt:
    session_id: str


@dataclass(frozen=True, slots=True)
class Start:
    connector: int
    car: int | None = None  # None for a car that has yet to come
    any_connector: bool = False  # that car may come to another connector
    cars: tuple[int, ...] = field(default=(), compare=False)  # each `Place.car` at the time

    def has_missed_its_car(self, places: Sequence["Place"]) -> bool:
        """Whether the car that was yet to come has come and gone, as while an answer is awaited."""
        return self.car is None and any(
            each.car - car > each.stay.is_plugged
            for each, car in zip(places, self.cars, strict=False)
            if self.any_connector or each.number == self.connector
        )


@dataclass(frozen=True, slots=True)
class Refuse:
    reason: Refusal
    details: dict[str, object] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Ask:
    """It may be a colleague's card, which only the platform can say."""

    otherwise: "Meaning"  # what the tap meant when it was made, if it is not


Meaning = Stop | StopOthers | Resume | ShowReceipt | Start | Refuse | Ask


@dataclass(frozen=True, slots=True)
class Place:
    """One connector at the moment of a tap."""

    number: int
    stay: Stay = Stay.EMPTY
    car: int = 0
    arrived_s: float = -math.inf
    waits: bool = True  # its car is still within `tap_timeout_s`
    session: Session | None = None
    last_card: str | None = None
    in_service: bool = True

    def has_car(self, car: int) -> bool:
        return self.stay.is_plugged and self.car == car

    @property
    def awaits_card(self) -> bool:
        return self.stay is Stay.WAITING and self.waits and self.session is None

    @property
    def awaits_any_car(self) -> bool:
        """Its card came first, and will go to whichever car is plugged in next."""
        session = None if self.stay.is_plugged else self.session
        return session is not None and SessionFlag.ANY_CONNECTOR in session.flags


@dataclass(frozen=True, slots=True)
class Past:
    """The last session that a card had to do with here. Times are monotonic."""

    session_id: str
    connector: int
    receipt_due: bool = False  # the driver has not seen how it ended
    closed_s: float = -math.inf  # when it ended, was paid, or its receipt was first shown
    left_s: float = math.inf  # when its car was unplugged; never, while it is there
    group: str | None = None  # whose cards may come for that receipt too
    uid: str = ""  # of the card, where it is known

    @property
    def car_is_here(self) -> bool:
        return self.left_s == math.inf

    def awaits_receipt(self, now_s: float) -> bool:
        return self.receipt_due and self.car_is_near(now_s)

    def car_is_near(self, now_s: float) -> bool:
        return now_s - self.left_s < LEAVING_S

    def is_leaving(self, now_s: float) -> bool:
        return any(0 <= now_s - at_s < LEAVING_S for at_s in (self.closed_s, self.left_s))


@dataclass(frozen=True, slots=True)
class Tap:
    card: str
    standing: Standing = field(default_factory=Standing)
    session: Session | None = None  # the card's open session
    past: Past | None = None
    selected: int | None = None
    begun: Start | None = None  # what this presentation has already tried to start
    can_pay: bool = True  # some way to pay may take the card
    now_s: float = 0.0
    company: tuple[Past, ...] = ()  # of the other cards that are held up with it
    others: tuple[Past, ...] = ()  # of every other card
    asked: Ask | None = None  # what it meant before the platform's answer
    any_selection: bool = False  # there is one, though it may not hold for this card
    refused: Start | None = None  # what another card of this tap came for

    @property
    def leaving(self) -> Past | None:
        return self.past if self.past and self.past.is_leaving(self.now_s) else None


def meaning_of(tap: Tap, places: Sequence[Place], pile: PileSettings) -> Meaning:
    """Whatever a driver could mean as "finish" comes first, and so never starts a session."""
    if tap.session:
        # A lock that is not yet proven is given up if the driver has now chosen another car.
        astray = tap.session.on_connector and tap.selected not in (None, tap.session.connector)
        return Stop(tap.session) if tap.session.is_under_way or astray else Resume(tap.session)
    if tap.past and tap.past.awaits_receipt(tap.now_s):
        return ShowReceipt(tap.past.session_id)
    if tap.standing.refusal:
        return Refuse(tap.standing.refusal, tap.standing.details)
    if tap.standing.master:
        running = _running(tap, places)
        return StopOthers(running, "MasterPass") if running else Refuse(Refusal.MASTER_CARD)
    if tap.standing.group and not tap.begun and (meaning := _for_colleague(tap, places, pile)):
        return meaning
    return _for_own_session(tap, places, pile) if tap.can_pay else Refuse(Refusal.FOREIGN_CARD)


def _for_own_session(tap: Tap, places: Sequence[Place], pile: PileSettings) -> Meaning:
    if not tap.leaving and any(past.is_leaving(tap.now_s) for past in tap.company):
        return Refuse(Refusal.ONE_CARD)  # the tap is about the card that has just paid
    if tap.asked and not tap.begun:
        if not isinstance(tap.asked.otherwise, Start):
            return tap.asked.otherwise
        tap = replace(tap, begun=tap.asked.otherwise)
    begun = tap.begun or (None if tap.selected else tap.refused)
    meaning = _to_charge(replace(tap, begun=begun), places, pile)
    other_is_meant = any(past.car_is_here or past.is_leaving(tap.now_s) for past in tap.company)
    if isinstance(meaning, Start) and other_is_meant and not (tap.selected or begun):
        meaning = Refuse(Refusal.ONE_CARD)
    elif isinstance(meaning, Start) and not places[meaning.connector - 1].in_service:
        meaning = Refuse(Refusal.OUT_OF_SERVICE, {"connector": meaning.connector})
    elif isinstance(meaning, Start):
        meaning = replace(meaning, cars=tuple(each.car for each in places))
    in_doubt = tap.standing.unasked and _may_be_colleague(tap, places, pile)
    return Ask(meaning) if in_doubt else meaning


def _to_charge(tap: Tap, places: Sequence[Place], pile: PileSettings) -> Meaning:
    free = [each for each in places[: pile.connectors] if each.session is None]
    if tap.begun and tap.begun.has_missed_its_car(places):
        return Refuse(Refusal.NOT_PLUGGED)
    if tap.begun and not tap.begun.any_connector:
        return _at_chosen(tap, tap.begun, free, pile)
    if tap.selected:
        return _at_chosen(tap, Start(tap.selected), free, pile)
    if not free:
        return Refuse(Refusal.CONNECTOR_BUSY)
    if tap.any_selection and pile.pairing == "strict":  # it may be this driver's other card's
        return Refuse(Refusal.CHOOSE_CONNECTOR)
    # A car at a connector that is out of service still counts: its driver must not get another.
    free = [each for each in free if each.in_service or each.stay.is_plugged]
    if not free:
        return Refuse(Refusal.OUT_OF_SERVICE)
    return _for_plugged_car(tap, free, pile) or _for_other_car(tap, places, free, pile)


def _may_be_colleague(tap: Tap, places: Sequence[Place], pile: PileSettings) -> bool:
    groups = {each.session.group for each in places if each.session}
    groups |= {each.group for each in tap.others}
    as_members = (replace(tap, standing=Standing(group=group)) for group in groups if group)
    return not tap.begun and any(_for_colleague(each, places, pile) for each in as_members)


def _running(
    tap: Tap, places: Sequence[Place], state: State = State.CHARGING
) -> tuple[Session, ...]:
    """The selected connector's session, or else all, if they are in that state."""
    sessions = (each.session for each in places if tap.selected in (None, each.number))
    return tuple(each for each in sessions if each and each.state is state)


def _for_colleague(tap: Tap, places: Sequence[Place], pile: PileSettings) -> Meaning | None:
    """A card may stop a session of its group, or come for its receipt."""
    group, seen = tap.standing.group, tap.past.session_id if tap.past else None
    charging, stopping = (
        tuple(each for each in _running(tap, places, state) if each.group == group)
        for state in (State.CHARGING, State.STOPPING)
    )
    sessions = charging or stopping
    ended = [
        past.session_id
        for past in tap.others
        if past.group == group and past.session_id != seen and past.awaits_receipt(tap.now_s)
        if tap.selected in (None, past.connector)
    ]
    if not (sessions or ended):
        return None
    if not tap.selected and any(each.awaits_card for each in places):  # more likely for that car
        return Refuse(Refusal.CHOOSE_CONNECTOR) if pile.pairing == "strict" else None
    if sessions[1:]:
        return Refuse(Refusal.CHOOSE_CONNECTOR)
    return StopOthers(sessions, "Local") if sessions else ShowReceipt(ended[0])


def _at_chosen(tap: Tap, chosen: Start, free: Sequence[Place], pile: PileSettings) -> Meaning:
    place = next((each for each in free if each.number == chosen.connector), None)
    if place is None:
        return Refuse(Refusal.CONNECTOR_BUSY, {"connector": chosen.connector})
    if chosen.car is not None and not place.has_car(chosen.car):
        return Refuse(Refusal.NOT_PLUGGED)  # the car that the driver meant has left
    if place.stay.is_plugged:
        return Start(place.number, place.car)
    return _cannot_wait(tap, pile) or Start(place.number)


def _for_plugged_car(tap: Tap, free: Sequence[Place], pile: PileSettings) -> Meaning | None:
    """The car that has waited longest, or else the one that this card has just charged."""
    own = [each for each in free if each.stay is Stay.FINISHED and each.last_card == tap.card]
    cars = [each for each in free if each.stay is Stay.WAITING]
    strict = pile.pairing == "strict"
    if strict and len(cars + own) > 1:
        return Refuse(Refusal.CHOOSE_CONNECTOR)
    waiting = sorted((each for each in cars if each.waits), key=lambda each: each.arrived_s)
    if waiting and (past := tap.leaving):
        # A car that stood here beside the driver's own is most likely a stranger's.
        # Nor does a strict pile guess that the driver has moved to another connector.
        moved_s = math.inf if strict and past.car_is_near(tap.now_s) else past.left_s
        waiting = [
            each for each in waiting if each.number == past.connector or each.arrived_s >= moved_s
        ]
        if not waiting:
            return Refuse(Refusal.CHOOSE_CONNECTOR)
    if (past := tap.leaving) and past.connector:
        own = [each for each in own if each.number == past.connector]  # not one from before
    place = next(iter(waiting or [each for each in own if each.waits]), None)
    return Start(place.number, place.car) if place else None


def _for_other_car(
    tap: Tap, places: Sequence[Place], free: Sequence[Place], pile: PileSettings
) -> Meaning:
    """A car that has yet to come, or else the only one that another card has charged. A guess."""
    strict = pile.pairing == "strict"
    if held := next((each for each in places if each.stay is Stay.WAITING and each.session), None):
        return Refuse(Refusal.CONNECTOR_BUSY, {"connector": held.number})  # it may be that car's
    if place := next((each for each in free if not each.stay.is_plugged), None):
        if refusal := _cannot_wait(tap, pile):
            return refusal
        if strict and (pile.connectors > 1 or place.stay is Stay.UNHEARD):
            return Refuse(Refusal.CHOOSE_CONNECTOR)
        # Its own car is still here, or it could swap cars with another card that waits.
        if (tap.past and tap.past.car_is_here) or any(each.awaits_any_car for each in places):
            return Refuse(Refusal.NOT_PLUGGED)
        return Start(place.number, any_connector=True)
    if not any(each.waits for each in free):
        return Refuse(Refusal.NOT_PLUGGED)
    if strict or free[1:] or tap.leaving:
        return Refuse(Refusal.CHOOSE_CONNECTOR)
    return Start(free[0].number, free[0].car)


def _cannot_wait(tap: Tap, pile: PileSettings) -> Meaning | None:
    """What becomes of a card that may not be locked for a car that has yet to come."""
    past = tap.leaving
    if past and past.car_is_near(tap.now_s) and past.closed_s > -math.inf:
        return ShowReceipt(past.session_id)
    return Refuse(Refusal.NOT_PLUGGED) if past or not pile.plug_timeout_s else None
