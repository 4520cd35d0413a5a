"""Which bytes are keys or PINs. The functions that take `values` are rules for layout fields."""

from collections.abc import Iterable, Mapping
from typing import Any

from dcp_protocol import mifare
from dcp_protocol.mifare import BLOCK_BYTES, PAGE_BYTES, USER_PAGES, is_trailer

_SECRET_INSTRUCTIONS = frozenset(
    {
        0x20,  # VERIFY
        0x21,
        0x24,  # CHANGE REFERENCE DATA, PIN UNBLOCK
        0x26,  # DISABLE VERIFICATION
        0x28,  # ENABLE VERIFICATION
        0x2C,  # RESET RETRY COUNTER
        0x5E,  # CHANGE PIN, RELOAD PIN
        0xD4,  # WRITE KEY
        0xD8,  # PUT KEY
    }
)
_PCSC = 0xFF
_PCSC_LOAD_KEY, _PCSC_READ, _PCSC_WRITE = 0x82, 0xB0, 0xD6
_DES_CRYPT = 0xFA


def trailer_offsets(first_block: int, length: int) -> list[int]:
    """The offsets that lie in sector trailers, of `length` bytes that start at `first_block`."""
    return [
        offset
        for block, start in enumerate(range(0, length, BLOCK_BYTES), first_block)
        if is_trailer(block)
        for offset in range(start, min(start + BLOCK_BYTES, length))
    ]


def page_offsets(first_page: int, length: int) -> range:
    """The offsets past an Ultralight's page 15, where larger cards keep a password or a key."""
    return range(max(USER_PAGES.stop - first_page, 0) * PAGE_BYTES, length)


def command_secrets(apdu: bytes) -> Iterable[int]:
    """The secret offsets of a command APDU."""
    if len(apdu) <= 5:
        return ()
    cla, ins = apdu[0], apdu[1]
    if cla == _PCSC and ins == _PCSC_WRITE:
        length = len(apdu) - 5
        secret = set(trailer_offsets(apdu[3], length))
        if length % BLOCK_BYTES:  # pages, or blocks that were cut short
            secret.update(page_offsets(apdu[3], length))
        return [5 + offset for offset in sorted(secret)]
    if ins in _SECRET_INSTRUCTIONS or (cla == _PCSC and ins == _PCSC_LOAD_KEY):
        return range(5, len(apdu))
    return ()


def answer_secrets(apdu: bytes, answer: bytes) -> Iterable[int]:
    """The secret offsets of the answer to `apdu`. The status word is never one.

    A SAM's answer to DES CRYPT can be a Mifare key. Under T=0 it comes by GET RESPONSE, for which
    the caller passes the command that is being answered: see `ApduHistory`.
    """
    if len(apdu) < 4:
        return ()
    if apdu[0] == _PCSC:
        return trailer_offsets(apdu[3], len(answer) - 2) if apdu[1] == _PCSC_READ else ()
    return range(len(answer) - 2) if apdu[1] == _DES_CRYPT else ()


class ApduHistory:
    """Remembers, for each slot, which command a GET RESPONSE fetches the answer to."""

    def __init__(self) -> None:
        self._headers: dict[object, bytes] = {}

    def answered(self, slot: object, apdu: bytes) -> bytes:
        """Note that `apdu` goes to `slot`. Returns the header of the command it gets data of."""
        if apdu[1:2] != b"\xc0" or slot not in self._headers:
            self._headers[slot] = apdu[:4]
        return self._headers[slot]


def always(data: bytes, values: Mapping[str, Any]) -> Iterable[int]:
    return range(len(data))


def apdu_command(data: bytes, values: Mapping[str, Any]) -> Iterable[int]:
    return command_secrets(data)


def apdu_answer(data: bytes, values: Mapping[str, Any]) -> Iterable[int]:
    """For a reply whose request has a field `apdu`."""
    return answer_secrets(values.get("apdu", b""), data)


def mifare_blocks(data: bytes, values: Mapping[str, Any]) -> Iterable[int]:
    """For one or more blocks that start at the field `block`. All is secret if that is unknown."""
    block = values.get("block")
    return trailer_offsets(block, len(data)) if isinstance(block, int) else range(len(data))


def written_pages(data: bytes, values: Mapping[str, Any]) -> Iterable[int]:
    """For pages that start at the field `page`. All is secret if that is unknown."""
    page = values.get("page")
    return page_offsets(page, len(data)) if isinstance(page, int) else range(len(data))


def raw_command(data: bytes, values: Mapping[str, Any]) -> Iterable[int]:
    """Any of a card's own commands may hold a key, so of most only the first byte shows."""
    if len(data) == BLOCK_BYTES:  # the second half of a Mifare write, to a block not named here
        return range(BLOCK_BYTES)
    asks = len(data) == 2 and data[0] in (mifare.READ, mifare.RATS)
    return () if asks or mifare.written_page(data) in USER_PAGES else range(1, len(data))


def raw_answer(data: bytes, values: Mapping[str, Any]) -> Iterable[int]:
    """For a reply whose request has a field `frame`."""
    sent = values.get("frame", b"")
    return trailer_offsets(sent[1], len(data)) if len(sent) > 1 and sent[0] == mifare.READ else ()
