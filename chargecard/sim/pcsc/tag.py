"""A virtual ISO 15693 tag."""

from typing import Any

from chargecard.sim.mifare import Refused

BLOCK_BYTES = 4
_ALL_INFO = 0x0F


class VicinityTag:
    """`locked` holds block numbers, "afi" and "dsfid"."""

    def __init__(self, uid: bytes, block_count: int = 28) -> None:
        if len(uid) != 8:
            raise ValueError(f"an ISO 15693 UID has 8 bytes, not {len(uid)}")
        self.uid = uid
        self.blocks = [b"\xff" * BLOCK_BYTES] * block_count
        self.registers = {"dsfid": 0, "afi": 0}
        self.locked: set[int | str] = set()

    def reset(self) -> bytes:
        return b""

    def dump(self) -> dict[str, Any]:
        return {
            "kind": "iso15693",
            "uid": self.uid.hex(),
            "blocks": [block.hex() for block in self.blocks],
            "locked": sorted(self.locked, key=str),
            **self.registers,
        }

    def read(self, block: int) -> bytes:
        self._check(block)
        return self.blocks[block]

    def write(self, block: int, data: bytes) -> None:
        self._check(block, to_change=True)
        self.blocks[block] = data

    def set(self, register: str, value: int) -> None:
        self._check(register, to_change=True)
        self.registers[register] = value

    def lock(self, what: int | str) -> None:
        self._check(what, to_change=True)
        self.locked.add(what)

    def locks(self, block: int, count: int) -> bytes:
        self._check(block + count - 1)
        return bytes(number in self.locked for number in range(block, block + count))

    def system_info(self) -> bytes:
        registers = bytes([self.registers["dsfid"], self.registers["afi"]])
        size_and_chip = bytes([len(self.blocks) - 1, BLOCK_BYTES - 1, 1])
        return bytes([_ALL_INFO]) + self.uid + registers + size_and_chip

    def _check(self, what: int | str, *, to_change: bool = False) -> None:
        if isinstance(what, int) and what >= len(self.blocks):
            raise Refused(f"there is no block {what}")
        if to_change and what in self.locked:
            raise Refused(f"{what} is locked")
