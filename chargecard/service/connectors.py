"""What the pile knows of each connector, and which one a tap is meant for."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from billing.session import Session, State
from chargecard.clock import Clock
from chargecard.service.book import Book
from chargecard.service.refusals import Refusal, Refused, RequestRefused
from chargecard.settings import PileSettings

KEPT_REQUEST_IDS = 16
_STORED = ("plugged", "plug_dwh", "meter_dwh", "last_session", "last_card", "request_ids")


@dataclass(frozen=True, slots=True)
class Target:
    """Where the driver wants the session to end: at the first of these that is reached."""

    energy_dwh: int | None = None
    amount: Decimal | None = None
    seconds: int | None = None


@dataclass(slots=True)
class Connector:
    number: int
    plugged: bool = False
    plug_dwh: int = 0  # the reading that came with the plug
    meter_dwh: int = 0  # where the next session starts counting
    last_session: str | None = None  # the last that finished charging here
    last_card: str | None = None  # its card, while that car stays plugged
    request_ids: list[str] = field(default_factory=list)
    target: Target = Target()
    # Monotonic times, which do not outlive the process.
    plugged_at_s: float = 0.0
    read_at_s: float | None = None  # None while the controller is unheard since a restart
    revived: str | None = None  # the session that this process found here when it started
    deadline_s: float | None = None  # when the session's present wait runs out

    def is_repeat(self, request_id: str | None) -> bool:
        """Whether this request was seen before. It is remembered if not."""
        if request_id is None:
            return False
        if request_id in self.request_ids:
            return True
        self.request_ids = [*self.request_ids, request_id][-KEPT_REQUEST_IDS:]
        return False


class Connectors:
    """Hold the book's lock round every use."""

    def __init__(self, book: Book, clock: Clock, settings: PileSettings) -> None:
        self._book = book
        self._clock = clock
        self._settings = settings
        self._selected: tuple[int, float] | None = None
        # A session must be able to end even if its connector was taken out of the settings.
        count = max([settings.connectors, *(session.connector for session in book.live())])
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
        stored["target"] = [target.energy_dwh, amount, target.seconds]
        self._book.remember(f"connector.{connector.number}", stored)

    def session_on(self, connector: Connector) -> Session | None:
        here = (each for each in self._book.live() if each.connector == connector.number)
        return next((each for each in here if each.on_connector), None)

    def awaiting_plug(self) -> Session | None:
        """The session of a card that came first, and will go to whichever car is plugged next."""
        for session in self._book.live():
            waits = session.state is State.LOCKING and session.on_connector
            if waits and "any_connector" in session.flags and not self[session.connector].plugged:
                return session
        return None

    def select(self, connector: Connector) -> None:
        self._selected = (connector.number, self._clock.monotonic() + self._settings.tap_timeout_s)

    def selected(self) -> Connector | None:
        if self._selected and self._clock.monotonic() < self._selected[1]:
            return self[self._selected[0]]
        return None

    def deselect(self) -> None:
        self._selected = None

    def waiting(self) -> list[Connector]:
        """The connectors with a car that has not charged yet, longest waiting first."""
        cars = (each for each in self._free() if self._is_fresh(each) and not each.last_card)
        return sorted(cars, key=lambda each: each.plugged_at_s)

    def choose(self, card: str) -> Connector:
        """The connector for a new session. A doubt is refused: the wrong car must not be paid."""
        free = self._free()
        if selected := self.selected():
            if selected not in free:
                raise Refused(Refusal.CONNECTOR_BUSY, connector=selected.number)
            return self._if_usable(selected)
        if not free:
            raise Refused(Refusal.CONNECTOR_BUSY)
        own = [each for each in free if each.last_card == card and self._is_fresh(each)]
        if obvious := self.waiting() or own:
            return obvious[0]
        if unplugged := [each for each in free if not each.plugged]:
            if self.awaiting_plug():  # two such cards could end up with each other's cars
                raise Refused(Refusal.NOT_PLUGGED)
            return self._if_usable(unplugged[0])
        fresh = [each for each in free if self._is_fresh(each)]
        if len(fresh) != 1:
            raise Refused(Refusal.CHOOSE_CONNECTOR if fresh else Refusal.NOT_PLUGGED)
        return fresh[0]

    def status(self, connector: Connector) -> str:
        """OCPP's word for it."""
        session = self.session_on(connector)
        if session and session.state is not State.LOCKING:
            return "Charging" if session.state is State.CHARGING else "Finishing"
        if connector.last_card and not session:
            return "Finishing"
        return "Preparing" if session or connector.plugged else "Available"

    def _if_usable(self, connector: Connector) -> Connector:
        if not (connector.plugged or self._settings.plug_timeout_s):
            raise Refused(Refusal.NOT_PLUGGED)
        return connector

    def _free(self) -> list[Connector]:
        usable = self.all[: self._settings.connectors]
        return [each for each in usable if self.session_on(each) is None]

    def _is_fresh(self, connector: Connector) -> bool:
        waited_s = self._clock.monotonic() - connector.plugged_at_s
        return connector.plugged and waited_s < self._settings.tap_timeout_s

    def _recall(self, number: int) -> Connector:
        stored: dict[str, Any] = self._book.ledger.recall(f"connector.{number}") or {}
        energy_dwh, amount, seconds = stored.pop("target", (None, None, None))
        target = Target(energy_dwh, None if amount is None else Decimal(amount), seconds)
        return Connector(number, target=target, plugged_at_s=self._clock.monotonic(), **stored)
