"""SAM8, SAM82 and SAM83 readers: the standard firmware's commands, over either frame."""

from chargecard.readers.sam8.channel import Channel
from chargecard.readers.sam8.frames import Basic, Checksum, Compact, LengthField
from chargecard.readers.sam8.module import Sam8
from chargecard.readers.sam8.values import (
    CpuLink,
    KeyRef,
    Modulation,
    Report,
    Result,
    SearchMode,
    SerialSetting,
    Status,
    Tag,
    TagType,
)

__all__ = [
    "Basic",
    "Channel",
    "Checksum",
    "Compact",
    "CpuLink",
    "KeyRef",
    "LengthField",
    "Modulation",
    "Report",
    "Result",
    "Sam8",
    "SearchMode",
    "SerialSetting",
    "Status",
    "Tag",
    "TagType",
]
