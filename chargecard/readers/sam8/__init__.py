"""SAM8, SAM82 and SAM83 readers: the standard firmware's commands, over either frame.

The Shanghai gate firmware is not supported. The manual leaves these open, so check them first on
real hardware:

- The 16-bit sum and purse values go high byte first, like the other fields.
- CRC types 1 and 2 cover what types 0 and 3 do, with and without the opening 10 02.
- Commands 01, 02, 05 and 06 cannot reach data blocks 4n + 3 of a large sector: 11 and 12 do.
- Command 28 finds type B cards, once command 27 has selected type B.
- Command 09 ends an autonomous search, and so does a NAK to its next ENQ.
- A restart deselects the card, and leaves the SAMs in need of a reset.
- Only the Mifare commands have documented failures. For the others, any result but success is one,
  so a SAM that runs a command and then dies is reported as unpowered.
"""

from chargecard.readers.sam8.frames import Basic, Checksum, Compact, LengthField
from chargecard.readers.sam8.module import Sam8
from chargecard.readers.sam8.values import (
    KeyRef,
    Modulation,
    Result,
    SearchMode,
    SerialSetting,
    TagType,
)

__all__ = [
    "Basic",
    "Checksum",
    "Compact",
    "KeyRef",
    "LengthField",
    "Modulation",
    "Result",
    "Sam8",
    "SearchMode",
    "SerialSetting",
    "TagType",
]
