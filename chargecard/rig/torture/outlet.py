"""The pile controller's side of one connector: a car, a meter and a contactor."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from billing.errors import LedgerError
from chargecard.clock import Clock
from chargecard.rig.torture.facts import Cause, Supply
from chargecard.rig.torture.meter import Meter, Reading
from chargecard.rig.torture.people import Car, Driver
from chargecard.rig.torture.witness import Witness
from chargecard.service.controller import Controller
from chargecard.service.refusals import RequestRefused

_KEPT_REQUESTS = 8
_STANDBY_DWH = 10  # what the meter counts between two cars


@dataclass(frozen=True, slots=True)
class _Request:
    action: str
    reading: Reading
    tag: str | None  # the request's ID, or its session
    supply: Supply | None


class Outlet:
    """It obeys `continue` and `limit_wh`, and sends each request, in order, until it is answered.

    A `guarded` controller names each request and session, and its old requests may turn up at any
    later time. Any other repeats a request only until the next car or session.
    """

    def __init__(
        self,
        number: int,
        meter: Meter,
        service: Callable[[], Controller],
        witness: Witness,
        clock: Clock,
        *,
        guarded: bool,
    ) -> None:
        self.number = number
        self.meter = meter
        self.car: Car | None = None
        self.last_car: Car | None = None  # the last that was plugged in, gone or not
        self.session: str | None = None  # set while the contactor is closed
        self.last_session: str | None = None  # a late reading may still add to it
        self.silent = False
        self._service = service
        self._witness = witness
        self._clock = clock
        self._guarded = guarded
        self._plug_dwh = self._jumped_dwh = 0  # the reading at the plug; the jumps before the start
        self._spiked = False
        self._limit_dwh: int | None = None
        self._serials = count(1)
        self._stopped: set[str] = set()
        self._outbox: deque[_Request] = deque()
        self._sent: deque[_Request] = deque(maxlen=_KEPT_REQUESTS)

    @property
    def is_waiting(self) -> bool:
        return bool(self._outbox)

    def plug(self, driver: Driver) -> None:
        self.car = self.last_car = Car(len(self._witness.drivers), driver, self._clock.monotonic())
        self._witness.drivers[self.car.number] = driver.number
        self.meter.run(_STANDBY_DWH, 0, 0, None)
        self._plug_dwh = self.meter.register_dwh
        self._stopped.clear()
        self._post("plug")

    def select(self) -> None:
        self._post("select")

    def report(self) -> None:
        if self.session:
            self._post("meter")

    def stop(self) -> None:
        if self.session:
            self._post("stop")

    def unplug(self) -> None:
        if self.car:
            self.car.left_s, self.car = self._clock.monotonic(), None
            self._post("unplug")

    def flow(self, dwh: int, seconds: int) -> None:
        if self.session and self.car:
            dwh, now_s = 0 if self.car.full else dwh, self._clock.monotonic()
            supply = self._witness.supplies[self.session]
            counted_dwh = self.meter.run(dwh, seconds, now_s, self._limit_dwh)
            supply.dwh += counted_dwh
            if self._spiked:  # it may be a lasting jump, so the limit has moved up with it
                supply.leeway_dwh += counted_dwh

    def boot(self, driver: Driver | None) -> None:
        """The controller is back, knows of no session, and finds this driver's car or none."""
        self.silent = False
        self._sent.clear()
        if self.session:
            self._witness.supplies[self.session].excuse_unheard(Cause.CONTROLLER_DIED)
        # With no ID, a plug with the first one's reading would be a repeat.
        as_before = self.meter.register_dwh <= self._plug_dwh and not self._guarded
        if driver is None or as_before:
            self.unplug()
        self.session = None
        if driver:
            self.plug(driver)

    def tend(self) -> None:
        """Send what waits, then open or close the contactor as the service says."""
        if self.silent or not self._deliver() or not (car := self.car):
            return
        state = self._service().connector(self.number)
        allowed = state.session if state.may_deliver else None
        if allowed and not self.session and allowed.id not in self._stopped:
            supply = self._witness.supply(allowed.id, car.number, self.meter.counted_dwh)
            supply.leeway_dwh = self.meter.step_dwh - 1  # the limit shows only at the next step
            supply.heard_ms = supply.heard_ms or [int(car.plugged_s * 1000)]
            supply.waiting = supply.waiting or [(round(self._clock.monotonic() * 1000), 0)]
            self._jumped_dwh = self.meter.jumped_dwh
            self.session, car.card, car.tapped = allowed.id, allowed.card, False
            self.last_session = allowed.id
        self._limit_dwh = limit_dwh = state.limit_dwh
        at_limit = limit_dwh is not None and self.meter.register_dwh >= limit_dwh
        if self.session and (at_limit or not allowed or allowed.id != self.session):
            self.stop()
            self._deliver()

    def repeat(self, pick: Callable[[int], int]) -> bool:
        """A copy of an answered request arrives; 0 picks the latest."""
        if self.silent or not self._sent:
            return False
        self._witness.disturb()
        request = self._sent[-1 - pick(len(self._sent))]
        shown_dwh, sound_dwh = request.reading
        if request.supply and shown_dwh - (sound_dwh or 0) != self.meter.jumped_dwh:
            request.supply.jumps_again = True
        with suppress(LedgerError):
            self._send(request)
        return True

    def _post(self, action: str) -> None:
        names_itself = action in ("plug", "unplug")
        tag = f"r{next(self._serials)}" if names_itself else self.session
        supply = self._witness.supplies[self.session] if self.session else None
        checked = action not in ("meter", "unplug") or supply is None
        reading = self.meter.read(at_rest=action != "meter", checked=checked)
        self._spiked = reading.shown_dwh > self.meter.register_dwh
        if supply:
            true_dwh = reading.sound_dwh or supply.start_dwh + supply.heard_dwh
            supply.false_dwh = reading.shown_dwh - self._jumped_dwh - true_dwh
            supply.misread |= reading.sound_dwh is None or supply.false_dwh != 0
        self._outbox.append(_Request(action, reading, tag if self._guarded else None, supply))
        if self.session and action != "meter":
            self._stopped.add(self.session)
            self.session = None

    def _deliver(self) -> bool:
        while self._outbox:
            request = self._outbox[0]
            supply, sound_dwh = request.supply, request.reading.sound_dwh
            if not self._guarded and request.action != "meter":
                self._sent.clear()
            if supply and sound_dwh is not None:
                supply.readings.append((self._clock.wall_ms(), sound_dwh))
                if supply.jumps_again:
                    supply.jumps_again = False
                    supply.excuse_unheard(Cause.OLD_READING_AFTER_JUMP)
            elif supply and request.action == "unplug":
                supply.excuse_unheard(Cause.LAST_READING_WRONG)
            try:
                self._send(request)
            except LedgerError:
                return False
            self._outbox.popleft()
            if sound_dwh is not None and request.action != "select":
                self._sent.append(request)
        return True

    def _send(self, request: _Request) -> None:
        service, number, (meter_dwh, sound_dwh) = self._service(), self.number, request.reading
        if request.supply:
            request.supply.heard_ms.append(round(self._clock.monotonic() * 1000))
        with suppress(RequestRefused):
            match request.action:
                case "plug":
                    service.plug(number, meter_dwh, request_id=request.tag)
                case "select":
                    service.select(number)
                case "meter":
                    service.meter(number, meter_dwh, request.tag)
                case "stop":
                    service.stop(number, meter_dwh, "Local", request.tag)
                case _:
                    service.unplug(number, meter_dwh, request.tag)
        # An old reading that comes last may be the true one, for all that the service can tell.
        if request.supply and sound_dwh is not None:
            dwh, at_ms = sound_dwh - request.supply.start_dwh, request.supply.heard_ms[-1]
            request.supply.hear(dwh, at_ms, final=request.action != "meter")
