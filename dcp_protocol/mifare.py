"""The layout of Mifare Classic and Ultralight cards, for every reader family and emulator."""

BLOCK_BYTES, PAGE_BYTES = 16, 4
# What every Ultralight and NTAG leaves to the user. Round them may lie locks and passwords.
USER_PAGES = range(4, 16)
# The card's own commands, as a reader passes them on.
READ, WRITE_PAGE, RATS = 0x30, 0xA2, 0xE0

_SMALL_SECTORS, _SMALL_BLOCKS = 32, 128


def sector_size(sector: int) -> int:
    return 4 if sector < _SMALL_SECTORS else 16


def block_number(sector: int, block: int) -> int:
    """The number on the whole card of a block that is counted within its sector."""
    if sector < _SMALL_SECTORS:
        return sector * 4 + block
    return _SMALL_BLOCKS + (sector - _SMALL_SECTORS) * 16 + block


def sector_and_block(number: int) -> tuple[int, int]:
    if number < _SMALL_BLOCKS:
        return divmod(number, 4)
    large, block = divmod(number - _SMALL_BLOCKS, 16)
    return _SMALL_SECTORS + large, block


def trailer_of(block: int) -> int:
    """The last block of the sector, which holds its keys."""
    return block | (3 if block < _SMALL_BLOCKS else 15)


def is_trailer(block: int) -> bool:
    return block == trailer_of(block)


def is_data_block(block: int) -> bool:
    return block != 0 and not is_trailer(block)


def has_access_bits(block: bytes) -> bool:
    """Whether bytes 6 to 8 hold each access bit with its inverse, as a sector trailer's must."""
    if len(block) != BLOCK_BYTES:
        return False
    bits = int.from_bytes(block[6:9], "little")
    return (bits ^ bits >> 12) & 0xFFF == 0xFFF


def written_page(frame: bytes) -> int | None:
    """The page that a raw frame writes, if it is an Ultralight's WRITE."""
    return frame[1] if len(frame) == 2 + PAGE_BYTES and frame[0] == WRITE_PAGE else None


def encode_value(value: int, address: int) -> bytes:
    plain = (value & 0xFFFFFFFF).to_bytes(4, "little")
    return plain + bytes(b ^ 0xFF for b in plain) + plain + bytes([address, address ^ 0xFF] * 2)


def decode_value(data: bytes) -> int | None:
    """The signed value of a block, or None if it is not in value format."""
    value = int.from_bytes(data[:4], "little", signed=True)
    return value if data == encode_value(value, data[12]) else None
