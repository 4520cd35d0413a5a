"""The ZLG600A module and the ZSN603 chip. docs/readers.md has their settings.

The manuals leave these open, so check them first on real hardware:

- The ZLG600A's failure statuses. Any but 0 is taken for a failure.
- Work mode 2 is the stored rate in one table, and 19200 in the other. The default rate suits both.
  With another, a module that comes back at 19200 is found when the reader is opened again.
- I²C register numbers go high byte first, as in ZLG's own ZSN603 driver.
- The classic frame on I²C is a plain write, then plain reads until a sound frame comes. Replies
  are polled for, so the /INT pin need not be wired.
- Activating a type B card includes ATTRIB.

No status tells an unpowered SAM from one that answered badly, so one that dies in the middle of a
command is reported as unpowered.
"""

from chargecard.readers.zlg.frames import Framing
from chargecard.readers.zlg.modules import Zlg600a, Zsn603
from chargecard.readers.zlg.values import (
    Antenna,
    CardProtocol,
    Cascade,
    Interface,
    Request,
    RequestB,
    SamBaud,
    WorkMode,
)

__all__ = [
    "Antenna",
    "CardProtocol",
    "Cascade",
    "Framing",
    "Interface",
    "Request",
    "RequestB",
    "SamBaud",
    "WorkMode",
    "Zlg600a",
    "Zsn603",
]
