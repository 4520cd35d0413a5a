"""An emulated ZSN603. Its one LED is the bay's green light, and the bay lies on antenna 0."""

from collections.abc import Mapping
from dataclasses import dataclass

from chargecard.readers.zlg.commands import ZSN603
from chargecard.readers.zlg.frames import FACTORY_ADDRESS, Framing
from chargecard.readers.zlg.values import Antenna
from chargecard.sim.bay import Bay
from chargecard.sim.options import read_options
from chargecard.sim.zlg.device import ZlgDevice
from chargecard.sim.zlg.field import BadParameter


@dataclass(frozen=True)
class Options:
    baud: int = ZSN603.default_baud
    address: int = FACTORY_ADDRESS


def create(bay: Bay, options: Mapping[str, object]) -> "Zsn603Device":
    chosen = read_options(Options, options)
    return Zsn603Device(bay, chosen.baud, chosen.address, Framing.ADDRESSED)


class Zsn603Device(ZlgDevice):
    model = ZSN603
    version_text = b"ZSN603 V1.00\0"

    def select_channel(self, channel: int) -> None:
        self.set_antenna(Antenna.NONE if channel else Antenna.BOTH)

    def set_led(self, on: int) -> None:
        self.bay.green = bool(on)

    def beep(self, pattern: int) -> None:
        hundreds_ms, times = divmod(pattern, 16)
        if not hundreds_ms or times not in range(1, 8):
            raise BadParameter
        self.bay.beep(hundreds_ms * 100, times)
