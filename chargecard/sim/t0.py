"""How a contact card answers under T=0, when the reader does not hide it."""

from collections.abc import Callable

_GET_RESPONSE = b"\xc0\x00\x00"


class T0:
    """Data cannot flow both ways in one command, and Le must be exact.

    With `bare_9000` the card says 9000 where others announce their answer with 61xx.
    """

    def __init__(self, *, bare_9000: bool = False) -> None:
        self._bare_9000 = bare_9000
        self._held = b""

    def exchange(self, apdu: bytes, process: Callable[[bytes], bytes]) -> bytes:
        held, self._held = self._held, b""
        if held and len(apdu) == 5 and apdu[1:4] == _GET_RESPONSE:
            return self._fetch(held, apdu[4] or 256)
        answer = process(apdu)
        length = len(answer) - 2
        if length <= 0:
            return answer
        if len(apdu) == 5:
            return answer if length == (apdu[4] or 256) else bytes([0x6C, length & 0xFF])
        self._held = answer
        return b"\x90\x00" if self._bare_9000 else bytes([0x61, length & 0xFF])

    def _fetch(self, held: bytes, wanted: int) -> bytes:
        length = len(held) - 2
        if wanted == length:
            return held
        if wanted > length:
            self._held = held
            return bytes([0x6C, length])
        self._held = held[wanted:]
        return held[:wanted] + bytes([0x61, (length - wanted) & 0xFF])
