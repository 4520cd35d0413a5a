"""A track is one explanation of a meter's readings, with the energy that it would bill."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from fractions import Fraction
from typing import Any

from billing.timeline import Timeline

# Each rise that spans two bands lengthens the fractions. Only weeks of such readings get this far.
_LONGEST_DENOMINATOR_BITS = 512
_GRID = 10**30


class Cause(StrEnum):
    """Why energy that the meter reported is not billed."""

    JUMPED = "meter_jumped"  # the pile cannot have delivered it
    FELL = "meter_fell"  # the meter took it back, and has not got there again
    RESET = "meter_reset"  # counted from 0 again, through values that were billed before


@dataclass(frozen=True, slots=True)
class Track:
    meter_dwh: int
    energy_dwh: int = 0
    band_dwh: Mapping[str, Fraction] = field(default_factory=dict)
    # The session's time in each band at this reading. The next rise is spread over what follows.
    band_ms: Mapping[str, int] = field(default_factory=dict)
    # Energy and rising readings since the base: the session's start, or a reset or jump.
    counted_dwh: int = 0
    rises: int = 0
    # At `since_ms` into the session the meter may have been `lead_dwh` above `meter_dwh`.
    # The power limit counts from there. The lead is negative after a step that ran ahead of it.
    since_ms: int = 0
    lead_dwh: int = 0
    unbilled_dwh: Mapping[Cause, int] = field(default_factory=dict)

    def rise(self, meter_dwh: int, rise_dwh: int, now: Timeline, band: str) -> "Track":
        """Bill a rise evenly over the time since this reading, or in `band` if there was none."""
        if not rise_dwh:
            return replace(self, band_ms=now.band_ms)
        waited_ms = self.waited_ms(now) or {band: 1}
        total_ms = sum(waited_ms.values())
        band_dwh = dict(self.band_dwh)
        for name, span_ms in waited_ms.items():
            band_dwh[name] = band_dwh.get(name, 0) + Fraction(rise_dwh * span_ms, total_ms)
        if len(waited_ms) > 1:
            _shorten(band_dwh)
        return Track(
            meter_dwh,
            self.energy_dwh + rise_dwh,
            band_dwh,
            now.band_ms,
            self.counted_dwh + rise_dwh,
            self.rises + 1,
            self.since_ms,
            self.lead_dwh,
            self.unbilled_dwh,
        ).unbilled(Cause.FELL, -rise_dwh)

    def rebase(self, meter_dwh: int, now: Timeline) -> "Track":
        """Count on from another meter value, billing nothing for the gap."""
        return replace(self, meter_dwh=meter_dwh, band_ms=now.band_ms, counted_dwh=0, rises=0)

    def unbilled(self, cause: Cause, more_dwh: int) -> "Track":
        """Record more energy as not billed, or less."""
        if more_dwh <= 0 and cause not in self.unbilled_dwh:
            return self
        totals = {**self.unbilled_dwh, cause: self.unbilled_dwh.get(cause, 0) + more_dwh}
        return replace(self, unbilled_dwh={each: dwh for each, dwh in totals.items() if dwh > 0})

    def waited_ms(self, now: Timeline) -> dict[str, int]:
        """The time in each band since this reading."""
        return {
            band: span_ms
            for band, total_ms in now.band_ms.items()
            if (span_ms := total_ms - self.band_ms.get(band, 0))
        }

    def to_list(self, bands: list[str]) -> list[Any]:
        return [
            self.meter_dwh,
            [str(self.band_dwh.get(band, 0)) for band in bands],
            [self.band_ms.get(band, 0) for band in bands],
            *(self.counted_dwh, self.rises, self.since_ms, self.lead_dwh),
        ]

    @classmethod
    def from_list(cls, stored: list[Any], bands: list[str], unbilled: Mapping[str, int]) -> "Track":
        meter_dwh, energies, spans, counted_dwh, rises, since_ms, lead_dwh = stored
        band_dwh = {b: Fraction(e) for b, e in zip(bands, energies, strict=True) if e != "0"}
        band_ms = {band: span for band, span in zip(bands, spans, strict=True) if span}
        counts = (counted_dwh, rises, since_ms, lead_dwh)
        unbilled_dwh = {Cause(cause): dwh for cause, dwh in unbilled.items()}
        return cls(meter_dwh, int(sum(band_dwh.values())), band_dwh, band_ms, *counts, unbilled_dwh)


def _shorten(band_dwh: dict[str, Fraction]) -> None:
    """Keep the stored form bounded, moving under 1e-30 dWh a band and keeping the sum."""
    if max(dwh.denominator for dwh in band_dwh.values()).bit_length() > _LONGEST_DENOMINATOR_BITS:
        total = sum(band_dwh.values())
        largest = max(band_dwh, key=band_dwh.__getitem__)
        for band, dwh in band_dwh.items():
            band_dwh[band] = Fraction(dwh * _GRID // 1, _GRID)
        band_dwh[largest] += total - sum(band_dwh.values())
