"""A session's time: how long it has spent in each band, and whether its clock can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from billing.tariff import Tariff
from billing.times import DAY_MS

TRUSTED_MS = range(1_704_067_200_000, 7_258_118_400_000)  # the years 2024 to 2199
# Readings in a file may be older. An unset clock shows 1970 or 2000, so this is from 2001.
RECORDED_MS = range(978_307_200_000, TRUSTED_MS.stop)
_JITTER_MS = 2000
_LONGEST_GAP_MS = 366 * DAY_MS  # bounds the work of cutting a gap into periods
_LONGEST_STEP_MS = 366 * DAY_MS  # a stale date may be months behind, but not years


class ClockWatch:
    """Whether the wall clock can be believed. Feed it both clocks at each use."""

    def __init__(self) -> None:
        # The wall time at monotonic 0, by the furthest setting that was believed.
        self._origin_ms: int | None = None

    def trusts(self, wall_ms: int, monotonic_ms: int) -> bool:
        """False while the clock is not set, or is over a year ahead of where it was running."""
        if wall_ms not in TRUSTED_MS:
            return False
        origin_ms = wall_ms - monotonic_ms
        known_ms = origin_ms if self._origin_ms is None else self._origin_ms
        if origin_ms - known_ms > _LONGEST_STEP_MS:
            return False
        self._origin_ms = max(known_ms, origin_ms)
        return True


@dataclass(frozen=True, slots=True)
class Timeline:
    began_ms: int
    at_ms: int
    # The furthest that the clock has got by running. A step ahead does not move it, so a clock
    # that comes back from one has not stepped back. 0 until the clock has been believed.
    high_water_ms: int
    duration_ms: int
    longest_gap_ms: int  # the longest silence that may have left a backlog of readings
    band_ms: Mapping[str, int]
    plausible_ms: range = TRUSTED_MS  # not stored: only a quote has another

    @classmethod
    def begin(
        cls, at_ms: int, trusted: bool = True, plausible_ms: range = TRUSTED_MS
    ) -> "Timeline":
        return cls(at_ms, at_ms, at_ms if trusted else 0, 0, 0, {}, plausible_ms)

    @property
    def trusted(self) -> bool:
        ahead_ms = self.at_ms - self.high_water_ms
        return self.at_ms in self.plausible_ms and -_JITTER_MS <= ahead_ms <= _LONGEST_STEP_MS

    def advance(
        self, at_ms: int, elapsed_ms: int, tariff: Tariff, trusted: bool = True
    ) -> tuple["Timeline", str | None]:
        """The timeline at the next reading, and the band then: None if the clock was in doubt.

        Time for which the clock cannot be trusted counts in the cheapest band.
        """
        rates = tariff.rates_at(self.began_ms)
        steady = trusted and self._ran_steadily(at_ms, elapsed_ms)
        if not steady:
            trusted_ms = 0
        elif self.trusted:
            trusted_ms = elapsed_ms
        else:
            trusted_ms = min(max(at_ms - self.high_water_ms, 0), elapsed_ms)
        band_ms = dict(self.band_ms)
        if trusted_ms < elapsed_ms:
            cheapest = rates.in_use[0].name
            band_ms[cheapest] = band_ms.get(cheapest, 0) + elapsed_ms - trusted_ms
        band = None
        for band, span_ms in rates.spans(at_ms - trusted_ms, at_ms, tariff.zone):
            band_ms[band] = band_ms.get(band, 0) + span_ms
        timeline = Timeline(
            self.began_ms,
            at_ms,
            self._high_water_ms(at_ms, elapsed_ms),
            self.duration_ms + elapsed_ms,
            max(self.longest_gap_ms, elapsed_ms),
            band_ms,
            self.plausible_ms,
        )
        if timeline.trusted and not trusted:
            timeline = replace(timeline, high_water_ms=0)
        if not (steady and self.trusted):
            return timeline, None
        return timeline, band or rates.band_at(at_ms, tariff.zone)

    def plainly_follows(self, earlier: "Timeline", tariff: Tariff) -> bool:
        """Whether the clock has run on from `earlier` with no step, and inside one band."""
        step_ms = self.at_ms - earlier.at_ms - (self.duration_ms - earlier.duration_ms)
        if abs(step_ms) > _JITTER_MS or self.trusted != earlier.trusted:
            return False
        spans = tariff.rates_at(self.began_ms).spans(earlier.at_ms, self.at_ms + 1, tariff.zone)
        return not self.trusted or len({band for band, _ in spans}) <= 1

    def _high_water_ms(self, at_ms: int, elapsed_ms: int) -> int:
        if self.high_water_ms not in self.plausible_ms:
            return at_ms
        return max(self.high_water_ms, min(at_ms, self.high_water_ms + elapsed_ms))

    def _ran_steadily(self, at_ms: int, elapsed_ms: int) -> bool:
        step_ms = abs(at_ms - self.at_ms - elapsed_ms)
        return (
            self.at_ms in self.plausible_ms
            and at_ms in self.plausible_ms
            and self.at_ms - self.high_water_ms <= _LONGEST_STEP_MS
            and elapsed_ms <= _LONGEST_GAP_MS
            and step_ms <= _JITTER_MS + elapsed_ms // 1000  # NTP slews by up to 0.05 %
        )

    def to_list(self) -> list[Any]:
        times = [self.began_ms, self.at_ms, self.high_water_ms]
        return [
            *times,
            self.duration_ms,
            self.longest_gap_ms,
            list(map(list, self.band_ms.items())),
        ]

    @classmethod
    def from_list(cls, stored: list[Any]) -> "Timeline":
        began_ms, at_ms, high_water_ms, duration_ms, longest_gap_ms, band_ms = stored
        return cls(began_ms, at_ms, high_water_ms, duration_ms, longest_gap_ms, dict(band_ms))
