"""A serial line inside the process, under a simulated clock."""

from chargecard.sim.cable import Cable
from chargecard.sim.clock import SimClock
from chargecard.sim.contract import Device
from dcp_protocol.errors import PortError

BITS_PER_BYTE = 10  # with the start and stop bits


def garble(data: bytes) -> bytes:
    """Roughly what a UART makes of bytes sent at another rate."""
    return bytes(0xF8 if byte & 1 else 0x80 for byte in data[::2])


class SimPort:
    """A `Port` on any `Device`. Waiting costs no real time: the clock jumps to the next event."""

    def __init__(self, device: Device, clock: SimClock, baud: int) -> None:
        self._cable = device if isinstance(device, Cable) else Cable(device)
        self._clock = clock
        self._baud = self._cable.habits.line_baud or baud
        self._closed = False
        self._unread = b""
        # What the reader sent while nobody had the port open is lost.
        self._catch_up()
        self._unplugs = self._cable.unplugs
        if not self._cable.plugged:
            raise PortError("the simulated reader is unplugged")

    def write(self, data: bytes) -> None:
        self._check()
        self._clock.sleep(len(data) * BITS_PER_BYTE / self._baud)
        self._unread += self._catch_up()
        self._check()
        self._cable.carry(data, self._baud, self._clock.monotonic())

    def read(self, timeout_s: float) -> bytes:
        clock, cable = self._clock, self._cable
        self._check()
        data, self._unread = self._unread, b""
        if data:
            return data
        deadline = clock.monotonic() + timeout_s
        while True:
            now = clock.monotonic()
            echo, data = cable.echoed(now), self._collect(now)
            if echo or data:
                clock.sleep(len(data) * BITS_PER_BYTE / self._baud)
                return echo + data
            self._check()
            if clock.monotonic() >= deadline:
                return b""
            until = deadline
            for due in (cable.next_due(), clock.next_due()):
                if due is not None and due < until:
                    until = due
            clock.advance_to(until)

    def set_baud(self, baud: int) -> None:
        self._check()
        self._baud = self._cable.habits.line_baud or baud

    def close(self) -> None:
        self._closed = True

    def _collect(self, now: float) -> bytes:
        # Read first: a reader changes its rate as its answer leaves.
        baud = self._cable.baud
        data = self._cable.transmit(now)
        return data if baud == self._baud else garble(data)

    def _catch_up(self) -> bytes:
        """Let the reader do what fell due while the host was not reading."""
        data, now = b"", self._clock.monotonic()
        while (due := self._cable.next_due()) is not None and due <= now:
            data += self._cable.echoed(due) + self._collect(due)
        return data

    def _check(self) -> None:
        if self._closed:
            raise PortError("the simulated port is closed")
        if self._unplugs != self._cable.unplugs:
            raise PortError("the simulated reader was unplugged")
