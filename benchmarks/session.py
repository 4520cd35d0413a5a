"""The service's processor time, in all its threads, for one whole session."""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import Figure, Size
from benchmarks.processes import cpu_s
from benchmarks.taps import REMOVAL_S, Driver, driving

READINGS = 60
_PARTS = (
    "  the two taps, with the stop",
    f"  {READINGS} readings",
    "  plug, unplug, and polls of the empty reader",
)


def _session_s(driver: Driver) -> tuple[float, float, float]:
    """By `_PARTS`, from before the plug until the pile has seen the card go."""
    pid = driver.service.pid
    before_s = cpu_s(pid)
    taps_s = driver.start().cpu_s
    readings_s = -cpu_s(pid)
    driver.meter(READINGS)
    readings_s += cpu_s(pid)
    taps_s += driver.stop_and_settle().cpu_s
    time.sleep(REMOVAL_S)
    return taps_s, readings_s, cpu_s(pid) - before_s - taps_s - readings_s


def measure(size: Size, folder: Path) -> Iterator[Figure]:
    piles = [(folder / f"pile{number}", code) for number, code in enumerate(size.codes)]
    with driving(piles) as drivers:
        # The first round fills the caches.
        _, *rounds = [[_session_s(each) for each in drivers] for _ in range(size.sessions + 1)]
    means_ms = [
        [1000 * statistics.mean(part) for part in zip(*sessions, strict=True)]
        for sessions in zip(*rounds, strict=True)
    ]
    yield size.compared("processor time for a session", map(sum, means_ms), "ms", most=0.5)
    for name, parts_ms in zip(_PARTS, zip(*means_ms, strict=True), strict=True):
        yield size.compared(name, parts_ms, "ms")
