"""Tells an adapter's echo from the reader's answer, which can be the very same bytes."""

from collections import deque

_AWAITED = 8


class Echo:
    """A copy of a frame whose reply is unlike it shows that the adapter echoes.

    From then on, the first copy of each packet that was sent is its echo.
    """

    def __init__(self) -> None:
        self.heard = False
        self._awaited: deque[bytes] = deque(maxlen=_AWAITED)

    def expect(self, packet: bytes, *, unlike_reply: bool = False) -> None:
        if self.heard or unlike_reply:
            self._awaited.append(packet)

    def take(self, packet: bytes) -> bool:
        """Whether this is an echo. Bytes keep their order, so no older one can follow it."""
        if packet not in self._awaited:
            return False
        while self._awaited.popleft() != packet:
            pass
        self.heard = True
        return True
