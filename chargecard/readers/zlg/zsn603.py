"""The `zsn603` driver."""

from contextlib import suppress

from chargecard.readers import common
from chargecard.readers.contract import Capability, OutcomeUnknown, ReaderConfig, Wiring
from chargecard.readers.zlg import driver
from chargecard.readers.zlg.commands import ZSN603
from chargecard.readers.zlg.modules import Zsn603


def check(config: ReaderConfig) -> None:
    driver.check(config, ZSN603)


def connect(config: ReaderConfig, wiring: Wiring) -> "Zsn603Reader":
    port = driver.open_port(config, wiring, ZSN603)
    with common.connecting(port, config):
        module = Zsn603(
            port,
            baud=config.baud,
            address=driver.address(config),
            clock=wiring.clock,
            trace=wiring.trace,
            reply_timeout_s=common.reply_timeout_s(config),
        )
        module.find()
        if config.baud and config.baud != module.baud and not common.rate_is_fixed(config):
            driver.move_to_baud(module, config.baud)
        return Zsn603Reader(module, config, wiring.clock)


class Zsn603Reader(driver.ZlgReader[Zsn603]):
    capabilities = driver.ZlgReader.capabilities | {Capability.LIGHTS, Capability.BUZZER}

    def _reset_sam(self) -> bytes:
        return self.device.sam.cold_reset()

    def set_lights(self, *, green: bool, red: bool) -> None:
        """The chip has one LED, which stands for green."""
        with common.translated():
            self.device.set_led(green)

    def beep(self, duration_ms: int, times: int = 1) -> None:
        """The nearest that the chip can do."""
        nearest_ms = min(max(round(duration_ms, -2), 100), 1500)
        with suppress(OutcomeUnknown), common.translated():
            self.device.beep(nearest_ms, min(max(times, 1), 7))
