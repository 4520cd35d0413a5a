"""A PC/SC service inside the process, over emulated slots."""

import threading
from collections.abc import Callable, Mapping

from chargecard.clock import Clock
from chargecard.readers.pcsc.backend import Cause, PcscError
from chargecard.sim.bay import NotActive
from chargecard.sim.clock import SimClock
from chargecard.sim.contract import Silent
from chargecard.sim.pcsc.slot import SamSlot, Slot

_POLL_S = 0.01


class SimConnection:
    def __init__(self, slot: Slot, lock: threading.RLock, wait: Callable[[], None]) -> None:
        self._wait = wait
        self._slot = slot
        self._lock = lock
        self._occupant = slot.occupant
        self.t0 = isinstance(slot, SamSlot) and slot.t0

    def reset(self) -> bytes:
        return self._on_same_card(self._slot.power_on, Cause.NO_CARD)

    def transmit(self, apdu: bytes) -> bytes:
        try:
            return self._on_same_card(lambda: self._slot.transmit(apdu), Cause.LOST)
        finally:
            self._wait()

    def close(self, *, power_off: bool = False) -> None:
        with self._lock:
            if power_off and self._slot.occupant == self._occupant:
                self._slot.power_off()

    def _on_same_card(self, action: Callable[[], bytes], silence: Cause) -> bytes:
        with self._lock:
            if self._slot.occupant != self._occupant:
                raise PcscError(Cause.NO_CARD, "the card was removed")
            try:
                return action()
            except Silent as error:
                cause = Cause.NO_CARD if isinstance(error, NotActive) else silence
                raise PcscError(cause, str(error)) from error


class SimBackend:
    """Like a simulated serial line it is not exclusive, so a crashed host never holds it."""

    def __init__(
        self,
        slots: Mapping[str, Slot],
        clock: Clock,
        lock: threading.RLock,
        take_time: Callable[[], float] = float,
    ) -> None:
        self._take_time = take_time
        self._slots = slots
        self._clock = clock
        self._lock = lock

    def readers(self) -> list[str]:
        return list(self._slots)

    def wait_for_card(self, reader: str, wait_ms: int) -> bool:
        slot, clock = self._slots[reader], self._clock
        deadline = clock.monotonic() + wait_ms / 1000
        while slot.occupant is None and clock.monotonic() < deadline:
            if isinstance(clock, SimClock):
                due = clock.next_due()
                clock.advance_to(deadline if due is None else min(due, deadline))
            else:
                clock.sleep(_POLL_S)
        return slot.occupant is not None

    def stayed_powered(self, reader: str) -> bool:
        return self._slots[reader].powered

    def connect(self, reader: str) -> SimConnection:
        with self._lock:
            if self._slots[reader].occupant is None:
                raise PcscError(Cause.NO_CARD, "there is no card")
            return SimConnection(self._slots[reader], self._lock, self._wait_for_answer)

    def _wait_for_answer(self) -> None:
        if worked_s := self._take_time():
            self._clock.sleep(worked_s)

    def close(self) -> None:
        """Nothing is held."""
