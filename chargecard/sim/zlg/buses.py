"""Several emulated modules on one RS-485 or I²C bus."""

import ctypes
import errno
from typing import Any

from chargecard.clock import Clock
from chargecard.readers.zlg.i2c import BUSY, EXECUTE, FRAME, IDLE, LENGTH, LONGEST_FRAME, STATE
from chargecard.sim.cable import Cable
from chargecard.sim.contract import Device
from chargecard.sim.zlg.device import ZlgDevice

_READ_FLAG = 0x0001  # I2C_M_RD
_DONE = 0x00


class Rs485Bus:
    """A `Device` made of modules at one baud rate. Replies that overlap do not collide."""

    def __init__(self, *modules: Device) -> None:
        self._modules = modules

    @property
    def baud(self) -> int:
        return self._modules[0].baud

    def receive(self, data: bytes, now: float) -> None:
        for module in self._modules:
            module.receive(data, now)

    def transmit(self, now: float) -> bytes:
        return b"".join(module.transmit(now) for module in self._modules)

    def next_due(self) -> float | None:
        times = (module.next_due() for module in self._modules)
        return min((due for due in times if due is not None), default=None)

    def restart(self) -> None:
        for module in self._modules:
            module.restart()


class I2cBus:
    """Stands in for `smbus2.SMBus`. Each module is behind its cable, so line faults apply."""

    def __init__(self, clock: Clock, *cables: Cable) -> None:
        self._clock = clock
        self._targets = [_Target(cable) for cable in cables]

    def i2c_rdwr(self, *messages: Any) -> None:
        now = self._clock.monotonic()
        for message in messages:
            target = next((t for t in self._targets if t.address >> 1 == message.addr), None)
            if target is None:
                raise OSError(errno.ENXIO, "no device acknowledged the address")
            target.catch_up(now)
            if message.flags & _READ_FLAG:
                data = target.read(message.len).ljust(message.len, b"\xff")
                ctypes.memmove(message.buf, data, message.len)
            else:
                target.write(bytes(message), now)

    def close(self) -> None:
        """The modules outlast the host."""


class _Target:
    """One module's side of the bus. Its last reply stays there to be read again."""

    def __init__(self, cable: Cable) -> None:
        assert isinstance(cable.device, ZlgDevice)
        self._cable = cable
        self._module = cable.device
        self._module.on_i2c = True
        self.address = self._module.address  # follows the module's once the reply is read
        self._memory = bytearray(FRAME + LONGEST_FRAME)
        self._memory[STATE] = IDLE
        self._pointer = 0
        self._reply = b""
        self._awaited = False

    def catch_up(self, now: float) -> None:
        if data := self._cable.transmit(now):
            self._reply = (data if self._awaited else self._reply + data)[:LONGEST_FRAME]
            self._awaited = False
            self._memory[LENGTH:FRAME] = len(self._reply).to_bytes(2, "little")
            self._memory[FRAME : FRAME + len(self._reply)] = self._reply
        if not self._cable.plugged:
            raise OSError(errno.ENODEV, "the adapter is unplugged")
        if self._memory[STATE] == BUSY and self._cable.next_due() is None:
            self._memory[STATE] = _DONE

    def write(self, data: bytes, now: float) -> None:
        if not self._module.framing:
            # A host that looks for the module may try the registers first, which is no offence.
            if data[0] != STATE >> 8:
                self._run(data, now)
            return
        self._pointer, values = int.from_bytes(data[:2]), data[2:]
        end = self._pointer + len(values)
        if end > len(self._memory):
            raise OSError(errno.EIO, "there is no such register")
        if values and end > STATE and self._memory[STATE] == BUSY:
            self._module.complain("bad_frame", "the registers were written while a command ran")
            return
        self._memory[self._pointer : end] = values
        if self._memory[STATE] == EXECUTE:
            self._memory[STATE] = BUSY
            length = int.from_bytes(self._memory[LENGTH:FRAME], "little")
            self._run(bytes(self._memory[FRAME : FRAME + length]), now)

    def read(self, count: int) -> bytes:
        if not self._awaited and (self._pointer == FRAME or not self._module.framing):
            self.address = self._module.address
        if not self._module.framing:
            return self._reply[:count]
        return bytes(self._memory[self._pointer : self._pointer + count])

    def _run(self, frame: bytes, now: float) -> None:
        self._awaited = True
        self._cable.receive(frame, now)
