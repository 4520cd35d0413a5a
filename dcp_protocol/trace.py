"""What a link reports about the bytes that it exchanges, with keys and PINs hidden."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class TraceEvent:
    """A frame sent (`tx`), a frame received (`rx`), or received bytes that made no frame.

    The bytes at the `hidden` offsets were secret, or a checksum over a secret, and are zeroed.
    """

    at_s: float
    direction: Literal["tx", "rx", "noise"]
    data: bytes
    hidden: frozenset[int] = frozenset()

    def hex(self) -> str:
        return " ".join("**" if i in self.hidden else f"{b:02X}" for i, b in enumerate(self.data))


Trace = Callable[[TraceEvent], None]
