"""A virtual Mifare Classic S50 or S70: keys, access bits and value blocks."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from chargecard.readers.contract import KeyType
from dcp_protocol.mifare import decode_value, encode_value, trailer_of

Model = Literal["S50", "S70"]
ValueMode = Literal["increment", "decrement", "restore"]

FACTORY_KEY = b"\xff" * 6
_FACTORY_TRAILER = FACTORY_KEY + bytes.fromhex("FF078069") + FACTORY_KEY
_BLOCK_COUNT = {"S50": 64, "S70": 256}

# By access bits C1 C2 C3, the keys that may: read, write, increment, and
# decrement, transfer or restore.
_READ, _WRITE, _INCREMENT, _DECREMENT = range(4)
_DATA_RIGHTS = {
    0b000: ("AB", "AB", "AB", "AB"),
    0b010: ("AB", "", "", ""),
    0b100: ("AB", "B", "", ""),
    0b110: ("AB", "B", "B", "AB"),
    0b001: ("AB", "", "", "AB"),
    0b011: ("B", "B", "", ""),
    0b101: ("B", "", "", ""),
    0b111: ("", "", "", ""),
}
# Likewise for a trailer, the keys that may: write the keys, write the access bits, read key B.
_TRAILER_RIGHTS = {
    0b000: ("A", "", "A"),
    0b010: ("", "", "A"),
    0b100: ("B", "", ""),
    0b110: ("", "", ""),
    0b001: ("A", "A", "A"),
    0b011: ("B", "B", ""),
    0b101: ("", "B", ""),
    0b111: ("", "", ""),
}


class Refused(Exception):
    """The card refused a key or an operation, and is idle until it is activated again."""


class MifareClassic:
    """A card as it leaves the factory. Set `blocks` directly to put it in any other state."""

    def __init__(self, uid: bytes, model: Model = "S50") -> None:
        if len(uid) not in (4, 7, 10):
            raise ValueError(f"a UID has 4, 7 or 10 bytes, not {len(uid)}")
        if model not in _BLOCK_COUNT:
            raise ValueError("a Mifare Classic is an S50 or an S70")
        self.uid = uid
        self.model = model
        self.sak = 0x08 if model == "S50" else 0x18
        # In the order sent: the low byte, with the UID's size in its top bits, comes first.
        self.atqa = bytes([(len(uid) // 3 - 1) << 6 | (4 if model == "S50" else 2), 0])
        self.blocks = [
            _FACTORY_TRAILER if block == trailer_of(block) else bytes(16)
            for block in range(_BLOCK_COUNT[model])
        ]
        check = bytes([uid[0] ^ uid[1] ^ uid[2] ^ uid[3]]) if len(uid) == 4 else b""
        self.blocks[0] = (uid + check + bytes([self.sak]) + self.atqa).ljust(16, b"\0")
        self._opened: int | None = None  # the trailer of the authenticated sector
        self._key_type: KeyType = "A"
        self._register: bytes | None = None

    def reset(self) -> bytes:
        self._opened = self._register = None
        return b""

    def dump(self) -> dict[str, Any]:
        return {
            "kind": "mifare",
            "uid": self.uid.hex(),
            "model": self.model,
            "blocks": [block.hex() for block in self.blocks],
        }

    @classmethod
    def restore(cls, dump: Mapping[str, Any]) -> Self:
        card = cls(bytes.fromhex(dump["uid"]), dump["model"])
        blocks = [bytes.fromhex(block) for block in dump["blocks"]]
        if len(blocks) != len(card.blocks) or any(len(block) != 16 for block in blocks):
            raise ValueError(f"an {card.model} has {len(card.blocks)} blocks of 16 bytes")
        card.blocks = blocks
        return card

    def authenticate(self, block: int, key: bytes, key_type: KeyType = "A") -> None:
        if not 0 <= block < len(self.blocks):
            raise self._refuse(f"there is no block {block}")
        trailer = self.blocks[trailer_of(block)]
        if key != (trailer[:6] if key_type == "A" else trailer[10:]):
            raise self._refuse("wrong key")
        self._opened, self._key_type, self._register = trailer_of(block), key_type, None

    def read(self, block: int) -> bytes:
        if block != self._opened:
            self._require(block, _READ)
            return self.blocks[block]
        trailer = self.blocks[block]
        shows_key_b = self._key_type in _TRAILER_RIGHTS[self._access(block)][2]
        return bytes(6) + trailer[6:10] + (trailer[10:] if shows_key_b else bytes(6))

    def write(self, block: int, data: bytes) -> None:
        if len(data) != 16:
            raise self._refuse("a block has 16 bytes")
        if block != self._opened:
            self._require(block, _WRITE)
            self._store(block, data)
            return
        keys, bits, _ = (self._key_type in who for who in _TRAILER_RIGHTS[self._access(block)])
        if not (keys or bits):
            raise self._refuse("the access bits forbid it")
        old = self.blocks[block]
        key_source = data if keys else old
        self.blocks[block] = key_source[:6] + (data if bits else old)[6:10] + key_source[10:]

    def calculate(self, mode: ValueMode, block: int, amount: int = 0) -> None:
        """Put a value block, changed by `amount`, in the card's register for `transfer`."""
        self._require(block, _INCREMENT if mode == "increment" else _DECREMENT)
        value = decode_value(self.blocks[block])
        if value is None:
            raise self._refuse(f"block {block} is not a value block")
        value += {"increment": amount, "decrement": -amount, "restore": 0}[mode]
        if not -(2**31) <= value < 2**31:
            raise self._refuse("the value would overflow")
        self._register = encode_value(value, self.blocks[block][12])

    def transfer(self, block: int) -> None:
        self._require(block, _DECREMENT)
        if self._register is None:
            raise self._refuse("there is nothing to transfer")
        self._store(block, self._register)

    def _store(self, block: int, data: bytes) -> None:
        if block == 0:
            raise self._refuse("block 0 is read-only")
        self.blocks[block] = bytes(data)

    def _require(self, block: int, right: int) -> None:
        if self._key_type not in _DATA_RIGHTS[self._access(block)][right] or block == self._opened:
            raise self._refuse("the access bits forbid it")

    def _access(self, block: int) -> int:
        """C1 C2 C3 of a block, once it is seen that the sector is open and usable."""
        if trailer_of(block) != self._opened:
            raise self._refuse(f"the sector of block {block} is not authenticated")
        b6, b7, b8 = self.blocks[trailer_of(block)][6:9]
        c1, c2, c3 = b7 >> 4, b8 & 15, b8 >> 4
        if (b6 ^ 0xFF, ~b7 & 15) != (c2 << 4 | c1, c3):
            raise self._refuse("the access bits are malformed, so the sector is blocked for good")

        def bits(group: int) -> int:
            return (c1 >> group & 1) << 2 | (c2 >> group & 1) << 1 | c3 >> group & 1

        if self._key_type == "B" and _TRAILER_RIGHTS[bits(3)][2]:
            raise self._refuse("key B is readable, so it opens nothing")
        return bits(block & 3 if block < 128 else (block & 15) // 5)

    def _refuse(self, reason: str) -> Refused:
        self.reset()
        return Refused(reason)
