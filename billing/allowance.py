"""How far a meter can have moved, given the pile's power and what a real meter hides.

The power limit is a running allowance. What a reading leaves unused is kept for the next only as
far as a late meter could be hiding it, which is a quarter of an hour's energy at most.
"""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import NamedTuple

from billing.timeline import Timeline
from billing.tracks import Track

_OVER_RATING_PERCENT = 110  # what a pile gives on high mains
STEP_DWH = 11_000  # the coarsest meter moves by 1 kWh; the rest is for rounding
LAG_MS = 15 * 60_000  # how far a meter's readings may be behind
_REFRESH_MS = 5 * 60_000  # how seldom a meter may be refreshed
LATE_MS = 60_000  # how late a burst may be with no silence to show for it


@dataclass(frozen=True)
class MeterRules:
    max_power_kw: int | Decimal
    wrap_dwh: int | None = None  # the value at which the meter shows 0 again

    def most_dwh(self, elapsed_ms: int) -> int:
        """What the pile can deliver in this time, at a tenth over its rating."""
        numerator, denominator = self.max_power_kw.as_integer_ratio()
        return -(-numerator * _OVER_RATING_PERCENT * elapsed_ms // (36_000 * denominator))

    def distance_dwh(self, from_dwh: int, to_dwh: int) -> int | None:
        """How far the meter turns from one value to another; None if it cannot."""
        if to_dwh >= from_dwh:
            return to_dwh - from_dwh
        if self.wrap_dwh and from_dwh <= self.wrap_dwh:
            return self.wrap_dwh - from_dwh + to_dwh
        return None


class Jump(NamedTuple):
    """A rise that came too fast, and the most that late delivery could explain at that time."""

    rise_dwh: int
    room_dwh: int
    duration_ms: int


class Reading(NamedTuple):
    meter_dwh: int
    now: Timeline
    band: str
    rules: MeterRules

    def room_dwh(self, track: Track) -> int:
        """How far the track can have got by now, leaving aside the meter's step."""
        return track.lead_dwh + self.rules.most_dwh(self.now.duration_ms - track.since_ms)

    def stand_still(self, track: Track) -> Track:
        """The track with no more room than a lagging meter needs."""
        return self._keep_room(track, self.rules.most_dwh(LAG_MS))

    def follow(self, track: Track, rise_dwh: int) -> Track:
        """The track with this rise billed, and with room for what the reading may be hiding."""
        risen = track.rise(self.meter_dwh, rise_dwh, self.now, self.band)
        if not rise_dwh:
            return self.stand_still(risen)
        # A meter that moves shows the car's pace, which may be far below the pile's rating.
        waited_ms = self.now.duration_ms - track.since_ms
        at_pace_dwh = max(
            rise_dwh * LAG_MS // max(waited_ms, 1),
            risen.energy_dwh * LAG_MS // max(self.now.duration_ms, 1),
            # A value that was refreshed just after the last reading says little of the pace.
            self.rules.most_dwh(min(waited_ms, _REFRESH_MS)),
        )
        # Room from a standstill or a burst wears off in the time that it took to gain.
        left_dwh = track.lead_dwh - max(rise_dwh, self.rules.most_dwh(waited_ms))
        hidden_dwh = max(min(at_pace_dwh, self.rules.most_dwh(LAG_MS)), left_dwh)
        return self._keep_room(risen, hidden_dwh, rise_dwh)

    def _keep_room(self, track: Track, most_dwh: int, used_dwh: int = 0) -> Track:
        lead_dwh = min(self.room_dwh(track) - used_dwh, most_dwh)
        return replace(track, since_ms=self.now.duration_ms, lead_dwh=lead_dwh)

    def rise_from(self, track: Track) -> int | None:
        """The rise, if the track can have got here within the power limit."""
        rise_dwh = self.rules.distance_dwh(track.meter_dwh, self.meter_dwh)
        if rise_dwh is None or rise_dwh > self.room_dwh(track) + STEP_DWH:
            return None
        # On a meter that wraps every value is both ahead and behind: take the nearer.
        fall_dwh = max(track.meter_dwh - self.meter_dwh, 0) or self.fall_from(track)
        return None if fall_dwh and fall_dwh < rise_dwh else rise_dwh

    def fall_from(self, track: Track) -> int | None:
        """How far back this value is, if the track has passed through it."""
        fall_dwh = self.rules.distance_dwh(self.meter_dwh, track.meter_dwh)
        return fall_dwh if fall_dwh is not None and fall_dwh <= track.counted_dwh else None

    def jump_from(self, track: Track, silence_ms: int) -> Jump | None:
        """The rise as a possible burst of late readings; None if no delay could explain it."""
        rise_dwh = self.rules.distance_dwh(track.meter_dwh, self.meter_dwh)
        # A backlog is no older than the longest silence before it, nor than the session.
        backlog_ms = silence_ms + LATE_MS + self.now.duration_ms - track.since_ms
        room_dwh = STEP_DWH + min(
            max(self.rules.most_dwh(backlog_ms), self.room_dwh(track)),
            self.rules.most_dwh(self.now.duration_ms) - track.energy_dwh,
        )
        if rise_dwh is None or rise_dwh > room_dwh + self.rules.most_dwh(LATE_MS):
            return None
        if 0 < track.meter_dwh - self.meter_dwh < rise_dwh:  # a fall, not most of a turn
            return None
        return Jump(rise_dwh, room_dwh, self.now.duration_ms)
