"""What the pile knows of each connector, and which one the controller has selected."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

from billing.session import Session, State, WrongTransition
from chargecard.clock import Clock
from chargecard.service.refusals import RequestRefused
from chargecard.service.stays import MOVES, Move, Stay
from chargecard.service.store import SessionStore
from chargecard.service.taps import Place
from chargecard.settings import PileSettings

KEPT_REQUEST_IDS = 16
_STORED = (
    *("plug_dwh", "meter_dwh", "request_ids"),
    *("last_session", "last_card", "awaited_stop"),
    *("suspended", "outage", "error", "info"),
)


@dataclass(frozen=True, slots=True)
class Target:
    """Where the driver wants the session to end: at the first of these that is reached."""

    energy_dwh: int | None = None
    amount: Decimal | None = None
    seconds: int | None = None


@dataclass(slots=True)
class Connector:
    number: int
    stay: Stay = Stay.EMPTY
    plug_dwh: int = 0  # the reading that came with the plug
    meter_dwh: int = 0  # where the next session starts counting
    last_session: str | None = None  # the last that finished charging here
    last_card: str | None = None  # its card, while the car stays
    awaited_stop: str | None = None  # the session that ended in silence, until another car comes
    request_ids: list[str] = field(default_factory=list)
    target: Target = Target()
    # What the controller has reported.
    suspended: str | None = None  # SuspendedEV or SuspendedEVSE, until the session ends
    outage: str | None = None  # Faulted or Unavailable
    error: str | None = None
    info: str | None = None
    # The rest does not outlive the process. Times are monotonic.
    withdrawn: bool = False  # a platform has taken it out of service
    car: int = 0  # counts the cars that have come
    arrived_s: float = -math.inf
    waits_until_s: float = 0.0  # for a card
    read_at_s: float | None = None  # None while the controller is unheard since a restart
    timely_readings: int = 0  # in a row, each within the controller's timeout
    stop_asked_s: float | None = None
    heard_at_s: float = -math.inf  # the last plug that showed the controller to be alive
    deadline_s: float | None = None  # when the session's present wait runs out

    @property
    def in_service(self) -> bool:
        return not (self.outage or self.withdrawn)

    def move(self, move: Move) -> None:
        if move not in MOVES[self.stay]:
            raise WrongTransition(f"connector {self.number} cannot {move} from {self.stay}")
        self.stay = MOVES[self.stay][move]
        if move in (Move.NEXT_CAR, Move.UNPLUG):
            self.last_card = None

    def remember(self, request_id: str | None) -> None:
        """Only once the request has had its whole effect: a crash before that needs the repeat."""
        if request_id is not None:
            self.request_ids = [*self.request_ids, request_id][-KEPT_REQUEST_IDS:]


class _Selection(NamedTuple):
    connector: int
    at_s: float
    card: str | None = None  # the only card that it holds for


class Connectors:
    """Hold the store's lock round every use."""

    def __init__(self, store: SessionStore, clock: Clock, settings: PileSettings) -> None:
        self._store = store
        self._clock = clock
        self._settings = settings
        self._selection: _Selection | None = None
        # A session must be able to end even if its connector was taken out of the settings.
        count = max([settings.connectors, *(session.connector for session in store.live())])
        self.all = [self._recall(number) for number in range(1, count + 1)]

    def __getitem__(self, number: int) -> Connector:
        if not 1 <= number <= len(self.all):
            message = f"there is no connector {number}; use 1 to {len(self.all)}"
            raise RequestRefused("no_such_connector", message, not_found=True)
        return self.all[number - 1]

    def save(self, connector: Connector) -> None:
        target = connector.target
        amount = None if target.amount is None else str(target.amount)
        stored = {name: getattr(connector, name) for name in _STORED}
        stored["plugged"] = connector.stay.is_plugged
        stored["target"] = [target.energy_dwh, amount, target.seconds]
        self._store.remember(f"connector.{connector.number}", stored)

    def wait_for_card(self, connector: Connector) -> None:
        connector.waits_until_s = self._clock.monotonic() + self._settings.tap_timeout_s

    def session_on(self, connector: Connector) -> Session | None:
        here = (each for each in self._store.live() if each.connector == connector.number)
        return next((each for each in here if each.on_connector), None)

    def awaiting_plug(self) -> Session | None:
        return next((each.session for each in self.places() if each.awaits_any_car), None)

    def select(self, connector: Connector) -> None:
        self._selection = _Selection(connector.number, self._clock.monotonic())

    def selected(self, cards: Collection[str], since_s: float) -> int | None:
        """The selection, if it holds for one of these cards and is no older than `since_s`."""
        chosen = self._selection
        since_s = max(since_s, self._clock.monotonic() - self._settings.tap_timeout_s)
        holds = chosen and chosen.card in (None, *cards) and chosen.at_s >= since_s
        return chosen.connector if chosen and holds else None

    def has_selection(self) -> bool:
        return bool(self._selection and self.selected([self._selection.card or ""], -math.inf))

    def keep_selection_for(self, card: str) -> None:
        if self._selection and self._selection.card is None:
            self._selection = self._selection._replace(card=card)

    def deselect(self, only: int | None = None) -> None:
        if self._selection and only in (None, self._selection.connector):
            self._selection = None

    def places(self) -> list[Place]:
        """The connectors as they are now, for deciding what a tap means."""
        now_s = self._clock.monotonic()
        return [
            Place(
                each.number,
                each.stay,
                each.car,
                each.arrived_s,
                waits=now_s < each.waits_until_s,
                session=self.session_on(each),
                last_card=each.last_card,
                in_service=each.in_service,
            )
            for each in self.all
        ]

    def status(self, connector: Connector) -> str:
        """OCPP's word for it."""
        if session := self.session_on(connector):
            words = {State.LOCKING: "Preparing", State.CHARGING: "Charging"}
            return words.get(session.state, "Finishing")
        return {Stay.EMPTY: "Available", Stay.WAITING: "Preparing"}.get(connector.stay, "Finishing")

    def stored(self, number: int) -> dict[str, Any]:
        """The connector as a restart would find it."""
        return self._store.ledger.recall(f"connector.{number}") or {}

    def _recall(self, number: int) -> Connector:
        stored = self.stored(number)
        energy_dwh, amount, seconds = stored.pop("target", (None, None, None))
        target = Target(energy_dwh, None if amount is None else Decimal(amount), seconds)
        plugged = stored.pop("plugged", False)
        connector = Connector(number, target=target, **stored)
        if (session := self.session_on(connector)) and session.usage:
            connector.stay = Stay.RESUMED
        elif connector.last_card:
            connector.stay = Stay.FINISHED if plugged else Stay.UNHEARD
        elif plugged:
            connector.stay = Stay.WAITING
        self.wait_for_card(connector)
        return connector
