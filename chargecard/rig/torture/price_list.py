"""The tariffs of the fault runs: as a file for the pile, and as the auditor's own sums, in fen."""

from dataclasses import dataclass
from datetime import date, timedelta
from fractions import Fraction

HOUR_MS, MINUTE_MS = 3_600_000, 60_000
GRACE_MINUTES = 5

_BANDS = {
    "peak": ("1.02537", "0.80000"),
    "valley": ("0.31009", "0.40000"),
    "sharp": ("1.52341875", "0.80000"),
    "deep": ("-0.55066875", "0.40000"),
}
_FEN_PER_DWH = {name: (Fraction(a) + Fraction(b)) / 100 for name, (a, b) in _BANDS.items()}
# The bands of even and of odd hours, so that many sessions cross a change of price.
_ORDINARY, _SEASON, _HOLIDAY = ("peak", "valley"), ("valley", "sharp"), ("deep", "peak")
# A run begins an hour before midnight here, as the season ends and the holiday begins.
_ZONE, _HOURS_BEHIND_UTC = "Etc/GMT+3", 3


@dataclass(frozen=True)
class PriceList:
    dates: bool = False  # a season and a holiday, with eight decimals and a negative price
    start: int = 0
    per_minute: int = 0
    idle_per_minute: int = 0
    idle_maximum: int = 10**6
    minimum: int = 0
    maximum: int = 10**6

    def toml(self) -> str:
        lines = [f'timezone = "{_ZONE}"', _periods(_ORDINARY)]
        for name in self._bands():
            electricity, service = _BANDS[name]
            lines += [f'bands.{name} = {{ electricity = "{electricity}", service = "{service}" }}']
        fees = {
            "start": self.start,
            "per_minute": self.per_minute,
            "minimum": self.minimum,
            "maximum": self.maximum,
            "idle.per_minute": self.idle_per_minute,
            "idle.maximum": self.idle_maximum,
        }
        if self != PriceList(self.dates):
            lines += [f"fees.{key} = {fen // 100}.{fen % 100:02}" for key, fen in fees.items()]
            lines += [f"fees.idle.grace_minutes = {GRACE_MINUTES}"]
        if self.dates:
            lines += ["[[schedules]]", 'dates = ["2026-01-05"]', _periods(_HOLIDAY)]
            lines += ["[[schedules]]", 'dates = ["12-20..01-04"]', _periods(_SEASON)]
        return "\n".join(lines)

    def fen_per_dwh(self, hour: int) -> Fraction:
        """In this hour, counted from 1970 in UTC."""
        days, local_hour = divmod(hour - _HOURS_BEHIND_UTC, 24)
        day, bands = date(1970, 1, 1) + timedelta(days), _ORDINARY
        if self.dates and day == date(2026, 1, 5):
            bands = _HOLIDAY
        elif self.dates and not (1, 4) < (day.month, day.day) < (12, 20):
            bands = _SEASON
        return _FEN_PER_DWH[bands[local_hour % 2]]

    def every_price(self) -> list[Fraction]:
        return [_FEN_PER_DWH[name] for name in self._bands()]

    def for_time(self, flowing_ms: int, idle_ms: int) -> Fraction:
        idle = min(Fraction(self.idle_per_minute * idle_ms, MINUTE_MS), Fraction(self.idle_maximum))
        return Fraction(self.per_minute * flowing_ms, MINUTE_MS) + idle

    def most_for_time(self, span_ms: int) -> Fraction:
        return self.for_time(span_ms, span_ms)

    def total(self, dwh: int, cost: Fraction) -> int:
        """The bill, from what the energy and the time cost."""
        start, least = (self.start, self.minimum) if dwh else (0, 0)
        return min(max((start + cost + Fraction(1, 2)) // 1, least), self.maximum)

    def _bands(self) -> list[str]:
        return list(_BANDS if self.dates else _ORDINARY)


def _periods(bands: tuple[str, str]) -> str:
    hours = (f'{{ from = "{hour}:00", band = "{bands[hour % 2]}" }}' for hour in range(24))
    return f"periods = [{', '.join(hours)}]"


PLAIN = PriceList()
PRICE_LISTS = (
    PLAIN,
    PriceList(dates=True, start=50, minimum=200, maximum=2500),
    PriceList(dates=True, start=30, per_minute=3, idle_per_minute=10, idle_maximum=1500),
)
