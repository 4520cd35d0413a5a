"""The emulated SAM8 as its serial line shows it: frames, handshakes, resends and searches."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from chargecard.errors import UsageError
from chargecard.readers.sam8 import commands as c
from chargecard.readers.sam8 import frames
from chargecard.readers.sam8 import values as v
from chargecard.readers.sam8.frames import Basic, Compact, Control, Damaged, Frame, FrameError
from chargecard.sim.bay import Bay
from chargecard.sim.contract import Device, Silent
from chargecard.sim.device import Intent, SerialDevice
from chargecard.sim.options import read_options
from chargecard.sim.sam8.firmware import Firmware, failure, success
from chargecard.sim.sam8.memory import Failed
from chargecard.sim.sam8.options import Options
from chargecard.sim.sam8.storage import Storage, storage_intent
from dcp_protocol.errors import ProtocolError

# The manual gives none of these times.
_GAP_S = 0.1
_BUSY_EVERY_S = 0.5
_ENQ_PATIENCE_S = 0.5
_ENQ_TRIES = 3

_DELAYED_S = 0.25
_MAX_OFFERS = 16
_ENDS_A_SEARCH = (c.SEARCH, c.RF_OFF, c.HALT, c.RESET)


def create(bay: Bay, options: Mapping[str, object]) -> Device:
    chosen = read_options(Options, options)
    if chosen.antenna > chosen.channels:
        raise UsageError("option antenna: there is one channel; set channels=2 as well")
    return Sam8Device(bay, chosen)


@dataclass(slots=True)
class _Job:
    """A command that is being run. `enquired` says that the host announced it with ENQ."""

    frame: Frame
    command: c.Command
    values: dict[str, Any]
    enquired: bool


@dataclass(slots=True)
class _Offer:
    """A frame that waits for the host to answer ENQ with ACK."""

    wire: bytes
    is_report: bool
    asked: int = 0
    due: float = 0


class Sam8Device(SerialDevice):
    def __init__(self, bay: Bay, options: Options) -> None:
        super().__init__(bay, v.DEFAULT_BAUD, _GAP_S)
        self._options = options
        self._firmware = Firmware(bay, options)
        self._field = self._firmware.field
        self._storage = Storage(self._field)
        self._offers: deque[_Offer] = deque(maxlen=_MAX_OFFERS)
        self._forget()

    def _forget(self) -> None:
        self.nak = Control.NAK.value
        self._enquired = False
        self._waiting = False  # a single command is looking for a card
        self._search: _Job | None = None
        self._last: tuple[Frame, bytes] | None = None  # a compact command, and its reply's data
        self._offers.clear()

    def restart(self) -> None:
        super().restart()
        self._firmware.restart()
        self._forget()

    def intent(self, frame: bytes) -> Intent | None:
        try:
            packet = frames.decode(frame)
            if not isinstance(packet, Frame):
                return None
            command = c.BY_CODE[packet.code]
            values = command.request.unpack(packet.data)
        except (FrameError, KeyError, ProtocolError):
            return None
        return {
            c.SEARCH: Intent("card", "activate"),
            c.SAM_RESET: Intent("sam", "power_on"),
            c.CPU_APDU: Intent("card", "apdu", values.get("apdu", b"")),
            c.SAM_APDU: Intent("sam", "apdu", values.get("apdu", b"")),
        }.get(command) or storage_intent(command, values)

    def take_frames(self, now: float) -> None:
        refused = False
        for packet, raw in frames.split(self.buffer):
            if isinstance(packet, Frame):
                self.buffer.clear()  # one command at a time
                self._take(packet, now)
            elif isinstance(packet, Damaged):
                self.complain("bad_frame", packet.problem)
                if packet.framed and raw[0] == frames.DLE and not refused:
                    refused = True
                    self.send(Control.NAK.value, now)
            else:
                self._take_control(packet, now)

    def transmit(self, now: float) -> bytes:
        self._sleep_if_due(now)
        due = super().transmit(now)
        while self._offers and self._offers[0].due <= now:
            offer = self._offers[0]
            if offer.asked == _ENQ_TRIES:
                self._offers.popleft()
            else:
                offer.asked, offer.due = offer.asked + 1, now + _ENQ_PATIENCE_S
                due += Control.ENQ.value
        return due

    def next_due(self) -> float | None:
        times = (super().next_due(), self._offers[0].due if self._offers else None)
        return min((at for at in (*times, self._field.off_at) if at is not None), default=None)

    def _sleep_if_due(self, now: float) -> None:
        if self._field.off_at is not None and now >= self._field.off_at:
            self._field.off(self._field.antenna)

    def _take_control(self, control: Control, now: float) -> None:
        if control is Control.ENQ:
            self._enquired = not (self.busy or self._waiting or self._blocked)
            self.send((Control.ACK if self._enquired else Control.BUSY).value, now)
        elif self._offers and self._offers[0].asked:
            if control is Control.ACK:
                self.send(self._offers.popleft().wire, now)
            elif control is Control.NAK:
                self._end_search()
                self._offers.clear()

    @property
    def _blocked(self) -> bool:
        return self._search is not None and self._search.values["mode"].blocking

    def _take(self, frame: Frame, now: float) -> None:
        basic = isinstance(frame.framing, Basic)
        self.nak = Control.NAK.value if basic else b""
        enquired, self._enquired = self._enquired and basic, False
        job = _parse(frame, enquired)
        if job is None:
            self.complain("bad_frame", f"command {frame.code:02X} or its data is not allowed")
            control = Control.NAK
        elif self._waiting or self._search_refuses(job.command):
            control = Control.BUSY
        else:
            control = Control.ACK
        if basic:
            self.send(control.value, now)
        if job is None or control is Control.BUSY:
            return
        if (repeated := self._repeated(frame)) is not None:
            self.send(frames.encode(frame.reply(repeated)), now)
            return
        self._last = None
        if job.command in _ENDS_A_SEARCH:
            self._end_search()
            self._offers.clear()
        self._offers = deque((offer for offer in self._offers if offer.is_report), _MAX_OFFERS)
        self._sleep_if_due(now)
        self._start(job, now)

    def _search_refuses(self, command: c.Command) -> bool:
        if self._search is None or command in _ENDS_A_SEARCH:
            return False
        return self._blocked or command.uses_field

    def _repeated(self, frame: Frame) -> bytes | None:
        if not isinstance(frame.framing, Compact) or self._last is None:
            return None
        last, reply = self._last
        same = (frame.code, frame.data) == (last.code, last.data)
        return reply if same and (frame.framing.resend or self._options.repeats_index_0) else None

    def _start(self, job: _Job, now: float) -> None:
        if job.command is c.SEARCH:
            job.values["searches"] = 1
            if job.values["times"] > 1:
                self._search = job
        if job.command is c.RESET:
            self._firmware.restart()
            self.bay.restart()
            self._answer(job, success(c.RESET, {}), now)
            self._last = None
        elif job.command.wait_s:
            self._look(job, now)
        else:
            self._answer(job, self._run(job, now), now)

    def _run(self, job: _Job, now: float) -> bytes:
        self._field.now = now
        command, values = job.command, job.values
        try:
            if command is c.SEARCH:
                reply = self._field.select(values["channel"])
            else:
                owner = self._storage if hasattr(Storage, command.name) else self._firmware
                reply = getattr(owner, command.name)(**values)
        except Failed as failed:
            return self._failure(job, failed.result)
        except Silent:
            return self._failure(job, v.Result.READ_FAILED)
        return success(command, values | (reply or {}))

    def _failure(self, job: _Job, result: int) -> bytes:
        return failure(job.command, job.values, result, short=self._options.short_failures)

    def _look(self, job: _Job, now: float) -> None:
        """Run a command that waits for a card."""
        no_card = self._failure(job, v.Result.NO_CARD)

        def attempt(at: float) -> bool:
            self._waiting = False  # and stays so if a hook raises
            data = self._run(job, at)
            if data != no_card:
                self._looked(job, data, at)
                return True
            self._waiting = job is not self._search
            return False

        timeout_s = v.SEARCH_S if job.command is c.SEARCH else _DELAYED_S
        self.wait_for_card(attempt, now, timeout_s, partial(self._looked, job, no_card))

    def _looked(self, job: _Job, data: bytes, now: float) -> None:
        self._waiting = False
        values, missed = job.values, data == self._failure(job, v.Result.NO_CARD)
        # The manual has the field go off after a miss only between the tries of a long search.
        if missed and job is self._search:
            self._field.off(values["channel"])
        if job is not self._search:
            self._answer(job, data, now)
            return
        if not (missed and values["mode"].only_found):
            self._offers.append(_Offer(frames.encode(job.frame.reply(data)), True, due=now))
        if missed and values["searches"] < values["times"]:
            values["searches"] += 1
            self._after(now, values["interval_10ms"] / 100, partial(self._look, job))
        else:
            self._search = None

    def _after(self, now: float, delay_s: float, action: Callable[[float], None]) -> None:
        self.wait_for_card(lambda at: False, now, delay_s, action)

    def _end_search(self) -> None:
        if self._search:
            self._search = None
            self.cancel_wait()

    def _answer(self, job: _Job, data: bytes, now: float) -> None:
        if len(data) > frames.max_data(job.frame.framing):
            data = self._failure(job, v.Result.READ_FAILED)
        wire = frames.encode(job.frame.reply(data))
        ready = now + self._options.command_ms / 1000 + self.bay.take_time()
        if isinstance(job.frame.framing, Compact):
            self._last = job.frame, data
        else:
            while (now := now + _BUSY_EVERY_S) < ready:
                self.send(Control.BUSY.value, now)
        # A new rate takes effect once the reply has left, so that reply cannot wait for an ACK.
        if job.enquired and self._firmware.baud == self.baud:
            self._offers.append(_Offer(wire, False, due=ready))
        else:
            self.send(wire, ready, then_baud=self._firmware.baud)


def _parse(frame: Frame, enquired: bool) -> _Job | None:
    command = c.BY_CODE.get(frame.code)
    if command is None:
        return None
    try:
        values = command.request.unpack(frame.data)
    except ProtocolError:
        return None
    if isinstance(frame.framing, Compact) and values.get("times", 1) > 1:
        return None
    return _Job(frame, command, values, enquired)
