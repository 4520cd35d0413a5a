"""An emulated reader of any family, wired to its real driver under a simulated clock."""

from collections.abc import Mapping
from dataclasses import replace

from chargecard.errors import UsageError
from chargecard.readers.contract import Reader, ReaderConfig, Wiring
from chargecard.readers.registry import open_reader
from chargecard.sim import registry
from chargecard.sim.bay import Bay
from chargecard.sim.cable import Cable
from chargecard.sim.clock import SimClock
from chargecard.sim.contract import Chip, Device
from chargecard.sim.faults import Faults
from chargecard.sim.line import SimPort
from chargecard.sim.options import LINE_HABITS, split_habits
from dcp_protocol.trace import Trace


class Emulator:
    """One reader with its bay and faults, not yet wired to a host. PC/SC has no `cable`."""

    def __init__(
        self,
        driver: str = "dcp",
        *,
        options: registry.Options | None = None,
        sams: Mapping[int, Chip] | None = None,
        t0: bool = False,
    ) -> None:
        registry.check_driver(driver)
        serial = driver in registry.SERIAL_DRIVERS
        self.driver = driver
        habits, self.options = split_habits(options or {})
        if not serial and (wrong := [name for name in LINE_HABITS if getattr(habits, name)]):
            raise UsageError(f"option {wrong[0]}: {driver} has no serial line; leave it out")
        self.bay = Bay(t0=t0, habits=habits)
        self.faults = Faults(self.bay, serial=serial)
        self.device: Device | None = None
        self.cable: Cable | None = None
        if serial:
            self.device = registry.create_device(driver, self.bay, self.options)
            self.cable = Cable(self.device, self.faults)
        for slot, sam in (sams or {}).items():
            self.bay.insert_sam(slot, sam)

    def restart(self) -> None:
        """Cut the reader's power for a moment."""
        (self.cable or self.bay).restart()


class Bench(Emulator):
    """`open()` the reader, or give `config` and `wiring` to whatever opens it.

    `options` go to the emulator and `reader_options` to the driver.
    """

    def __init__(
        self,
        driver: str = "dcp",
        *,
        options: registry.Options | None = None,
        reader_options: registry.Options | None = None,
        sams: Mapping[int, Chip] | None = None,
        t0: bool = False,
        clock: SimClock | None = None,
        trace: Trace | None = None,
    ) -> None:
        super().__init__(driver, options=options, sams=sams, t0=t0)
        self.clock = clock or SimClock()
        if self.cable:
            config = ReaderConfig("socket://sim" if self.bay.habits.line_baud else "sim", driver)
            wiring = Wiring(self.clock, open_port=self.open_port)
        else:
            config, wiring = registry.pcsc().attach(self.bay, self.clock, self.options)
        self.config = replace(config, options={**config.options, **(reader_options or {})})
        self.wiring = replace(wiring, trace=trace)

    def open(self) -> Reader:
        return open_reader(self.config, self.wiring)

    def open_port(self, name: str = "sim", baud: int | None = None) -> SimPort:
        """The bare line, at the reader's present rate unless told otherwise."""
        if self.cable is None:
            raise TypeError(f"{self.driver} has no serial line")
        return SimPort(self.cable, self.clock, baud or self.cable.baud)
