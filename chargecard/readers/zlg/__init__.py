"""The ZLG600A module and the ZSN603 chip. docs/readers/zlg.md describes them."""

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
