"""Drivers by name. Each is imported only when it is asked for."""

from importlib import import_module
from typing import Protocol, cast

from chargecard.errors import UsageError
from chargecard.readers.contract import Reader, ReaderConfig, Wiring

_MODULES = {
    "dcp": "dcp",
    "zlg600a": "zlg.zlg600a",
    "zsn603": "zlg.zsn603",
    "sam8": "sam8.driver",
    "pcsc": "pcsc.driver",
}
DRIVERS = tuple(_MODULES)


class _Driver(Protocol):
    def check(self, config: ReaderConfig) -> None:
        """Raise `UsageError` for a wrong option or baud rate, or a missing extra. No I/O."""

    def connect(self, config: ReaderConfig, wiring: Wiring) -> Reader:
        """Open the port exclusively and see that the reader answers, or raise `ReaderOffline`."""


def _driver(name: str) -> _Driver:
    if name not in _MODULES:
        raise UsageError(f"reader.driver: {name!r} is unknown; use one of {', '.join(DRIVERS)}")
    return cast(_Driver, import_module(f"chargecard.readers.{_MODULES[name]}"))


def check_reader(config: ReaderConfig) -> None:
    """Raise `UsageError` unless `open_reader` could work with these settings."""
    _driver(config.driver).check(config)


def open_reader(config: ReaderConfig, wiring: Wiring | None = None) -> Reader:
    driver = _driver(config.driver)
    driver.check(config)
    return driver.connect(config, wiring or Wiring())
