"""Answers to reset: the ATR of ISO 7816-3, the ATS of ISO 14443-4, and PC/SC part 3's ATRs."""

from dataclasses import dataclass
from functools import reduce
from operator import xor

from chargecard.cards.errors import BadAtr

MAX_ATR_BYTES = 33

_FI = (372, 372, 558, 744, 1116, 1488, 1860, None, None, 512, 768, 1024, 1536, 2048, None, None)
_DI = (None, 1, 2, 4, 8, 16, 32, 64, 12, 20, None, None, None, None, None, None)
_FRAME_SIZES = (16, 24, 32, 40, 48, 64, 96, 128, 256, 512, 1024, 2048, 4096)

# A category indicator, then an application identifier that begins with PC/SC's own RID.
_STORAGE_CARD = bytes.fromhex("80 4F 0C A000000306")
_STANDARDS = {
    0x01: "ISO 14443 A, part 1",
    0x02: "ISO 14443 A, part 2",
    0x03: "ISO 14443 A, part 3",
    0x05: "ISO 14443 B, part 1",
    0x06: "ISO 14443 B, part 2",
    0x07: "ISO 14443 B, part 3",
    0x09: "ISO 15693, part 1",
    0x0A: "ISO 15693, part 2",
    0x0B: "ISO 15693, part 3",
    0x0C: "ISO 15693, part 4",
    0x11: "FeliCa",
}
_CARD_NAMES = {
    0x0001: "Mifare Classic 1K",
    0x0002: "Mifare Classic 4K",
    0x0003: "Mifare Ultralight",
    0x0014: "ICODE SLI",
    0x0026: "Mifare Mini",
    0x0036: "Mifare Plus 2K, level 1",
    0x0037: "Mifare Plus 4K, level 1",
    0x0038: "Mifare Plus 2K, level 2",
    0x0039: "Mifare Plus 4K, level 2",
    0x003A: "Mifare Ultralight C",
    0x003B: "FeliCa",
}


@dataclass(frozen=True, slots=True)
class StorageCard:
    """A card without APDUs, as a PC/SC reader describes it."""

    standard: int
    code: int

    @property
    def standard_name(self) -> str:
        return _STANDARDS.get(self.standard, f"standard {self.standard:02X}")

    @property
    def name(self) -> str:
        return _CARD_NAMES.get(self.code, f"card {self.code:04X}")

    @property
    def mifare_classic(self) -> bool:
        """Whether it takes Mifare Classic's commands."""
        return self.code in (0x0001, 0x0002, 0x0026, 0x0036, 0x0037)


@dataclass(frozen=True, slots=True)
class Atr:
    """`interface` maps names such as TA1 to their bytes, in the order sent."""

    inverse: bool
    interface: dict[str, int]
    protocols: tuple[int, ...]
    historical: bytes
    checksum: int | None

    @property
    def fi(self) -> int | None:
        """The clock rate conversion factor, or None for a reserved code."""
        return _FI[self.interface.get("TA1", 0x11) >> 4]

    @property
    def di(self) -> int | None:
        """The baud rate adjustment factor, or None for a reserved code."""
        return _DI[self.interface.get("TA1", 0x11) & 0x0F]

    @property
    def contactless(self) -> bool:
        """Whether it has the form that a PC/SC reader makes up for a contactless card."""
        return not self.inverse and self.interface == {"TD1": 0x80, "TD2": 0x01}

    @property
    def storage_card(self) -> StorageCard | None:
        if len(self.historical) < 11 or not self.historical.startswith(_STORAGE_CARD):
            return None
        return StorageCard(self.historical[8], int.from_bytes(self.historical[9:11]))


def parse_atr(data: bytes) -> Atr:
    if not 2 <= len(data) <= MAX_ATR_BYTES:
        raise BadAtr(f"an ATR has 2 to {MAX_ATR_BYTES} bytes, not {len(data)}")
    if data[0] not in (0x3B, 0x3F):
        raise BadAtr(f"an ATR starts with 3B or 3F, not {data[0]:02X}")
    interface = _interface_bytes(data)
    offered = [value & 0x0F for name, value in interface.items() if name.startswith("TD")]
    start, count = 2 + len(interface), data[1] & 0x0F
    historical, rest = data[start : start + count], data[start + count :]
    if len(historical) < count:
        raise BadAtr(f"the ATR announces {count} historical bytes, but {len(historical)} follow")
    # TCK is there unless T=0 is all that the card mentions.
    checked = any(offered)
    if checked and not rest:
        raise BadAtr("the ATR lacks its checksum, TCK")
    if len(rest) > checked:
        raise BadAtr(f"the ATR should end after {start + count + checked} bytes, not {len(data)}")
    if checked and (expected := reduce(xor, data[1:-1])) != rest[0]:
        raise BadAtr(f"the ATR's checksum is {rest[0]:02X}, but should be {expected:02X}")
    # T=15 is no protocol: it introduces global interface bytes.
    protocols = tuple(dict.fromkeys(t for t in offered if t != 15)) or (0,)
    return Atr(data[0] == 0x3F, interface, protocols, historical, rest[0] if checked else None)


def _interface_bytes(data: bytes) -> dict[str, int]:
    found: dict[str, int] = {}
    present, level = data[1] >> 4, 1
    while present:
        for bit, letter in enumerate("ABCD"):
            if present >> bit & 1:
                if 2 + len(found) == len(data):
                    raise BadAtr(f"the ATR ends before T{letter}{level}")
                found[f"T{letter}{level}"] = data[2 + len(found)]
        present, level = found.get(f"TD{level}", 0) >> 4, level + 1
    return found


@dataclass(frozen=True, slots=True)
class Ats:
    """What the ATS leaves out has the standard's default."""

    frame_size: int
    bit_rates: int
    frame_wait_index: int
    guard_time_index: int
    supports_cid: bool
    supports_nad: bool
    historical: bytes


def parse_ats(data: bytes) -> Ats:
    """Parse an ATS from its length byte on, without the CRC."""
    if not data:
        raise BadAtr("the ATS is empty")
    if data[0] != len(data):
        raise BadAtr(f"the ATS announces {data[0]} bytes, but has {len(data)}")
    t0 = data[1] if len(data) > 1 else 0x02
    values, at = {"TA": 0x00, "TB": 0x40, "TC": 0x02}, 2
    for bit, name in enumerate(values, 4):
        if t0 >> bit & 1:
            if at == len(data):
                raise BadAtr(f"the ATS ends before {name}1")
            values[name], at = data[at], at + 1
    return Ats(
        frame_size=_FRAME_SIZES[min(t0 & 0x0F, len(_FRAME_SIZES) - 1)],
        bit_rates=values["TA"],
        frame_wait_index=values["TB"] >> 4,
        guard_time_index=values["TB"] & 0x0F,
        supports_cid=bool(values["TC"] & 0x02),
        supports_nad=bool(values["TC"] & 0x01),
        historical=data[at:],
    )
