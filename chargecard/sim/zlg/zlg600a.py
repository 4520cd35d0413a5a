"""An emulated ZLG600A. From the factory it uses the classic frame, and measures the baud rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from chargecard.readers.zlg.commands import ZLG600A
from chargecard.readers.zlg.frames import BAUD_LOCKED, BAUD_PROBE, FACTORY_ADDRESS, Framing
from chargecard.readers.zlg.values import Interface
from chargecard.sim.bay import Bay
from chargecard.sim.options import read_options
from chargecard.sim.zlg.device import GAP_S, ZlgDevice
from chargecard.sim.zlg.field import BadParameter, Reply


@dataclass(frozen=True)
class Options:
    """With a `baud`, the module is set to that rate and measures none."""

    frame: Literal["classic", "addressed"] = "classic"
    baud: int = 0
    address: int = FACTORY_ADDRESS


def create(bay: Bay, options: Mapping[str, object]) -> "Zlg600aDevice":
    return Zlg600aDevice(bay, read_options(Options, options))


class Zlg600aDevice(ZlgDevice):
    model = ZLG600A
    version_text = b"ZLG600A V1.00".ljust(20, b"\0")

    def __init__(self, bay: Bay, options: Options) -> None:
        baud = options.baud or ZLG600A.default_baud
        super().__init__(bay, baud, options.address, Framing[options.frame.upper()])
        self.mode: int = Interface.UART if options.baud else Interface.AUTOMATIC
        self.user_keys: dict[int, bytes] = {}
        self._power_up()

    def restart(self) -> None:
        super().restart()
        self._power_up()

    def _power_up(self) -> None:
        self._interface = self.mode & 0x0F
        self._probes, self._probed_at = b"", 0.0

    def receive_at_wrong_baud(self, data: bytes, baud: int, now: float) -> None:
        if self._interface == Interface.AUTOMATIC and baud in ZLG600A.bauds:
            self.baud, self._probes = baud, b""
            self.receive(data, now)

    def take_frames(self, now: float) -> None:
        if self.on_i2c:
            super().take_frames(now)
            return
        data = bytes(self.buffer)
        probes_only = not data.strip(BAUD_PROBE)
        if self._interface == Interface.I2C:
            self.buffer.clear()
        elif self._interface == Interface.AUTOMATIC:
            self.buffer.clear()
            self._probes = self._probes + data if probes_only else b""
            if len(self._probes) >= 2:
                self._interface, self._probes = Interface.UART, b""
                self.send(BAUD_LOCKED, now)
        else:
            # Probes are no offence, so they wait here; but a frame of 32 bytes starts alike.
            held = self._probes if now - self._probed_at <= GAP_S else b""
            self._probes, self._probed_at = (held + data)[:3] if probes_only else b"", now
            self.buffer[:] = b"" if probes_only else held + data
            super().take_frames(now)

    def set_framing(self, framing: Framing) -> None:
        self.framing = framing

    def set_work_mode(self, mode: int, address: int) -> None:
        if mode & 0x0F > max(Interface) or mode >> 4 > 1:
            raise BadParameter
        self.set_address(address)
        self.mode = mode

    def work_mode(self) -> Reply:
        return {"mode": self.mode, "address": self.address}

    def load_user_key(self, key_slot: int, key: bytes) -> None:
        self.user_keys[key_slot] = key

    def sam_pps(self, pps: bytes) -> None:
        self.require_sam()

    sam_reset = ZlgDevice.sam_cold_reset
    sam_t1 = ZlgDevice.sam_apdu
