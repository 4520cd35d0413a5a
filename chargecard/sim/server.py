"""Runs an emulated reader in a thread, in real time, on a real endpoint."""

import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from chargecard.errors import Failure
from chargecard.sim.bay import Bay
from chargecard.sim.cable import Cable
from chargecard.sim.contract import Device
from chargecard.sim.endpoints import Endpoint
from chargecard.sim.line import BITS_PER_BYTE, garble

_MAX_UNSENT = 70_000
# Paced bytes leave in bursts about this far apart, as from a USB adapter.
_BURST_S = 0.001


class Server:
    """A context manager. Other threads hold `bay.lock` to touch the reader, then `bay.notify()`.

    With `pace`, an exchange takes as long as its bytes would at the baud rate. If the thread
    fails it calls `on_error`, and leaving the context raises `Failure`.
    """

    def __init__(
        self,
        device: Device,
        endpoint: Endpoint,
        bay: Bay | None = None,
        *,
        pace: bool = False,
        on_error: Callable[[], None] = lambda: None,
    ) -> None:
        self.port = endpoint.name
        self.error: Exception | None = None  # why the thread ended, if it was not asked to
        self._cable = device if isinstance(device, Cable) else Cable(device)
        self._endpoint = endpoint
        self._bay = bay or Bay()
        self._pace = pace
        self._on_error = on_error
        self._thread = threading.Thread(target=self._run, name="emulated reader", daemon=True)
        self._stopping = False
        self._plugged = False
        self._unplugs = self._cable.unplugs
        self._origin = time.monotonic()
        self._now = 0.0
        self._unsent = bytearray()
        self._byte_s = 0.0
        self._wire_free_at = 0.0

    def __enter__(self) -> Self:
        try:
            self._follow_plug()
        except BaseException:
            self._endpoint.close()
            raise
        self._woken, self._waker = os.pipe()
        os.set_blocking(self._waker, False)
        self._bay.on_change.append(self._wake)
        self._thread.start()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._stopping = True
        self._wake()
        self._thread.join()
        with self._bay.lock:
            self._bay.on_change.remove(self._wake)
        self._endpoint.close()
        os.close(self._woken)
        os.close(self._waker)
        if self.error and kind is None:
            raise Failure(f"{self.port}: the emulator stopped ({self.error})") from self.error

    def _wake(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._waker, b"!")

    def _run(self) -> None:
        try:
            while not self._stopping:
                with self._bay.lock:
                    self._step()
                    timeout_s = self._timeout_s()
                watched = [self._woken, *self._endpoint.descriptors()]
                if self._woken in select.select(watched, [], [], timeout_s)[0]:
                    os.read(self._woken, 4096)
        except Exception as error:
            self.error = error
            self._on_error()

    def _step(self) -> None:
        cable, endpoint = self._cable, self._endpoint
        self._follow_plug()
        # An empty read proves silence only up to its start, and bytes may have come as late as
        # its end.
        before_read = time.monotonic()
        data = endpoint.read()
        now = (time.monotonic() if data else before_read) - self._origin
        if data and (due := cable.next_due()) is not None and due < now:
            # This thread was held up, and the bytes may have come in good time. Stop the
            # reader's clock short of its deadline rather than blame the host for a gap.
            held = max(self._now, due - 2e-6)
            self._origin += now - held
            now = held
        self._now = now
        baud = cable.baud
        host_baud = self._host_baud(baud)
        if data:
            self._wire_free_at = max(self._wire_free_at, now) + len(data) * BITS_PER_BYTE / baud
            cable.carry(data, host_baud, now)
            baud = cable.baud
        if echo := cable.echoed(now):
            endpoint.write(echo)
        reply = cable.transmit(now)
        self._follow_plug()
        self._send(reply if self._host_baud(baud) == baud else garble(reply), baud, now)
        # A real port must follow a change of rate before the host's next byte.
        if cable.baud != baud:
            self._host_baud(cable.baud)

    def _host_baud(self, reader_baud: int) -> int:
        return self._cable.habits.line_baud or self._endpoint.host_baud(reader_baud)

    def _send(self, reply: bytes, baud: int, now: float) -> None:
        if not self._pace:
            if reply:
                self._endpoint.write(reply)
            return
        if reply and not self._unsent:
            self._byte_s = BITS_PER_BYTE / baud
            self._wire_free_at = max(self._wire_free_at, now)
        self._unsent += reply[: _MAX_UNSENT - len(self._unsent)]
        if self._unsent:
            count = min(len(self._unsent), int((now - self._wire_free_at) / self._byte_s))
            if count > 0:
                self._endpoint.write(bytes(self._unsent[:count]))
                del self._unsent[:count]
                self._wire_free_at += count * self._byte_s

    def _timeout_s(self) -> float | None:
        due = self._cable.next_due()
        if self._unsent:
            burst_s = min(len(self._unsent) * self._byte_s, max(_BURST_S, self._byte_s))
            burst_at = self._wire_free_at + burst_s
            due = burst_at if due is None else min(due, burst_at)
        return None if due is None else max(0.0, due - (time.monotonic() - self._origin))

    def _follow_plug(self) -> None:
        cable = self._cable
        if self._plugged and self._unplugs != cable.unplugs:
            self._endpoint.unplug()
            self._unsent.clear()
            self._plugged = False
        self._unplugs = cable.unplugs
        if cable.plugged and not self._plugged:
            self._endpoint.plug(cable.baud)
            self._plugged = True
