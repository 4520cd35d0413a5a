"""The emulated reader's memory map, and what it keeps for each RF channel and SAM slot."""

from dataclasses import dataclass, field
from typing import Literal

from chargecard.readers.sam8 import values as v

Access = Literal["read", "write"]
_FLASH_SIZE = 0x1000
_ERASED = 0xFF


class Failed(Exception):
    """A command ends with this result."""

    def __init__(self, result: int = v.Result.READ_FAILED) -> None:
        self.result = result


@dataclass(frozen=True, slots=True)
class _Region:
    start: int
    size: int
    access: str  # r, w or both
    widths: tuple[int, ...]


_CHANNEL_REGIONS = (
    _Region(v.REGISTERS, 64, "rw", (1,)),
    _Region(v.LAST_SAK, 1, "r", (1, 4)),
    _Region(v.LAST_UID, 10, "r", (1,)),
    _Region(v.LAST_ATQA, 2, "r", (1,)),
    _Region(v.LAST_ATS, 64, "r", (1, 4)),
    _Region(v.KEY_AREA, v.KEY_SIZE, "w", (1,)),
    _Region(v.DELAY_SETTINGS, 2, "rw", (1,)),
    _Region(v.EEPROM, v.EEPROM_KEYS, "rw", (4,)),
    _Region(v.EEPROM + v.EEPROM_KEYS, v.EEPROM_SIZE - v.EEPROM_KEYS, "w", (4,)),
)
_SAM_REGIONS = (
    _Region(0, 1, "rw", (1, 4)),
    *(_Region(slot * v.SAM_SPAN, 15, "r", (1,)) for slot in range(1, v.SAM_SLOTS + 1)),
    *(_Region(slot * v.SAM_SPAN + v.SAM_RATE, 1, "rw", (1,)) for slot in range(1, v.SAM_SLOTS + 1)),
)


@dataclass(slots=True)
class ChannelMemory:
    """`cells` is the channel's part of the memory map."""

    cells: bytearray = field(default_factory=lambda: bytearray(v.EEPROM + v.EEPROM_SIZE))
    modulation: v.Modulation = v.Modulation.TYPE_A
    auto_sleep_100ms: int = 50

    def put(self, offset: int, data: bytes, size: int = 0) -> None:
        data = data.ljust(size, b"\0")
        self.cells[offset : offset + len(data)] = data

    def write_eeprom(self, address: int, data: bytes, is_key: bool) -> None:
        if is_key:
            if len(data) != v.KEY_SIZE:
                raise Failed(v.Result.WRITE_FAILED)
            # The RF chip wants each half byte behind its inverse.
            data = bytes((half ^ 15) << 4 | half for byte in data for half in divmod(byte, 16))
        if address + len(data) > v.EEPROM_SIZE:
            raise Failed(v.Result.WRITE_FAILED)
        self.put(v.EEPROM + address, data)

    def read_eeprom(self, address: int, length: int) -> bytes:
        if address + length > v.EEPROM_KEYS:
            raise Failed
        return bytes(self.cells[v.EEPROM + address :][:length])

    def key(self, reference: v.KeyRef) -> bytes:
        if reference.eeprom_address is None:
            return bytes(self.cells[v.KEY_AREA :][: v.KEY_SIZE])
        coded = self.cells[v.EEPROM + reference.eeprom_address :][: 2 * v.KEY_SIZE]
        if len(coded) < 2 * v.KEY_SIZE or any(byte >> 4 != ~byte & 15 for byte in coded):
            raise Failed(v.Result.AUTHENTICATION_FAILED)
        return bytes((coded[i] & 15) << 4 | coded[i + 1] & 15 for i in range(0, len(coded), 2))


class Memory:
    def __init__(self, channels: int) -> None:
        self.channels = {number: ChannelMemory() for number in range(1, channels + 1)}
        self.sams = bytearray((v.SAM_SLOTS + 1) * v.SAM_SPAN)
        self.flash = bytearray([_ERASED] * _FLASH_SIZE)

    def restart(self) -> None:
        """Only the flash and the EEPROMs keep their content."""
        self.sams = bytearray(len(self.sams))
        for number, old in self.channels.items():
            self.channels[number] = ChannelMemory()
            self.channels[number].put(v.EEPROM, bytes(old.cells[v.EEPROM :]))

    def channel(self, number: int) -> ChannelMemory:
        if number not in self.channels:
            raise Failed(v.Result.BAD_CHANNEL)
        return self.channels[number]

    def mapped(self, address: int, width: int, access: Access) -> memoryview:
        number, offset = divmod(address, v.CHANNEL_SPAN)
        if number == v.SAM_SELECTED // v.CHANNEL_SPAN:
            cells, regions = self.sams, _SAM_REGIONS
        else:
            cells, regions = self.channel(number).cells, _CHANNEL_REGIONS
        for region in regions:
            inside = region.start <= offset < region.start + region.size and offset % width == 0
            if inside and width in region.widths and access[0] in region.access:
                return memoryview(cells)[offset : offset + width]
        raise Failed

    def flash_word(self, address: int) -> memoryview:
        if address % 4 or address >= _FLASH_SIZE:
            raise Failed
        return memoryview(self.flash)[address : address + 4]

    def erase_flash(self) -> None:
        self.flash[:] = [_ERASED] * _FLASH_SIZE

    def note_sam(self, slot: int, historical: bytes, rate: int) -> None:
        start = slot * v.SAM_SPAN
        self.sams[start : start + 15] = historical.ljust(15, b"\0")
        self.sams[start + v.SAM_RATE] = rate
        self.sams[0] = slot - 1

    def sam_rates(self) -> bytes:
        return bytes(self.sams[v.SAM_SPAN + v.SAM_RATE :: v.SAM_SPAN])
