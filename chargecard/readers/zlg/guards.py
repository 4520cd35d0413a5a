"""Checks on the commands that can ruin a card."""

from dcp_protocol.errors import ParameterError
from dcp_protocol.secrets import has_access_bits, is_trailer

_LAST_DATA_BLOCK = 0xFF
# Native commands that write: Classic and PLUS writes, Ultralight's, personalise, commit, transfer.
_WRITES = frozenset({0xA0, 0xA1, 0xA2, 0xA3, 0xA8, 0xAA, 0xB0})


def require(irreversible: bool, reason: str) -> None:
    if not irreversible:
        raise ParameterError(f"{reason}; pass irreversible=True if that is meant")


def check_block(block: int, data: bytes, irreversible: bool) -> None:
    """Malformed access bits never pass."""
    if block == 0:
        require(irreversible, "block 0 holds the card's identity")
    elif block > _LAST_DATA_BLOCK:
        require(irreversible, f"block {block:#06x} holds a key or the card's configuration")
    elif is_trailer(block):
        require(irreversible, f"block {block} holds its sector's keys and access bits")
        if len(data) != 16:
            raise ParameterError(f"block {block} is a sector trailer; write its 16 bytes alone")
        if not has_access_bits(data):
            raise ParameterError(
                f"the access bits for block {block} differ from their inverted copy, and would "
                "lock the sector for good; correct bytes 6 to 8"
            )


def check_value_block(block: int) -> None:
    if not 0 < block <= _LAST_DATA_BLOCK or is_trailer(block):
        raise ParameterError(f"block {block} cannot hold a value; use a data block")


def check_page(page: int, irreversible: bool) -> None:
    if page not in range(4, 16):
        require(irreversible, f"page {page} may hold lock bits, one-time bits or a password")


def check_raw(frame: bytes, irreversible: bool) -> None:
    if frame and frame[0] in _WRITES:
        require(irreversible, f"card command {frame[0]:#04x} can write to the card unchecked")
