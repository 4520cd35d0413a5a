"""Checks on the commands that can ruin a card, for every reader family."""

from dcp_protocol import mifare
from dcp_protocol.errors import ParameterError

# Classic, Ultralight and PLUS writes; PLUS personalise and commit; transfer of a value.
_WRITES = frozenset({0xA0, 0xA1, 0xA2, 0xA3, 0xA8, 0xAA, 0xB0})
# By an ISO 14443-4 I-block's first byte, the size of its header, without and with a CID.
_I_BLOCK_HEADERS = {0x02: 1, 0x03: 1, 0x0A: 2, 0x0B: 2}
# ISO 15693 locks a block, the AFI or the DSFID. By the flags that say which tag is meant, the
# size of such a request's header.
_TAG_LOCKS = frozenset({0x22, 0x28, 0x2A})
_TAG_HEADERS = {0x00: 2, 0x10: 2, 0x20: 10}
_TAG_RATE_AND_OPTION = 0x43


def require(irreversible: bool, reason: str) -> None:
    if not irreversible:
        raise ParameterError(f"{reason}; pass irreversible=True if that is meant")


def check_access_bits(block: int, data: bytes) -> None:
    """Refuse a sector trailer that would block its sector, whatever the caller allows."""
    if not mifare.is_trailer(block):
        return
    if len(data) != mifare.BLOCK_BYTES:
        raise ParameterError(f"block {block} is a sector trailer; write its 16 bytes alone")
    if not mifare.has_access_bits(data):
        raise ParameterError(
            f"the access bits for block {block} contradict their inverted copy, and would lock "
            "the sector for good; correct bytes 6 to 8 (the factory's are FF 07 80)"
        )


def check_block(block: int, data: bytes, irreversible: bool) -> None:
    check_access_bits(block, data)
    if not mifare.is_data_block(block):
        holds = "its sector's keys and access bits" if block else "the card's UID"
        require(irreversible, f"block {block} holds {holds}")


def check_value_block(block: int) -> None:
    if not mifare.is_data_block(block):
        what = "is a sector trailer" if block else "holds the UID"
        raise ParameterError(f"block {block} {what}, and cannot hold a value; use a data block")


def check_page(page: int, irreversible: bool) -> None:
    if page not in mifare.USER_PAGES:
        require(irreversible, f"page {page} may hold lock bits, one-time bits or a password")


def check_raw(frame: bytes, irreversible: bool) -> None:
    """For a frame that goes to the card as it is. Which kind of card is there is not known."""
    if (page := mifare.written_page(frame)) is not None:
        check_page(page, irreversible)
    elif frame and not _WRITES.isdisjoint(frame[_I_BLOCK_HEADERS.get(frame[0], 0) :][:1]):
        require(irreversible, "this frame can write to the card unchecked")
    elif _locks_tag(frame):
        require(irreversible, "this frame locks part of an ISO 15693 tag for good")


def _locks_tag(frame: bytes) -> bool:
    header = _TAG_HEADERS.get(frame[0] & ~_TAG_RATE_AND_OPTION) if frame else None
    return header is not None and len(frame) >= header and frame[1] in _TAG_LOCKS
