"""Measure each figure beside its baseline: python -m benchmarks [NAME ...] [OPTIONS]"""

import argparse
import json
import os
import platform
import sqlite3
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks import exchange, footprint, scale, seconds, session, startup, taps
from benchmarks.commits import RELEASED, Commit, NoSuchCommit, unpack
from benchmarks.figures import LONG, QUICK, USUAL, Figure, Size, row
from benchmarks.processes import run


def _measure_fleet(size: Size, folder: Path) -> Iterator[Figure]:
    """It fails unless the centre agrees with the piles to the fen."""
    options = ("--piles", str(size.piles), "--blocked", str(size.ledger_sessions), "--json")
    results = json.loads(run(sys.executable, "-m", "benchmarks.fleet", *options).output)
    rates, small, large = (results[name] for name in ("throughput", "small", "large"))
    ours, plain = rates["sync_entries_per_s"], rates["plain_insert_rows_per_s"]
    yield Figure("sync / plain batch insert", ours, "rows/s", plain, least=0.334)
    traffic = results["traffic"]
    yield Figure("a sync with nothing new", traffic["idle_round_ms"], "ms")
    yield Figure(f"pulling {size.ledger_sessions:,} blocked cards", traffic["blocked_pull_s"], "s")
    sizes = f"{large['piles']:,} piles / {small['piles']:,}"
    for name, key, unit in (
        ("bytes", "bytes_per_pile", "B"),
        ("server time", "server_ms_per_pile", "ms"),
    ):
        yield Figure(f"{name} for each pile, {sizes}", large[key], unit, small[key], most=1.2)


BENCHMARKS = {
    "seconds": seconds.measure,
    "exchange": exchange.measure,
    "taps": taps.measure,
    "session": session.measure,
    "start": startup.measure_service,
    "commands": startup.measure_commands,
    "idle": footprint.measure_idle,
    "wear": footprint.measure_wear,
    "memory": footprint.measure_memory,
    "reports": scale.measure_reports,
    "books": scale.measure_books,
    "scale": scale.measure_pile,  # after those two, since it adds to their ledgers
    "fleet": _measure_fleet,
}


def _fsync_ms(folder: Path) -> float:
    times_s = []
    with (folder / "fsync").open("wb", buffering=0) as file:
        for _ in range(100):
            file.write(bytes(4096))
            started_s = time.perf_counter()
            os.fdatasync(file.fileno())
            times_s.append(time.perf_counter() - started_s)
    return 1000 * statistics.median(times_s)


def _machine(folder: Path) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return (
        f"{next(names, platform.machine())}, {os.cpu_count()} cores,"
        f" fsync {_fsync_ms(folder):.2f} ms, Python {platform.python_version()},"
        f" SQLite {sqlite3.sqlite_version}"
    )


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    sizes = parser.add_mutually_exclusive_group()
    sizes.add_argument("--quick", action="store_true", help="small sizes, to try things out")
    sizes.add_argument("--long", action="store_true", help="a million sessions; needs 12 GB")
    parser.add_argument(
        "--against", metavar="COMMIT", help=f"the second baseline; by default {RELEASED}"
    )
    parser.add_argument("--json", action="store_true", help="one object a figure a line")
    parser.add_argument(
        "--folder", type=Path, default=Path("/var/tmp"), help="on the disk to measure"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]!r}; use {', '.join(BENCHMARKS)}")
    if not os.access(options.folder, os.W_OK):
        parser.error(f"--folder: cannot write in {options.folder}; name a folder that you own")
    return options


def _baseline(name: str | None, folder: Path) -> Commit | None:
    """Only a commit that was asked for must be there."""
    try:
        return unpack(name or RELEASED, folder)
    except NoSuchCommit as error:
        print(f"--against: {error}" if name else f"no second baseline: {error}", file=sys.stderr)
        if name:
            raise SystemExit(2) from None
        return None


def main() -> None:
    options = _options()
    names, started_s = options.names or BENCHMARKS, time.monotonic()
    notes = sys.stderr if options.json else sys.stdout
    with tempfile.TemporaryDirectory(prefix="bench-", dir=options.folder.absolute()) as top:
        # An installed package has its bytecode, whatever the checkout and the shell have.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = f"{top}/bytecode"
        size = QUICK if options.quick else LONG if options.long else USUAL
        size = replace(size, against=_baseline(options.against, Path(top, "baseline")))
        print(_machine(Path(top)), file=notes)
        print(row("Figure", "Value", "Baseline", "Ratio", "Target"), file=notes)
        for name in (name for name in BENCHMARKS if name in names):
            minutes, load = (time.monotonic() - started_s) / 60, os.getloadavg()[0]
            print(f"\n[{name}] minute {minutes:.1f}, load {load:.1f}", file=notes, flush=True)
            with tempfile.TemporaryDirectory(dir=top) as folder:
                for figure in BENCHMARKS[name](size, Path(folder)):
                    record = {"benchmark": name, **asdict(figure), "met": figure.met}
                    print(json.dumps(record) if options.json else figure.line(), flush=True)
        print(f"\ndone in {time.monotonic() - started_s:.0f} s", file=notes)


if __name__ == "__main__":
    main()
