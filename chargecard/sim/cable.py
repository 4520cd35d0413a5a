"""The wire between a host and an emulated reader, where line faults happen."""

import math
from collections import deque
from typing import Protocol

from chargecard.sim.contract import Device
from chargecard.sim.device import Complaint, Intent, SerialDevice
from chargecard.sim.faults import Fault, FaultKind, Faults
from chargecard.sim.options import Habits

# It holds each family's start byte, and a DCP NAK that is not alone.
_NOISE = bytes.fromhex("00 FF 15 02 7E 10 B2 F8")
_DEFAULT_DELAY_MS = {
    FaultKind.COMMAND_SPLIT: 16,
    FaultKind.REPLY_SPLIT: 16,
    FaultKind.COMMAND_LATE: 1500,
    FaultKind.REPLY_LATE: 1500,
    FaultKind.UNPLUG_BEFORE: 2000,
    FaultKind.UNPLUG_AFTER: 2000,
}
_BEFORE_THE_READER = frozenset(
    {kind for kind in FaultKind if kind.startswith("command_")}
    | {FaultKind.NAK, FaultKind.IGNORED, FaultKind.RESTART_BEFORE, FaultKind.UNPLUG_BEFORE}
)
# An ACK or the like, which some families send before the answer itself.
_HANDSHAKE_BYTES = 2
_MAX_QUEUED = 1000


class Watcher(Protocol):
    """Sees the line as the host does."""

    def host_sent(self, frame: bytes, intent: Intent | None) -> None: ...

    def host_got(self, data: bytes, *, intact: bool) -> None: ...

    def complain(self, kind: Complaint, detail: str) -> None:
        """The reader rejected something that no fault had touched."""


class Cable:
    """A `Device` that wraps another. Bytes keep their order, so a late frame holds up the next."""

    def __init__(self, device: Device, faults: Faults | None = None) -> None:
        self.device = device
        self.watcher: Watcher | None = None
        self.unplugs = 0  # a port opened before the latest one is dead
        self._faults = faults
        self._serial = device if isinstance(device, SerialDevice) else None
        self.habits = self._serial.bay.habits if self._serial else Habits()
        self._echoes: deque[tuple[float, bytes]] = deque(maxlen=_MAX_QUEUED)
        self._unplugged_until: float | None = None
        self._to_reader: deque[tuple[float, bytes]] = deque(maxlen=_MAX_QUEUED)
        self._to_host: deque[tuple[float, bytes]] = deque(maxlen=_MAX_QUEUED)
        self._reply_fault: Fault | None = None
        self._command_touched = self._reply_touched = False
        if self._serial:
            self._serial.complain = self._complain

    @property
    def baud(self) -> int:
        return self.device.baud

    @property
    def nak(self) -> bytes:
        return self._serial.nak if self._serial else b""

    @property
    def plugged(self) -> bool:
        return self._unplugged_until is None

    def unplug(self, until: float = math.inf) -> None:
        """Pull the adapter. The reader draws its power from it, so it restarts."""
        self._unplugged_until = until
        self.unplugs += 1
        self._echoes.clear()
        self.restart()

    def plug(self) -> None:
        self._unplugged_until = None

    def restart(self) -> None:
        self._to_reader.clear()
        self._to_host.clear()
        self._reply_fault = None
        self.device.restart()

    def carry(self, data: bytes, baud: int, now: float) -> None:
        """Take bytes that the host has sent at `baud`."""
        if self.habits.echo and self.plugged:
            self._echoes.append((now + self.habits.adapter_ms / 1000, data))
        if baud == self.baud:
            self.receive(data, now)
        else:
            self.receive_at_wrong_baud(data, baud, now)

    def echoed(self, now: float) -> bytes:
        """What the adapter gives back by `now`. It is sound at any rate, and takes no time."""
        echo = b""
        while self._echoes and self._echoes[0][0] <= now:
            echo += self._echoes.popleft()[1]
        return echo

    def receive_at_wrong_baud(self, data: bytes, baud: int, now: float) -> None:
        if self._serial and self.plugged:
            self._serial.receive_at_wrong_baud(data, baud, now)

    def receive(self, data: bytes, now: float) -> None:
        if not self.plugged or not data:
            return
        begun = b""
        if self._serial and self._serial.buffer and not self._command_touched:
            begun = bytes(self._serial.buffer)
        frame = begun + data
        fault = None
        if self._faults:
            fault = self._faults.on_line(lambda: self._intent(frame), continued=bool(begun))
        if fault is not None and fault.kind in _BEFORE_THE_READER:
            self._command_touched = True
            if self._serial and begun:
                self._serial.buffer.clear()
            self._strike_command(fault, frame, now)
        else:
            self._reply_fault = fault or self._reply_fault
            if not self._to_reader and not (self._serial and self._serial.buffer):
                self._command_touched = False
            self._to_reader.append((now, data))
        self._deliver(now)
        unfinished = self._serial and self._serial.buffer and not self._command_touched
        if self.watcher and not unfinished:
            self.watcher.host_sent(frame, self._intent(frame))

    def transmit(self, now: float) -> bytes:
        if self._unplugged_until is not None:
            if now < self._unplugged_until:
                return b""
            self.plug()
        self._deliver(now)
        if reply := self.device.transmit(now):
            fault = self._reply_fault
            if fault is None or (fault.selective and len(reply) <= _HANDSHAKE_BYTES):
                self._to_host.append((now, reply))
            else:
                self._reply_fault = None
                self._strike_reply(fault, reply, now)
        due = b""
        while self._to_host and self._to_host[0][0] <= now:
            due += self._to_host.popleft()[1]
        if due:
            if self.watcher:
                self.watcher.host_got(due, intact=not self._reply_touched)
            self._reply_touched = self._reply_touched and bool(self._to_host)
        return due

    def next_due(self) -> float | None:
        if self._unplugged_until is not None:
            return None if self._unplugged_until == math.inf else self._unplugged_until
        due = self.device.next_due()
        for queue in (self._to_reader, self._to_host, self._echoes):
            if queue and (due is None or queue[0][0] < due):
                due = queue[0][0]
        return due

    def _intent(self, data: bytes) -> Intent | None:
        return self._serial.intent(data) if self._serial else None

    def _complain(self, kind: Complaint, detail: str) -> None:
        if self.watcher and not self._command_touched:
            self.watcher.complain(kind, detail)

    def _deliver(self, now: float) -> None:
        while self._to_reader and self._to_reader[0][0] <= now:
            self.device.receive(self._to_reader.popleft()[1], now)

    def _strike_command(self, fault: Fault, data: bytes, now: float) -> None:
        self._count(fault)
        if fault.kind == FaultKind.NAK:
            # A family without a NAK meets a bad frame with silence.
            self._to_host.append((now, self.nak))
        elif fault.kind == FaultKind.RESTART_BEFORE:
            self.restart()
            self._to_reader.append((now, data))
        elif fault.kind == FaultKind.UNPLUG_BEFORE:
            self.unplug(now + _delay_s(fault))
        elif fault.kind != FaultKind.IGNORED:
            self._to_reader.extend(_mangle(fault, data, now))

    def _strike_reply(self, fault: Fault, reply: bytes, now: float) -> None:
        self._count(fault)
        if fault.kind == FaultKind.RESTART_AFTER:
            self.restart()
        elif fault.kind == FaultKind.UNPLUG_AFTER:
            self.unplug(now + _delay_s(fault))
        else:
            pieces = _mangle(fault, reply, now)
            self._to_host.extend(pieces)
            self._reply_touched |= bool(pieces) and fault.kind != FaultKind.REPLY_SPLIT

    def _count(self, fault: Fault) -> None:
        if self._faults:
            self._faults.fired[fault.kind] += 1


def _delay_s(fault: Fault) -> float:
    delay_ms = _DEFAULT_DELAY_MS.get(fault.kind, 0) if fault.delay_ms is None else fault.delay_ms
    return delay_ms / 1000


def _mangle(fault: Fault, data: bytes, now: float) -> list[tuple[float, bytes]]:
    """The pieces that come out of the wire, each with its time."""
    whole = fault.at_byte is None
    # By default the byte before the last, which in most frames belongs to the checksum.
    at = (-2 if fault.at_byte is None else fault.at_byte) % len(data)
    later = now + _delay_s(fault)
    match fault.kind.rpartition("_")[2]:
        case "lost":
            return [] if whole else [(now, data[:at] + data[at + 1 :])]
        case "damaged":
            return [(now, data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])]
        case "split":
            return [(now, data[:at]), (later, data[at:])]
        case "late":
            return [(later, data)]
        case "repeated" if whole:
            return [(now, data), (later, data)] if fault.delay_ms else [(now, data + data)]
        case "repeated":
            return [(now, data[: at + 1] + data[at:])]
        case _:
            return [(now, _NOISE), (later, data)]
