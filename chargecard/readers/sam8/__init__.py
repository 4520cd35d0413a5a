"""SAM8, SAM82 and SAM83 readers: the standard firmware's commands, over either frame."""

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
