"""What a benchmark is given, and what it reports."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from benchmarks.commits import CHECKOUT, Commit

T = TypeVar("T", float, tuple[float, ...])


@dataclass(frozen=True)
class Figure:
    """`most` and `least` bound the ratio to the baseline, or the value if it has no baseline."""

    name: str
    value: float
    unit: str
    baseline: float | None = None
    most: float | None = None
    least: float | None = None

    @property
    def ratio(self) -> float | None:
        return None if self.baseline is None else self.value / self.baseline

    @property
    def met(self) -> bool | None:
        judged = self.value if self.ratio is None else self.ratio
        if self.most is not None:
            return judged <= self.most
        return None if self.least is None else judged >= self.least

    def line(self) -> str:
        value = f"{_number(self.value)} {self.unit}"
        baseline = ratio = target = ""
        if self.baseline is not None:
            baseline, ratio = f"{_number(self.baseline)} {self.unit}", f"{self.ratio:.3f}x"
        if self.met is not None:
            bound = f"<= {self.most:g}" if self.least is None else f">= {self.least:g}"
            target = f"{bound}{'x' if ratio else ''} {'met' if self.met else 'MISSED'}"
        return row(self.name, value, baseline, ratio, target)


@dataclass(frozen=True)
class Size:
    exchanges: int
    cards: int
    taps: int
    sessions: int
    starts: int
    idle_s: int
    soak_sessions: int
    ledger_sessions: int
    piles: int
    against: Commit | None = None

    @property
    def codes(self) -> list[Path]:
        """Where the services come from: the checkout, and then the baseline if there is one."""
        return [CHECKOUT, self.against.folder] if self.against else [CHECKOUT]

    def compared(
        self, name: str, values: Iterable[float], unit: str, most: float | None = None
    ) -> Figure:
        """`values` are in the order of `codes`. With no baseline there is no target either."""
        ours, *theirs = values
        if self.against is None:
            return Figure(name, ours, unit)
        return Figure(f"{name} / {self.against.name}", ours, unit, theirs[0], most=most)


QUICK = Size(2000, 3, 8, 1, 2, 3, 100, 3000, 20)
USUAL = Size(20_000, 21, 200, 4, 7, 15, 3000, 30_000, 100)
LONG = Size(20_000, 21, 600, 21, 21, 30, 100_000, 1_000_000, 1000)


def row(name: str, value: str, baseline: str, ratio: str, target: str) -> str:
    return f"{name:60} {value:>14} {baseline:>14} {ratio:>9}  {target}".rstrip()


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"


def percentile(samples: Sequence[T], percent: int) -> T:
    """By nearest rank, so that it is a sample that was really seen."""
    return sorted(samples)[math.ceil(len(samples) * percent / 100) - 1]


def median_ms(seconds: Sequence[float]) -> float:
    return 1000 * statistics.median(seconds)
