"""A connector's energy meter, as real ones are: it moves in steps, lags and glitches."""

from collections import deque
from typing import NamedTuple


class Reading(NamedTuple):
    shown_dwh: int
    sound_dwh: int | None  # what it would show but for its jumps; None for a glitch


class Meter:
    def __init__(self, start_dwh: int, step_dwh: int, refresh_s: int) -> None:
        self.step_dwh = step_dwh
        self.glitches: deque[int] = deque()  # what the next readings show instead
        self.jumped_dwh = 0
        self._refresh_s = refresh_s
        self._true_dwh = self._refreshed_dwh = start_dwh

    @property
    def counted_dwh(self) -> int:
        return self._whole_steps(self._true_dwh)

    @property
    def register_dwh(self) -> int:
        return self.counted_dwh + self.jumped_dwh

    def run(self, dwh: int, seconds: int, now_s: float, limit_dwh: int | None) -> int:
        """Energy flows until the register shows the limit. Returns how much it has counted."""
        before_dwh = self.counted_dwh
        if limit_dwh is not None:
            at_limit_dwh = -self._whole_steps(self.jumped_dwh - limit_dwh)
            dwh = max(min(dwh, at_limit_dwh - self._true_dwh), 0)
        self._true_dwh += dwh
        age_s = int(now_s) % self._refresh_s
        if age_s < seconds:
            self._refreshed_dwh = self._true_dwh - dwh * age_s // seconds
        return self.counted_dwh - before_dwh

    def read(self, *, at_rest: bool, checked: bool = False) -> Reading:
        """With the contactor open a meter catches up. A `checked` reading is never a glitch."""
        if at_rest:
            self._refreshed_dwh = self._true_dwh
        if checked:
            self.glitches.clear()
        if self.glitches:
            return Reading(self.glitches.popleft(), None)
        sound_dwh = self._whole_steps(self._refreshed_dwh)
        return Reading(sound_dwh + self.jumped_dwh, sound_dwh)

    def _whole_steps(self, dwh: int) -> int:
        return dwh // self.step_dwh * self.step_dwh
