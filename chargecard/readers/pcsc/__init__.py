"""PC/SC readers. `open_reader` gives a `PcscReader`, which also holds the typed commands.

Where Jinmuyu's manual is unclear, the driver chooses:

- The bit that starts a beep is 4 in the table and 3 in the example, so `beep` sets both.
- The MR88x's row mask in `erase_rows` goes high byte first.
- The Russian font's code page is Windows-1251.
- A text row is half a character high, so lines go on rows 0, 2, 4 and 6.

The names that a real Jinmuyu has under Linux are untested, as are Windows and macOS.
"""

from chargecard.readers.pcsc import values
from chargecard.readers.pcsc.driver import PcscReader
from chargecard.readers.pcsc.exchange import CommandFailed

__all__ = ["CommandFailed", "PcscReader", "values"]
