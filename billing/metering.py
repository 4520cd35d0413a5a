"""From meter readings to energy per band, whatever the meter, the controller and the clock do.

A reading is explained in the first of these ways that fits:

1. It continues the track being billed, or one that a reset or jump interrupted, within the power
   limit (see `billing.allowance`). Of several, the one that bills least is taken.
2. It lies among values already passed, so it is stale. If it lies within the last rise, that rise
   may have been a spike instead, and is taken back until the meter gets there again.
3. It is a new base: the meter fell or jumped, and the gap is not billed.

A jump is billed after all if the next readings bear it out and a delay in delivery explains it.
The pile must have been able to deliver it both in the whole session and in its longest silence.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from fractions import Fraction
from typing import Any

from billing.allowance import LAG_MS, LATE_MS, STEP_DWH, Jump, Reading
from billing.allowance import MeterRules as MeterRules
from billing.fees import Fees, TimeUsed
from billing.money import wh_number
from billing.tariff import Tariff
from billing.timeline import TRUSTED_MS, Timeline
from billing.tracks import Cause, Track

_YOUNG_RISES = 3  # a new base with no more rises than this may still be a glitch
_KEPT_TRACKS = 3


class Flag(StrEnum):
    CLOCK_UNTRUSTED = "clock_untrusted"
    METER_FELL = "meter_fell"
    METER_JUMPED = "meter_jumped"
    METER_REBASED = "meter_rebased"
    METER_WRAPPED = "meter_wrapped"
    READINGS_LATE = "readings_late"


@dataclass(frozen=True, slots=True)
class Usage:
    start_dwh: int
    last_dwh: int  # the last reading, believed or not
    timeline: Timeline
    track: Track
    before: Track | None = None  # `track` before its last rise
    others: tuple[Track, ...] = ()  # interrupted tracks, latest first
    jump: Jump | None = None  # from others[0] to the base of `track`
    flags: tuple[str, ...] = ()
    time_used: TimeUsed = field(default_factory=TimeUsed)  # only under a fee for time
    unchanged: bool = False  # the last reading was the same as the one before, and not final

    @classmethod
    def begin(
        cls, meter_dwh: int, at_ms: int, *, trusted: bool = True, plausible_ms: range = TRUSTED_MS
    ) -> "Usage":
        usage = cls(
            meter_dwh, meter_dwh, Timeline.begin(at_ms, trusted, plausible_ms), Track(meter_dwh)
        )
        return usage if usage.timeline.trusted else usage._flag(Flag.CLOCK_UNTRUSTED)

    @property
    def meter_dwh(self) -> int:
        """The believed meter value. A new base is believed once a reading has risen from it."""
        return (self.others[0] if self.others and not self.track.rises else self.track).meter_dwh

    @property
    def limit_base_dwh(self) -> int:
        """The value from which a limit counts, so that a jump does not reach the limit."""
        return max(self.meter_dwh, self.track.meter_dwh)

    @property
    def energy_dwh(self) -> int:
        """The energy to bill. It falls when a later reading shows an earlier one to be wrong."""
        return self.track.energy_dwh

    @property
    def unbilled_dwh(self) -> Mapping[Cause, int]:
        """What the meter reported and is not billed. A jump that it went back on does not count."""
        return self.track.unbilled_dwh

    def unbilled_view(self) -> list[dict[str, Any]]:
        causes = sorted(self.unbilled_dwh.items())
        return [{"cause": cause.value, "energy_wh": wh_number(dwh)} for cause, dwh in causes]

    @property
    def band_dwh(self) -> Mapping[str, Fraction]:
        return self.track.band_dwh

    @property
    def at_ms(self) -> int:
        return self.timeline.at_ms

    @property
    def duration_ms(self) -> int:
        return self.timeline.duration_ms

    def advance(
        self,
        meter_dwh: int,
        at_ms: int,
        elapsed_ms: int,
        tariff: Tariff,
        rules: MeterRules,
        *,
        trusted: bool = True,
        unpaid_ms: int = 0,
        final: bool = False,
    ) -> "Usage":
        """Take a reading at wall time `at_ms`, `elapsed_ms` of monotonic time after the last.

        `trusted` is False if the caller doubts `at_ms`, as a `ClockWatch` may. No fee for time
        counts `unpaid_ms` of the elapsed time: the driver had asked to stop, or could not.
        A `final` reading comes with the stop, and so is no repeat of an earlier request.
        """
        now, band = self.timeline.advance(at_ms, max(elapsed_ms, 0), tariff, trusted)
        rates = tariff.rates_at(now.began_ms)
        reading = Reading(meter_dwh, now, band or rates.in_use[0].name, rules)
        usage = (
            self._as_burst(reading)
            or self._as_rise(reading)
            or self._as_stale(reading, final)
            or self._as_new_base(reading)
        )
        if rates.fees.count_time:
            usage = replace(usage, time_used=self._time_used(usage, reading, unpaid_ms, rates.fees))
        if meter_dwh == self.last_dwh == usage.meter_dwh:  # so no backlog is on its way
            now = replace(now, longest_gap_ms=min(now.longest_gap_ms, LAG_MS - LATE_MS))
        unchanged = meter_dwh == self.last_dwh and not final
        usage = replace(usage, last_dwh=meter_dwh, timeline=now, unchanged=unchanged)
        return usage if band else usage._flag(Flag.CLOCK_UNTRUSTED)

    def plainly_follows(self, earlier: "Usage", tariff: Tariff) -> bool:
        """Whether the meter has only run on or stood, in one band and under a steady clock.

        A later reading can then be billed from `earlier` just as well as from this one.
        """
        doubts = (self.flags, self.others, self.jump, self.unbilled_dwh)
        return (
            doubts == (earlier.flags, earlier.others, earlier.jump, earlier.unbilled_dwh)
            and self.energy_dwh >= earlier.energy_dwh
            and self.timeline.plainly_follows(earlier.timeline, tariff)
        )

    def _time_used(self, after: "Usage", reading: Reading, unpaid_ms: int, fees: Fees) -> TimeUsed:
        """The time up to a reading that is not believed counts as neither flowing nor idle."""
        elapsed_ms = reading.now.duration_ms - self.duration_ms
        paid_ms = max(elapsed_ms - unpaid_ms, 0)
        rise_dwh = after.energy_dwh - self.energy_dwh
        if rise_dwh > 0:
            lags = rise_dwh > reading.rules.most_dwh(elapsed_ms)
            return self.time_used.flowed(paid_ms, LAG_MS if lags else 0, fees.idle)
        if reading.meter_dwh == self.last_dwh == after.meter_dwh:
            return self.time_used.stood(paid_ms, fees.idle)
        return self.time_used

    def _as_burst(self, reading: Reading) -> "Usage | None":
        if self.jump is None:
            return None
        origin, rules = self.others[0], reading.rules
        rise_dwh = rules.distance_dwh(origin.meter_dwh, reading.meter_dwh)
        if rise_dwh is None or rise_dwh < self.jump.rise_dwh:
            return None
        waited_ms = reading.now.duration_ms - self.jump.duration_ms
        if rise_dwh > self.jump.room_dwh + rules.most_dwh(waited_ms):
            return None
        # The rest of the burst may use the rest of the room.
        lead_dwh = self.jump.room_dwh - STEP_DWH
        origin = replace(origin, since_ms=self.jump.duration_ms, lead_dwh=lead_dwh)
        track = reading.follow(origin, rise_dwh)
        usage = replace(self, track=track, before=origin, others=self.others[1:], jump=None)
        return usage._flag(Flag.READINGS_LATE)

    def _as_rise(self, reading: Reading) -> "Usage | None":
        origin, rise_dwh = self.track, reading.rise_from(self.track)
        for other in self._rivals(reading, rise_dwh):
            other_dwh = reading.rise_from(other)
            if other_dwh is None:
                fall_dwh = reading.fall_from(other)
                if fall_dwh is not None and rise_dwh is not None and fall_dwh < rise_dwh:
                    return self._flag(Flag.METER_FELL)  # a stale reading of the other track
            elif rise_dwh is None or other.energy_dwh + other_dwh <= origin.energy_dwh + rise_dwh:
                origin, rise_dwh = other, other_dwh
        if rise_dwh is None:
            return None
        track = reading.follow(origin, rise_dwh)
        if origin is not self.track:
            others = [self.track] if self.track.rises else []
            others += [other for other in self.others if other is not origin]
            usage = replace(self, track=track, before=origin, others=tuple(others), jump=None)
        else:
            before = self.before if self._may_be_on_a_spike(rise_dwh) else origin
            usage = replace(self, track=track, before=before)
            if rise_dwh and self.others and not origin.rises:
                usage = usage._flag(Flag.METER_REBASED)
        wrapped = reading.meter_dwh < origin.meter_dwh
        return usage._flag(Flag.METER_WRAPPED) if wrapped else usage

    def _may_be_on_a_spike(self, rise_dwh: int) -> bool:
        """Whether the last rise can still be taken back: the meter has hardly moved since."""
        if not rise_dwh or self.before is None:
            return not rise_dwh
        young = self.track.rises - self.before.rises < _YOUNG_RISES
        return young and self.energy_dwh - self.before.energy_dwh > max(10 * rise_dwh, STEP_DWH)

    def _rivals(self, reading: Reading, rise_dwh: int | None) -> tuple[Track, ...]:
        """The interrupted tracks that may explain this reading instead."""
        if not self.others:
            return ()
        if rise_dwh is None:
            # Time makes any higher value plausible on an old track. A stale reading is not that,
            # and nor is a second jump on top of one that was refused.
            fall_dwh = reading.fall_from(self.track)
            return tuple(
                other
                for other in self.others
                if (fall_dwh is None or (reading.rise_from(other) or 0) < fall_dwh)
                and not other.meter_dwh < self.track.meter_dwh < reading.meter_dwh
            )
        # A new meter that has counted steadily up to the old one's value is not the old one.
        if self.track.rises > _YOUNG_RISES and rise_dwh <= self.track.counted_dwh:
            return ()
        return self.others

    def _as_stale(self, reading: Reading, final: bool) -> "Usage | None":
        fall_dwh = reading.fall_from(self.track)
        if fall_dwh is None:
            known = any(reading.fall_from(other) is not None for other in self.others)
            return self._flag(Flag.METER_FELL) if known and reading.meter_dwh else None
        usage = self._flag(Flag.METER_FELL)
        if self.before is None or reading.meter_dwh == 0:  # 0 is a reset, not the end of a spike
            recounts = self.last_dwh == 0 or Cause.RESET in self.unbilled_dwh
            recounted_dwh = max(reading.meter_dwh - self.last_dwh, 0) if recounts else 0
            return replace(
                usage, track=self.track.unbilled(Cause.RESET, recounted_dwh), before=None
            )
        rise_dwh = self.track.energy_dwh - self.before.energy_dwh - fall_dwh
        # The value before the rise, seen once more, is only a repeated request.
        if rise_dwh < 0 or (rise_dwh == 0 and reading.meter_dwh != self.last_dwh and not final):
            return usage
        track = self.before.rise(reading.meter_dwh, rise_dwh, reading.now, reading.band)
        track = replace(
            track,
            since_ms=self.track.since_ms,
            lead_dwh=self.track.lead_dwh + fall_dwh,
            unbilled_dwh=self.unbilled_dwh,
        )
        return replace(usage, track=track.unbilled(Cause.FELL, fall_dwh))

    def _as_new_base(self, reading: Reading) -> "Usage":
        if self.others and not self.track.rises:  # that base was a glitch, and is forgotten
            origin, *older = self.others
            # Were it to come again, the time since must not have made room for it.
            if reading._replace(meter_dwh=self.track.meter_dwh).rise_from(origin):
                origin = reading.stand_still(origin)
        else:
            origin, older = self.track, list(self.others[: _KEPT_TRACKS - 1])
        rise_dwh = reading.meter_dwh - origin.meter_dwh
        track = reading.stand_still(self.track).rebase(reading.meter_dwh, reading.now)
        track = replace(track, unbilled_dwh=origin.unbilled_dwh)
        track = track.unbilled(Cause.JUMPED, max(rise_dwh, 0))
        jump = reading.jump_from(origin, self.timeline.longest_gap_ms)
        usage = replace(self, track=track, before=None, others=(origin, *older), jump=jump)
        return usage._flag(Flag.METER_JUMPED if rise_dwh > 0 else Flag.METER_FELL)

    def _flag(self, flag: Flag) -> "Usage":
        if flag in self.flags:
            return self
        return replace(self, flags=tuple(sorted((*self.flags, flag.value))))

    def to_dict(self) -> dict[str, Any]:
        """The stored form. Ledgers hold it for ever, and older releases read it: only add keys."""
        tracks = (self.track, *self.others)
        billed = (band for track in (*tracks, self.before) if track for band in track.band_dwh)
        bands = list(dict.fromkeys((*billed, *self.timeline.band_ms)))
        stored = {
            "v": 1,
            "start": self.start_dwh,
            "last": self.last_dwh,
            "time": self.timeline.to_list(),
            "bands": bands,
            "tracks": [track.to_list(bands) for track in tracks],
            "before": self.before.to_list(bands) if self.before else None,
            "jump": list(self.jump) if self.jump else None,
            "flags": list(self.flags),
        }
        unbilled = [track.unbilled_dwh for track in (*tracks, self.before) if track]
        if any(unbilled):  # for each of `tracks`, then for `before`
            stored["unbilled"] = [{str(c): dwh for c, dwh in each.items()} for each in unbilled]
        if any(self.time_used):
            stored["time_used"] = list(self.time_used)
        if self.unchanged:
            stored["unchanged"] = True
        return stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Usage":
        if stored["v"] != 1:
            raise ValueError(f"usage format {stored['v']} is newer than this version can read")
        lists = [*stored["tracks"], *filter(None, [stored["before"]])]
        track, *others = (
            Track.from_list(each, stored["bands"], unbilled)
            for each, unbilled in zip(lists, stored.get("unbilled", [{}] * len(lists)), strict=True)
        )
        before = others.pop() if stored["before"] else None
        return cls(
            stored["start"],
            stored["last"],
            Timeline.from_list(stored["time"]),
            track,
            before,
            tuple(others),
            Jump(*stored["jump"]) if stored["jump"] else None,
            tuple(stored["flags"]),
            TimeUsed(*stored.get("time_used", ())),
            bool(stored.get("unchanged")),
        )
