"""A `Port` on an I²C bus, through smbus2."""

import errno
import re
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, Protocol

from chargecard.clock import Clock
from chargecard.readers.zlg.frames import FACTORY_ADDRESS, Framing, stated_length
from dcp_protocol.errors import PortBusy, PortError, PortForbidden, PortMissing

# The addressed frame goes through registers, whose numbers are sent high byte first.
STATE, LENGTH, FRAME = 0x0101, 0x0102, 0x0104
IDLE, BUSY, EXECUTE = 0x8A, 0x8C, 0x8D
LONGEST_FRAME = 282

_LONGEST_CLASSIC_FRAME = 255
_POLL_S = 0.005
# How adapters report that a transfer was not acknowledged, or lost the bus. 121 is EREMOTEIO.
_NOT_ACKNOWLEDGED = frozenset({errno.ENXIO, errno.EIO, errno.ETIMEDOUT, errno.EAGAIN, 121})


class Bus(Protocol):
    """The part of `smbus2.SMBus` that is used."""

    def i2c_rdwr(self, *messages: Any) -> None: ...

    def close(self) -> None: ...


def is_bus(name: str) -> bool:
    return re.fullmatch(r"/dev/i2c[-/]\d+", name) is not None


def missing_extra() -> str | None:
    if find_spec("smbus2"):
        return None
    return "I²C needs smbus2; run pip install smbus2"


class I2cPort:
    """A transfer that is not acknowledged counts as a lost frame, as on a serial line.

    A module keeps its last reply, so `read` passes on each distinct one once for each command.
    """

    def __init__(self, bus: Bus, clock: Clock) -> None:
        from smbus2 import i2c_msg

        self._message = i2c_msg
        self._bus: Bus | None = bus
        self._clock = clock
        self._address = FACTORY_ADDRESS
        self._framing = Framing.ADDRESSED
        self._sent = False
        self._passed_on = b""

    @classmethod
    def open(cls, name: str, address: int, clock: Clock) -> "I2cPort":
        """Open the bus, and claim `address` against other processes that do the same."""
        if problem := missing_extra():
            raise PortError(f"{name}: {problem}")
        import fcntl

        from smbus2 import SMBus

        bus = SMBus()
        try:
            bus.open(name)
            assert bus.fd is not None
            fcntl.lockf(bus.fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, address)
        except OSError as error:
            bus.close()
            raise _cannot_open(name, error) from error
        return cls(bus, clock)

    def select(self, address: int, framing: Framing) -> None:
        """Say where the next frame goes. `address` has the direction bit, as in a frame."""
        self._address, self._framing = address, framing

    def write(self, data: bytes) -> None:
        self._passed_on = b""
        if not self._framing:
            self._sent = self._transfer(data) is not None
            return
        state = self._transfer(STATE.to_bytes(2), 1)
        # The registers belong to the module while it works.
        self._sent = (
            state is not None
            and state[0] not in (BUSY, EXECUTE)
            and self._store(LENGTH, len(data).to_bytes(2, "little") + data)
        )
        if self._sent:
            # Never repeated: a module may have taken this byte though its acknowledgement was lost.
            self._store(STATE, bytes([EXECUTE]))

    def read(self, timeout_s: float) -> bytes:
        self._open_bus()
        deadline = self._clock.monotonic() + timeout_s
        while (left := deadline - self._clock.monotonic()) > 1e-6:
            self._clock.sleep(min(left, _POLL_S) if self._sent else left)
            reply = self._fetch() if self._sent else b""
            if reply and reply != self._passed_on:
                self._passed_on = reply
                return reply
        return b""

    def set_baud(self, baud: int) -> None:
        """The bus has its own clock."""

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if bus:
            with suppress(OSError):
                bus.close()

    def _fetch(self) -> bytes:
        if not self._framing:
            # In one transfer, since a second might start again from the first byte.
            data = self._transfer(b"", _LONGEST_CLASSIC_FRAME) or b""
            return data[: stated_length(self._framing, data)]
        head = self._transfer(STATE.to_bytes(2), 3)
        if not head or head[0] in (IDLE, BUSY, EXECUTE):
            return b""
        length = int.from_bytes(head[1:], "little")
        if not 0 < length <= LONGEST_FRAME:
            return b""
        return self._transfer(FRAME.to_bytes(2), length) or b""

    def _store(self, register: int, data: bytes) -> bool:
        return self._transfer(register.to_bytes(2) + data) is not None

    def _transfer(self, out: bytes, count: int = 0) -> bytes | None:
        """Write, then read `count` bytes. None if the module did not acknowledge."""
        device = self._address >> 1
        messages = [self._message.write(device, out)] if out else []
        if count:
            messages.append(self._message.read(device, count))
        try:
            self._open_bus().i2c_rdwr(*messages)
        except OSError as error:
            if error.errno in _NOT_ACKNOWLEDGED:
                return None
            raise PortError(f"the I²C bus failed ({error}); check the adapter") from error
        return bytes(messages[-1]) if count else b""

    def _open_bus(self) -> Bus:
        if self._bus is None:
            raise PortError("the I²C bus is closed")
        return self._bus


def _cannot_open(name: str, error: OSError) -> PortError:
    if isinstance(error, FileNotFoundError):
        return PortMissing(f"{name}: no such bus; check its name and that i2c-dev is loaded")
    if isinstance(error, BlockingIOError):
        return PortBusy(f"{name}: another program uses this module; stop that program first")
    if isinstance(error, PermissionError):
        return PortForbidden(
            f"{name}: permission denied; add this user to the bus's group (usually i2c) "
            "and log in again"
        )
    return PortError(f"{name}: not a usable I²C bus ({error.strerror}); check its name")
