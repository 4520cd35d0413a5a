"""A long ledger and a long blocked list, against short ones."""

import json
import os
import pty
import random
import resource
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path

from benchmarks.commits import CHECKOUT
from benchmarks.emulator import emulating
from benchmarks.figures import Figure, Size, median_ms
from benchmarks.ledgers import synthesise
from benchmarks.processes import CHARGECARD, Run, Service, run, serving, start_s, write_settings
from benchmarks.startup import in_turn
from benchmarks.taps import driving

SHORT = 1000
_FLAT = 1.2  # also taken as the bound of "linear" and "flat"
_PAGES = 200


def _pile_with(sessions: int, folder: Path) -> Path:
    """The folder of a pile with such a ledger. The benchmarks of one run share it."""
    pile = folder.with_name(f"pile-{sessions}")
    if not pile.exists():
        synthesise(pile, sessions)
        os.sync()
    return pile


def _on(folder: Path, *command: str | Path) -> Run:
    return run(*CHARGECARD, *command, "--config", write_settings(folder), "--json")


def _block_cards(folder: Path, count: int) -> Run:
    dice, path = random.Random(2), folder / "blocked.csv"
    with path.open("w") as file:  # numbers on both sides of those that will tap
        file.writelines(f"8{dice.randrange(10**19):019}\n" for _ in range(count))
    imported = _on(folder, "lists", "import", path, "--list", "blocked")
    assert json.loads(imported.output)["cards"] == count
    return imported


def _page_s(service: Service) -> float:
    started_s = time.perf_counter()
    assert len(service.get("sessions")["sessions"]) == 50
    return time.perf_counter() - started_s


def measure_pile(size: Size, folder: Path) -> Iterator[Figure]:
    count = size.ledger_sessions
    long, short = _pile_with(count, folder), _pile_with(SHORT, folder)
    stored = (long / "ledger.db").stat().st_size
    yield Figure("ledger size for a session", stored / count / 1024, "KiB")
    many, few = _block_cards(long, count), _block_cards(short, SHORT)
    sizes = f"{count:,} / {SHORT:,}"
    yield Figure(f"list import, {count:,} cards", many.seconds, "s")
    yield Figure(f"list import's peak memory, {sizes}", many.peak_mib, "MiB", few.peak_mib)
    os.sync()

    def compared(name: str, long_ms: float, short_ms: float) -> Figure:
        return Figure(f"{name}, {sizes}", long_ms, "ms", short_ms, most=_FLAT)

    with driving([(long, CHECKOUT), (short, CHECKOUT)]) as drivers:
        rounds = [
            [driver.start().heard_s for driver in drivers]
            + [driver.settle().heard_s for driver in drivers]
            for _ in range(size.starts)
        ]
    taps_ms = [median_ms(column) for column in zip(*rounds, strict=True)]
    yield compared("card to charging", *taps_ms[:2])
    yield compared("card to settled", *taps_ms[2:])
    with emulating(long), emulating(short):
        starts = (partial(start_s, each) for each in (long, short))
        yield compared("restart", *in_turn(size.starts, *starts))
        with serving(long) as one, serving(short) as other:
            pages = (partial(_page_s, each) for each in (one, other))
            yield compared("GET /v1/sessions", *in_turn(_PAGES, *pages))
    lists = (lambda each=each: _on(each, "ledger", "list").seconds for each in (long, short))
    yield compared("ledger list", *in_turn(size.starts, *lists))


def _shows_bar(folder: Path, *command: str | Path) -> bool:
    """Whether the command draws a percentage, when its standard error is a terminal."""
    ours, theirs = pty.openpty()
    arguments = [*CHARGECARD, *command, "--config", write_settings(folder)]
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        with suppress(OSError):  # Linux ends a pseudo-terminal with EIO
            while data := os.read(ours, 4096):
                shown += data
    os.close(ours)
    return b"100%" in shown


def measure_reports(size: Size, folder: Path) -> Iterator[Figure]:
    counts = (size.ledger_sessions, size.ledger_sessions // 10)
    piles = [_pile_with(count, folder) for count in counts]
    sizes = " / ".join(f"{count:,}" for count in counts)
    export = ("ledger", "export", "--output", folder / "sessions.csv")
    for command, counted in ((export, "rows"), (("ledger", "verify"), "sessions")):
        name, runs = command[1], [_on(pile, *command) for pile in piles]
        assert tuple(json.loads(each.output)[counted] for each in runs) == counts
        long_us, short_us = (1e6 * each.seconds / n for each, n in zip(runs, counts, strict=True))
        yield Figure(f"{name}: time a session, {sizes}", long_us, "us", short_us, most=_FLAT)
        long_mib, short_mib = (each.peak_mib for each in runs)
        yield Figure(f"{name}: peak memory, {sizes}", long_mib, "MiB", short_mib, most=_FLAT)
        bars = _shows_bar(_pile_with(SHORT, folder), *command)
        yield Figure(f"{name}: progress bars on a terminal", int(bars), "", least=1)


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure_books(size: Size, folder: Path) -> Iterator[Figure]:
    """It fails unless the revenue and the debits are those of every session."""
    counts = (size.ledger_sessions, size.ledger_sessions // 10)
    sizes, times_us, peaks_mib = " / ".join(f"{count:,}" for count in counts), [], []
    for count in counts:
        pile = _pile_with(count, folder)
        each = json.loads(_on(pile, "ledger", "list").output)["sessions"][0]["amount"]
        before_s = _children_cpu_s()
        done = _on(pile, "ledger", "books", "--output", folder / "days.csv")
        times_us.append(1e6 * (_children_cpu_s() - before_s) / count)
        peaks_mib.append(done.peak_mib)
        books = json.loads(done.output)
        assert books["revenue"] == books["taken_from_cards"] == str(Decimal(each) * count)
    yield Figure(f"books: CPU time a session, {sizes}", times_us[0], "us", times_us[1], most=_FLAT)
    yield Figure(f"books: peak memory, {sizes}", peaks_mib[0], "MiB", peaks_mib[1], most=_FLAT)
    bars = _shows_bar(_pile_with(SHORT, folder), "ledger", "books")
    yield Figure("books: progress bars on a terminal", int(bars), "", least=1)
