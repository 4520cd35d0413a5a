"""From a port to an open reader, noting where the settings and the reader differ."""

from collections.abc import Iterator
from dataclasses import replace

from chargecard.diagnose.findings import Finding, Stop, found
from chargecard.diagnose.ports import port_trouble
from chargecard.diagnose.probe import START_BAUDS, address_of, probe
from chargecard.errors import UsageError
from chargecard.readers.contract import Reader, ReaderConfig, ReaderError, Wiring
from chargecard.readers.registry import open_reader
from chargecard.readers.zlg import i2c
from dcp_protocol.errors import PortError


def locate(expected: ReaderConfig, wiring: Wiring) -> ReaderConfig:
    """How to reach the reader without changing it. PC/SC and I²C have nothing to search."""
    if expected.driver == "pcsc":
        return expected
    if not i2c.is_bus(expected.port):
        return probe(expected, wiring)
    if expected.driver == "zsn603":
        return expected
    options = {**expected.options, "keep_settings": True}
    return replace(expected, driver="zlg600a", options=options)


def connect(config: ReaderConfig, wiring: Wiring) -> Reader:
    try:
        return open_reader(config, wiring)
    except (ReaderError, UsageError) as error:
        if config.driver == "pcsc":
            raise Stop("pcsc_unavailable", port=config.port, detail=error) from None
        if isinstance(error.__cause__, PortError):
            raise port_trouble(config.port, error.__cause__) from None
        raise Stop("reader_dropped", detail=error) from None


def identity(config: ReaderConfig) -> Finding:
    if config.baud is None:
        return found("reader_found", port=config.port, driver=config.driver)
    return found("reader_found_at", port=config.port, driver=config.driver, baud=config.baud)


def mismatches(settings: ReaderConfig, actual: ReaderConfig) -> Iterator[Finding]:
    """Only the differences that keep the service from the reader."""
    if settings.driver != actual.driver:
        yield found("driver_mismatch", configured=settings.driver, driver=actual.driver)
        return
    start = START_BAUDS.get(actual.driver)
    if start and actual.baud not in (None, start, settings.baud):
        yield found("baud_mismatch", configured=settings.baud or start, baud=actual.baud)
    configured, address = address_of(settings), address_of(actual)
    if configured != address:
        yield found("address_mismatch", configured=f"0x{configured:02X}", at=f"0x{address:02X}")
