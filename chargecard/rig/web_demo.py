"""The real service and its page on an emulated reader, with a driver and a controller built in."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from fastapi import APIRouter

from billing.session import State
from chargecard.api.app import create_app
from chargecard.api.server import Server, listen
from chargecard.errors import Failure
from chargecard.rig.demo import ZONE
from chargecard.rig.simulated import SimulatedPile
from chargecard.service.refusals import RequestRefused
from chargecard.sim.bay import VirtualCard
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.clock import SimClock

_BANDS = """\
timezone = "Asia/Shanghai"
bands.valley = { electricity = "0.31000", service = "0.40000" }
bands.flat = { electricity = "0.68000", service = "0.60000" }
bands.peak = { electricity = "1.02500", service = "0.80000" }
"""
# The band changes every half hour, so that any charge soon crosses into another.
_PERIODS = "".join(
    f'[[periods]]\nfrom = "{half // 2:02}:{half % 2 * 30:02}"\nband = "{band}"\n'
    for half, band in enumerate(("valley", "flat", "peak") * 16)
)
_START = datetime(2026, 3, 1, 21, 55, tzinfo=ZONE)
_CARDS: dict[str, dict[str, Any]] = {
    "purse": {"balance": 100_000},
    "purse-b": {},
    "m1-value": {},
    "purse-low": {},
    "purse-empty": {},
    "purse-expired": {},
    "purse-locked": {},
    "purse-forged": {},
}
_CONNECTORS = 2
_METER_DWH = 12_345_678
_TICK_S = 0.25
_TICK_SKIP_S, _TICK_DWH = 15, 1750  # about a minute each second, at 42 kW
# Counted in ticks, each of which follows a poll, so that a slow machine cannot miss a tap.
_HOLD_TICKS, _AWAY_TICKS = 5, 4
_MAX_WAITING_TAPS = 3


class _PacedClock(SimClock):
    """Keeps pace with real time, apart from what it is told to skip."""

    def __init__(self) -> None:
        super().__init__(int(_START.timestamp()) * 1000)
        self._origin_s = time.monotonic()

    def advance_to(self, at_s: float) -> None:
        time.sleep(max(0, self._origin_s + at_s - time.monotonic()))
        super().advance_to(at_s)

    def skip(self, seconds: float) -> None:
        self._origin_s -= seconds
        super().advance_to(time.monotonic() - self._origin_s)


class _Forecourt:
    """All that surrounds the pile: the cards, the hand that holds them, and the controller.

    The emulator and its clock belong to the reader's thread, so `_tick` runs there, as a job.
    """

    def __init__(self, rig: SimulatedPile, clock: _PacedClock) -> None:
        self._rig = rig
        self._clock = clock
        self._cards = {kind: make_card(kind, **state) for kind, state in _CARDS.items()}
        self._taps: deque[VirtualCard] = deque()
        self._tap_ticks_left = 0
        self._meters_dwh = dict.fromkeys(range(1, _CONNECTORS + 1), _METER_DWH)
        self._lock = threading.Lock()  # keeps a reading from passing an unplug

    def tap(self, kind: str) -> None:
        if kind not in self._cards:
            message = f"there is no such card; use one of {', '.join(self._cards)}"
            raise RequestRefused("no_such_card", message, not_found=True)
        if len(self._taps) >= _MAX_WAITING_TAPS:
            raise RequestRefused("reader_busy", "other cards wait for the reader; try again")
        self._taps.append(self._cards[kind])

    def set_plugged(self, number: int, plugged: bool) -> None:
        controller = self._rig.controller
        with self._lock:
            if controller.connector(number).plugged != plugged:
                act = controller.plug if plugged else controller.unplug
                act(number, self._meters_dwh[number])

    def run(self, stopping: threading.Event) -> None:
        job = None
        while not stopping.wait(_TICK_S):
            if job is None or job.done():
                if job:
                    job.result()
                with suppress(RequestRefused):  # the doctor's checks fill the queue
                    job = self._rig.pile.submit(lambda _: self._tick())

    def _tick(self) -> None:
        self._move_card()
        with self._lock:
            states = self._rig.controller.connectors()
            fast = any(state.may_deliver for state in states) and not self._tap_ticks_left
            self._clock.skip(_TICK_SKIP_S if fast else 0)
            for state in states:
                number = state.number
                if state.session and state.session.state is State.STOPPING:
                    self._rig.controller.stop(number, self._meters_dwh[number], "Local")
                elif state.may_deliver and fast:
                    reading_dwh = self._meters_dwh[number] + _TICK_DWH
                    self._meters_dwh[number] = min(reading_dwh, state.limit_dwh or reading_dwh)
                    self._rig.controller.meter(number, self._meters_dwh[number])

    def _move_card(self) -> None:
        if self._tap_ticks_left:
            self._tap_ticks_left -= 1
            if self._tap_ticks_left == _AWAY_TICKS:
                self._rig.bay.remove()
        elif self._taps:
            controller = self._rig.controller
            if all(each.plugged and not each.session for each in controller.connectors()):
                controller.select(1)  # as the first driver would, on the pile's screen
            self._rig.bay.present(self._taps.popleft())
            self._tap_ticks_left = _HOLD_TICKS + _AWAY_TICKS


def _routes(forecourt: _Forecourt) -> APIRouter:
    router = APIRouter(prefix="/demo", include_in_schema=False)

    @router.get("/cards")
    def cards() -> list[str]:
        return list(_CARDS)

    @router.post("/tap/{kind}", status_code=204)
    def tap(kind: str) -> None:
        forecourt.tap(kind)

    @router.post("/plug/{n}", status_code=204)
    def plug(n: int) -> None:
        forecourt.set_plugged(n, True)

    @router.post("/unplug/{n}", status_code=204)
    def unplug(n: int) -> None:
        forecourt.set_plugged(n, False)

    return router


def serve_demo(folder: Path, driver: str, http_port: int, announce: Callable[[str], None]) -> None:
    """Run until SIGTERM or SIGINT. `announce` gets the page's URL, with a token for this run."""
    clock, token, stopping = _PacedClock(), secrets.token_urlsafe(24), threading.Event()
    bench = Bench(driver, sams={slot: make_sam(slot) for slot in (1, 2)}, clock=clock)
    settings: dict[str, dict[str, Any]] = {
        # The waits are long because the clock races while the other connector charges.
        "pile": {
            "id": "DEMO",
            "connectors": _CONNECTORS,
            "pairing": "strict",
            "tap_timeout_s": 86_400,
            "plug_timeout_s": 600,
        },
        "reader": {"removal_ms": 300},
        "api": {"listen": f"127.0.0.1:{http_port}"},
    }
    with ExitStack() as stack:
        rig = SimulatedPile(folder, settings=settings, tariff=_BANDS + _PERIODS, bench=bench)
        stack.enter_context(rig)
        rig.host.listeners.remove(rig.events.extend)  # it would grow without end
        try:
            listener = stack.enter_context(listen(rig.settings.api))
        except Failure as error:
            raise Failure(str(error).replace("api.listen", "--http-port")) from None
        forecourt = _Forecourt(rig, clock)
        server = Server(rig.host, create_app(rig.host, token, demo=_routes(forecourt)))
        ticker = threading.Thread(target=forecourt.run, args=[stopping], name="forecourt")
        ticker.start()
        stack.callback(ticker.join)
        stack.callback(stopping.set)
        # From here on a signal is a clean stop, even before the server has begun to run.
        stack.enter_context(server.capture_signals())
        announce(f"http://127.0.0.1:{listener.getsockname()[1]}/#token={token}")
        server.serve_until_stopped(listener)
