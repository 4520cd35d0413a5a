"""The pile controller's side of one connector: a car, a true meter and a contactor."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from billing.errors import LedgerError
from chargecard.clock import Clock
from chargecard.rig.torture.witness import Supply, Witness
from chargecard.service.controller import Controller
from chargecard.service.refusals import RequestRefused

_KEPT_REQUESTS = 8
_STANDBY_DWH = 10  # what the meter counts between two cars


@dataclass(frozen=True, slots=True)
class _Request:
    action: str
    meter_dwh: int
    tag: str | None  # the request's ID, or its session
    supply: Supply | None


class Outlet:
    """It sends its requests in order, each until it is answered.

    A `guarded` controller names each request and session, and its old requests may turn up at any
    later time. Any other repeats a request only until the next car or session.
    """

    def __init__(
        self,
        number: int,
        service: Callable[[], Controller],
        witness: Witness,
        clock: Clock,
        *,
        guarded: bool,
    ) -> None:
        self.number = number
        self.car = 0  # 0 for none
        self.session: str | None = None  # set while the contactor is closed
        self.silent = False
        self._service = service
        self._witness = witness
        self._clock = clock
        self._guarded = guarded
        self._meter_dwh = number * 12_345_678
        self._limit_dwh: int | None = None
        self._serials = count(1)
        self._stopped: set[str] = set()
        self._outbox: deque[_Request] = deque()
        self._sent: deque[_Request] = deque(maxlen=_KEPT_REQUESTS)

    @property
    def is_waiting(self) -> bool:
        return bool(self._outbox)

    def plug(self) -> None:
        self.car = next(self._serials)
        self._meter_dwh += _STANDBY_DWH
        self._stopped.clear()
        self._post("plug")

    def report(self) -> None:
        if self.session:
            self._post("meter")

    def stop(self) -> None:
        if self.session:
            self._post("stop")

    def unplug(self) -> None:
        self.car = 0
        self._post("unplug")

    def flow(self, dwh: int) -> None:
        if self.session:
            if self._limit_dwh is not None:
                dwh = max(min(dwh, self._limit_dwh - self._meter_dwh), 0)
            self._meter_dwh += dwh
            self._witness.supplies[self.session].dwh += dwh

    def tend(self) -> None:
        """Send what waits, then open or close the contactor as the service says."""
        if self.silent or not self._deliver() or not self.car:
            return
        state = self._service().connector(self.number)
        allowed = state.session.id if state.session and state.may_deliver else None
        if self.session and allowed != self.session:
            self.stop()
            self._deliver()
        elif allowed and allowed not in self._stopped:
            if not self.session:
                self._witness.supply(allowed, self.car, self._meter_dwh)
            self.session, self._limit_dwh = allowed, state.limit_dwh

    def repeat(self, pick: Callable[[int], int]) -> bool:
        """A copy of an answered request arrives; 0 picks the latest."""
        if self.silent or not self._sent:
            return False
        self._witness.disturb()
        with suppress(LedgerError):
            self._send(self._sent[-1 - pick(len(self._sent))])
        return True

    def _post(self, action: str) -> None:
        names_itself = action in ("plug", "unplug")
        tag = f"r{next(self._serials)}" if names_itself else self.session
        supply = self._witness.supplies[self.session] if self.session else None
        self._outbox.append(
            _Request(action, self._meter_dwh, tag if self._guarded else None, supply)
        )
        if self.session and action != "meter":
            self._stopped.add(self.session)
            self.session = None

    def _deliver(self) -> bool:
        while self._outbox:
            request = self._outbox[0]
            if not self._guarded and request.action != "meter":
                self._sent.clear()
            if request.supply:
                request.supply.readings.append((self._clock.wall_ms(), request.meter_dwh))
            try:
                self._send(request)
            except LedgerError:
                return False
            self._sent.append(self._outbox.popleft())
        return True

    def _send(self, request: _Request) -> None:
        service, number, meter_dwh = self._service(), self.number, request.meter_dwh
        with suppress(RequestRefused):
            match request.action:
                case "plug":
                    service.plug(number, meter_dwh, request_id=request.tag)
                case "meter":
                    service.meter(number, meter_dwh, request.tag)
                case "stop":
                    service.stop(number, meter_dwh, "Local", request.tag)
                case _:
                    service.unplug(number, meter_dwh, request.tag)
