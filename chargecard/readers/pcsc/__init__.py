"""PC/SC readers. `open_reader` gives a `PcscReader`, which also holds the typed commands."""

from chargecard.readers.pcsc import values
from chargecard.readers.pcsc.driver import PcscReader
from chargecard.readers.pcsc.exchange import CommandFailed

__all__ = ["CommandFailed", "PcscReader", "values"]
