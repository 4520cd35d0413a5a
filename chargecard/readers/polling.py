"""Waiting for a card on the host, with a reader that answers each look at once."""

import math
from collections.abc import Callable

from chargecard.clock import Clock
from chargecard.readers.contract import Card

_RESET_EVERY_S = 0.43
_RESET_TAKES_S = 0.014
_NEARBY_S = 1.0


class Polling:
    """Looks for a card every `pause_s`, and says when the field must be reset first.

    "No card" may mean a card that was half activated, and now ignores every request. So the field
    is reset for a lone look, for each look while a card has lately been near, and otherwise often
    enough that an arriving card is seen within half a second.
    """

    def __init__(self, clock: Clock, pause_s: float) -> None:
        self._clock = clock
        self._pause_s = pause_s
        self._reset_at = self._nearby_until = self._missed_at = -math.inf
        self._doubted = True  # an earlier host may have left a card active

    def doubt(self) -> None:
        """A card may be active, or the reader may have restarted with its field off."""
        self._doubted = True

    def find(self, look: Callable[[bool], Card | None], wait_ms: int) -> Card | None:
        """`look(reset)` activates a card once, after resetting the field if it is told to."""
        clock, pause_s = self._clock, min(self._pause_s, wait_ms / 1000)
        now = clock.monotonic()
        deadline = now + wait_ms / 1000
        while True:
            if self._doubted:  # counted from now, since serving a slow card takes seconds
                self._doubted, self._nearby_until = False, now + _NEARBY_S
            # The pace holds from one call to the next, and a reset takes up part of a pause.
            due = max(now, self._missed_at + pause_s)
            reset = not wait_ms or now < self._nearby_until or due + pause_s > self._reset_at
            if reset:
                self._reset_at = due + _RESET_EVERY_S
                due -= _RESET_TAKES_S
            if due > now:
                clock.sleep(due - now)
            if card := look(reset):
                self._missed_at = -math.inf
                self.doubt()
                return card
            now = self._missed_at = clock.monotonic()
            if now >= deadline:
                return None
