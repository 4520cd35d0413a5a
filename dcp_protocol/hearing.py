"""Listening to a line that is not clean: gaps, noise, echoes and frames nobody waits for."""

from collections.abc import Callable, Container

from dcp_protocol.frames import NAK, OVERHEAD, Frame, Parser
from dcp_protocol.port import Port

# Far longer than the 16 ms for which a USB adapter holds bytes back.
QUIET_S = 0.1
# A reply that is still arriving at the timeout may finish: the longest takes 0.3 s at 9600 baud.
_GRACE_S = 0.5
_MOST_BYTES = 16384  # more than the fastest line carries in one timeout

Item = Frame | bytes  # plain bytes are noise


class Hearing:
    """Collects what arrives until a deadline, or for as long after it as bytes keep coming.

    A frame among `sent` is the adapter's echo: it sets `echoed`, and is no item.
    """

    def __init__(
        self,
        port: Port,
        monotonic: Callable[[], float],
        deadline: float,
        data: bytes,
        sent: Container[bytes] = (),
    ) -> None:
        self._port = port
        self._monotonic = monotonic
        self._deadline = deadline
        self._parser = Parser()
        self._count = len(data)
        self._quiet = not data
        self._sent = sent
        self.echoed = False
        self.items = self._without_echo(self._parser.feed(data))

    def more(self) -> bool:
        """Wait for bytes or for a pause. False once it is too late."""
        left_s = self._deadline - self._monotonic()
        if left_s < -_GRACE_S or self._count > _MOST_BYTES or (self._quiet and left_s < 1e-6):
            return False
        waits_out = self._quiet
        data = self._port.read(left_s if waits_out else QUIET_S)
        self._count += len(data)
        self._quiet = not data
        self.items += self._without_echo(self._parser.feed(data))
        return bool(data) or not waits_out

    def settled(self, ignored: set[int], *, eager: bool) -> bool:
        """Whether there is no point in waiting on.

        A frame among other bytes counts only after a pause, as it may be part of a longer one.
        If `eager`, a pause after a NAK or a frame's worth of noise will do too.
        """
        if len(self.items) == 1 and not self._parser.pending and not ignored:
            only = self.items[0]
            if isinstance(only, Frame):
                return True
        if not self._quiet:
            return False
        items = [item for at, item in enumerate(self.items) if at not in ignored]
        tail = self._without_echo(self._parser.peek())
        if any(isinstance(item, Frame) for item in (*items, *tail[-1:])):
            return True
        noise = b"".join(item for item in self.items if isinstance(item, bytes))
        return eager and not tail and (noise == bytes([NAK]) or len(noise) > OVERHEAD)

    def finish(self) -> list[Item]:
        """All that was heard, with runs of noise joined."""
        joined: list[Item] = []
        for item in self.items + self._without_echo(self._parser.flush()):
            if joined and isinstance(item, bytes) and isinstance(joined[-1], bytes):
                joined[-1] += item
            else:
                joined.append(item)
        return joined

    def _without_echo(self, items: list[Item]) -> list[Item]:
        kept = [
            item for item in items if isinstance(item, bytes) or item.encode() not in self._sent
        ]
        self.echoed |= len(kept) < len(items)
        return kept
