"""Emulators by driver name. Each is imported only when it is asked for."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Protocol, cast

from chargecard.clock import Clock
from chargecard.errors import UsageError
from chargecard.readers.contract import ReaderConfig, Wiring
from chargecard.readers.registry import DRIVERS
from chargecard.sim.bay import Bay
from chargecard.sim.contract import Device

_SERIAL = {
    "dcp": "dcp",
    "zlg600a": "zlg.zlg600a",
    "zsn603": "zlg.zsn603",
    "sam8": "sam8.device",
}
SERIAL_DRIVERS = tuple(_SERIAL)

# From the command line every value is text: read them with `chargecard.sim.options`.
Options = Mapping[str, object]


class _Family(Protocol):
    def create(self, bay: Bay, options: Options) -> Device:
        """Raise `UsageError` for a wrong option."""


class _Pcsc(Protocol):
    """`chargecard.sim.pcsc.bench`. PC/SC has no serial line, so it is no `Device`."""

    def attach(self, bay: Bay, clock: Clock, options: Options) -> tuple[ReaderConfig, Wiring]:
        """What `open_reader` needs to reach `bay` through a backend in this process."""

    def serve(self, bay: Bay, port: int, options: Options) -> AbstractContextManager[str]:
        """Offer `bay` to a pcscd from loopback `port` upwards, in threads that hold `bay.lock`.

        Yields a line that says where, or raises `Failure`.
        """


def check_driver(driver: str) -> None:
    if driver not in DRIVERS:
        raise UsageError(f"driver: {driver!r} is unknown; use one of {', '.join(DRIVERS)}")


def create_device(driver: str, bay: Bay, options: Options | None = None) -> Device:
    check_driver(driver)
    if driver not in _SERIAL:
        raise UsageError(f"driver: {driver} has no serial line; use {', '.join(_SERIAL)}")
    family = cast(_Family, import_module(f"chargecard.sim.{_SERIAL[driver]}"))
    return family.create(bay, options or {})


def pcsc() -> _Pcsc:
    return cast(_Pcsc, import_module("chargecard.sim.pcsc.bench"))
