"""A virtual Mifare Ultralight: 16 pages, with lock bits and one-time bits."""

from functools import reduce
from operator import xor
from typing import Any

from chargecard.sim.mifare import Refused

_PAGES = 16
_LOCK_PAGE, _ONE_TIME_PAGE = 2, 3


class Ultralight:
    """The bits that freeze the lock bits themselves are stored but not enforced."""

    def __init__(self, uid: bytes) -> None:
        if len(uid) != 7:
            raise ValueError(f"an Ultralight's UID has 7 bytes, not {len(uid)}")
        self.uid = uid
        first = uid[:3] + bytes([reduce(xor, uid[:3], 0x88)])
        self.pages = [first, uid[3:], bytes([reduce(xor, uid[3:]), 0x48, 0, 0])]
        self.pages += [bytes(4)] * (_PAGES - len(self.pages))

    def reset(self) -> bytes:
        return b""

    def dump(self) -> dict[str, Any]:
        pages = [page.hex() for page in self.pages]
        return {"kind": "ultralight", "uid": self.uid.hex(), "pages": pages}

    def read(self, page: int) -> bytes:
        """Four pages, wrapping round at the end."""
        if page not in range(_PAGES):
            raise Refused(f"there is no page {page}")
        return b"".join(self.pages[(page + step) % _PAGES] for step in range(4))

    def write(self, page: int, data: bytes) -> None:
        locks = int.from_bytes(self.pages[_LOCK_PAGE][2:], "little")
        if page not in range(_LOCK_PAGE, _PAGES) or (page > _LOCK_PAGE and locks >> page & 1):
            raise Refused(f"page {page} cannot be written")
        if page == _LOCK_PAGE:
            data = bytes(2) + data[2:]
        if page <= _ONE_TIME_PAGE:
            data = bytes(old | new for old, new in zip(self.pages[page], data, strict=True))
        self.pages[page] = data
