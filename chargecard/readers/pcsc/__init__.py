"""PC/SC readers. `open_reader` gives a `PcscReader`, which also holds the typed commands."""

from chargecard.readers.pcsc import values
from chargecard.readers.pcsc.controller import Controller
from chargecard.readers.pcsc.driver import PcscReader
from chargecard.readers.pcsc.exchange import CommandFailed
from chargecard.readers.pcsc.storage import StorageCard

__all__ = ["CommandFailed", "Controller", "PcscReader", "StorageCard", "values"]
