"""Which bytes are keys or PINs. The functions that take `values` are rules for layout fields."""

from collections.abc import Iterable, Mapping
from typing import Any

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
_BLOCK_SIZE = 16


def is_trailer(block: int) -> bool:
    """Whether this Mifare Classic block holds its sector's keys."""
    return block % 4 == 3 if block < 128 else block % 16 == 15


def has_access_bits(block: bytes) -> bool:
    """Whether bytes 6 to 8 hold each access bit with its inverse, as a sector trailer's must."""
    if len(block) != _BLOCK_SIZE:
        return False
    bits = int.from_bytes(block[6:9], "little")
    return (bits ^ bits >> 12) & 0xFFF == 0xFFF


def trailer_offsets(first_block: int, length: int) -> list[int]:
    """The offsets that lie in sector trailers, of `length` bytes that start at `first_block`."""
    return [
        offset
        for block, start in enumerate(range(0, length, _BLOCK_SIZE), first_block)
        if is_trailer(block)
        for offset in range(start, min(start + _BLOCK_SIZE, length))
    ]


def command_secrets(apdu: bytes) -> Iterable[int]:
    """The secret offsets of a command APDU."""
    if len(apdu) <= 5:
        return ()
    cla, ins = apdu[0], apdu[1]
    if cla == _PCSC and ins == _PCSC_WRITE:
        return [5 + i for i in trailer_offsets(apdu[3], len(apdu) - 5)]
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
