"""Assemble the emulated reader, and wire it to a driver in this process or to a pcscd."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from chargecard.clock import Clock, SystemClock
from chargecard.errors import UsageError
from chargecard.readers.contract import ReaderConfig, Wiring
from chargecard.readers.pcsc.driver import EMULATED_PORT
from chargecard.sim.bay import Bay
from chargecard.sim.options import read_options
from chargecard.sim.pcsc import vpcd
from chargecard.sim.pcsc.backend import SimBackend
from chargecard.sim.pcsc.contactless import ContactlessSlot
from chargecard.sim.pcsc.controller import ControllerSlot
from chargecard.sim.pcsc.refresh import can_refresh, refreshing
from chargecard.sim.pcsc.slot import SamSlot, Slot

_LAST_FIRST_PORT = 65_530


@dataclass(frozen=True)
class Options:
    """An MR801 lists two SAM readers, and an MR881 switches four SAMs by command.

    `standard` is a reader of another make: PC/SC part 3 and two SAM readers, nothing more.
    """

    model: Literal["MR801", "MR881", "standard"] = "MR801"
    lcd: bool = True
    rejects_le: bool = False


def _assemble(bay: Bay, clock: Clock, maker: str, given: Mapping[str, object]) -> vpcd.Readers:
    """The slots of each PC/SC reader, the contactless one first."""
    options = read_options(Options, given)
    bay.t0 |= options.rejects_le  # with no Le, a SAM must hold its answer
    jinmuyu, mr88 = options.model != "standard", options.model == "MR881"
    device = f"{maker} {options.model}"
    readers: dict[str, list[Slot]] = {
        f"{device} Contactless Reader": [ContactlessSlot(bay, jinmuyu=jinmuyu)]
    }
    if not mr88:
        readers[f"{device} SAM Reader"] = [
            SamSlot(bay, number, rejects_le=options.rejects_le) for number in (1, 2)
        ]
    if jinmuyu:
        controller = ControllerSlot(bay, clock, mr88=mr88, lcd=options.lcd)
        readers[f"{device} Device Controller"] = [controller]
    return readers


def attach(bay: Bay, clock: Clock, options: Mapping[str, object]) -> tuple[ReaderConfig, Wiring]:
    slots = {
        f"{name} 00 {number:02}": slot
        for name, group in _assemble(bay, clock, EMULATED_PORT, options).items()
        for number, slot in enumerate(group)
    }
    backend = SimBackend(slots, clock, bay.lock, bay.take_time)
    return ReaderConfig(EMULATED_PORT, "pcsc"), Wiring(clock, open_pcsc=lambda: backend)


@dataclass(frozen=True)
class Offer:
    configuration: Path  # for `pcscd -c`
    port: str  # for the driver


@contextmanager
def offer(bay: Bay, port: int, options: Mapping[str, object]) -> Iterator[Offer]:
    """Listen for a pcscd on up to six loopback ports from `port` on."""
    if not 1 <= port <= _LAST_FIRST_PORT:
        raise UsageError(f"port: pcsc takes six ports in a row; use 1 to {_LAST_FIRST_PORT}")
    readers = _assemble(bay, SystemClock(), "Virtual", options)
    with TemporaryDirectory(prefix="chargecard-vpcd-") as folder:
        configuration = vpcd.write_configuration(Path(folder), readers, port)
        contactless = f"{next(iter(readers))} 00 00"
        with (
            vpcd.listening(readers, port, bay.lock, bay.take_time) as dialled,
            refreshing(bay, contactless, dialled),
        ):
            yield Offer(configuration, contactless)


@contextmanager
def serve(bay: Bay, port: int, options: Mapping[str, object]) -> Iterator[str]:
    with offer(bay, port, options) as made:
        command = f"pcscd -f --critical -c {made.configuration}"
        hint = "" if can_refresh() else " (install pyscard, or pcscd will miss a change of card)"
        yield f'127.0.0.1:{port}; run `{command}` and set reader.port = "{made.port}"{hint}'
