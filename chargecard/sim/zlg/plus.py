"""A virtual Mifare PLUS 4K that goes from security level 0 straight to level 3.

It compares keys, and does no AES and no MACs: those stay between the module and the card. Access
bits are stored but not enforced.
"""

from collections.abc import Iterator
from typing import Any

from chargecard.sim.mifare import Refused
from dcp_protocol.mifare import decode_value, encode_value, is_trailer, sector_and_block

_ATS = bytes.fromhex("0C75778002C1052F2F01BCD6")
_BLOCKS = range(256)
_SECTOR_KEYS = range(0x4000, 0x4050)
_CARD_KEYS = range(0x9000, 0x9004)
_MASTER_KEY, _CONFIGURATION_KEY = 0x9000, 0x9001
_DEFAULT_KEY = b"\xff" * 16


def _key_blocks(block: int) -> tuple[int, int]:
    sector = sector_and_block(block)[0]
    return _SECTOR_KEYS[2 * sector], _SECTOR_KEYS[2 * sector + 1]


class MifarePlus:
    type_b = False

    def __init__(self, uid: bytes) -> None:
        self.uid = uid
        self.level = 0
        self.memory: dict[int, bytes] = {}  # what has been written, by block
        self._key_block: int | None = None

    def reset(self) -> bytes:
        self._key_block = None
        return _ATS

    def process(self, apdu: bytes) -> bytes:
        return b"\x6d\x00"

    def dump(self) -> dict[str, Any]:
        memory = {f"{block:04x}": data.hex() for block, data in self.memory.items()}
        return {"kind": "plus", "uid": self.uid.hex(), "level": self.level, "memory": memory}

    def personalise(self, block: int, data: bytes) -> None:
        if self.level or not any(block in part for part in (_BLOCKS[1:], _SECTOR_KEYS, _CARD_KEYS)):
            raise Refused("this block cannot be personalised")
        self.memory[block] = data

    def commit(self) -> None:
        if self.level or not {_MASTER_KEY, _CONFIGURATION_KEY} <= self.memory.keys():
            raise Refused("the card is past level 0, or lacks its master or configuration key")
        self.level = 3

    def authenticate(self, key_block: int, key: bytes, *, first: bool) -> None:
        known = key_block in _SECTOR_KEYS or key_block in _CARD_KEYS
        in_turn = self.level == 3 and (first or self._key_block is not None)
        if not (known and in_turn and key == self._key(key_block)):
            raise Refused("the key is wrong, or out of turn")
        self._key_block = key_block

    def reset_auth(self) -> None:
        self._key_block = None

    def read(self, block: int, count: int) -> bytes:
        if block not in _BLOCKS:
            raise Refused("keys cannot be read")
        return b"".join(self.memory.get(at, bytes(16)) for at in self._run(block, count))

    def write(self, block: int, data: bytes) -> None:
        if block == 0:
            raise Refused("block 0 is read-only")
        for index, at in enumerate(list(self._run(block, len(data) // 16))):
            self.memory[at] = data[16 * index :][:16]

    def change_value(self, block: int, by: int, to: int) -> None:
        data = self.read(block, 1)
        value = decode_value(data)
        if value is None or not -(2**31) <= value + by < 2**31:
            raise Refused("the block holds no value, or the value would overflow")
        self.write(to, encode_value(value + by, data[12]))

    def _key(self, key_block: int) -> bytes:
        return self.memory.get(key_block, _DEFAULT_KEY)

    def _run(self, block: int, count: int) -> Iterator[int]:
        """`count` blocks that the present key opens. Only a single one may be a trailer."""
        for _ in range(count):
            if count > 1 and is_trailer(block):
                block += 1
            if not self._opens(block):
                raise Refused(f"block {block} is not authenticated")
            yield block
            block += 1

    def _opens(self, block: int) -> bool:
        if self._key_block is None:
            return False
        if block in _CARD_KEYS:
            return self._key_block in (block, _MASTER_KEY)
        if block in _SECTOR_KEYS:
            return block // 2 == self._key_block // 2
        if block not in _BLOCKS or self._key_block not in _SECTOR_KEYS:
            return False
        # Sectors that share a key need no new authentication.
        return self._key(_key_blocks(block)[self._key_block % 2]) == self._key(self._key_block)
