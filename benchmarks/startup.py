"""How long the service and the commands take to start, against importing what they stand on."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.emulator import emulating
from benchmarks.figures import Figure, Size, median_ms
from benchmarks.processes import CHARGECARD, run, start_s

# Only what the service cannot run without: not Alembic, cryptography, httpx or Rich.
_DEPENDENCIES = "fastapi, prometheus_client, serial, sqlalchemy, typer, uvicorn"
_CAPTURES = {"dcp": "02 00 02 31 11 20 03", "apdu": "80 5C 00 02 04"}


def in_turn(count: int, *timings: Callable[[], float]) -> list[float]:
    """The median of each, in ms. They alternate, after a first round that fills the caches."""
    rounds = [[timing() for timing in timings] for _ in range(count + 1)]
    return [median_ms(column) for column in zip(*rounds[1:], strict=True)]


def _importing(modules: str) -> Callable[[], float]:
    return lambda: run(sys.executable, "-c", f"import {modules}").seconds


def _command(*arguments: str | Path) -> Callable[[], float]:
    return lambda: run(*CHARGECARD, *arguments).seconds


def measure_service(size: Size, folder: Path) -> Iterator[Figure]:
    def on_new_ledger() -> float:
        (folder / "ledger.db").unlink()
        return start_s(folder)

    with emulating(folder):
        imports, start, first = in_turn(
            size.starts, _importing(_DEPENDENCIES), lambda: start_s(folder), on_new_ledger
        )
    yield Figure("start to healthy / importing dependencies", start, "ms", imports, most=1.5)
    yield Figure("  the one start that makes the ledger", first, "ms", imports)


def measure_commands(size: Size, folder: Path) -> Iterator[Figure]:
    commands = {"--help": _command("--help")}
    for protocol, text in _CAPTURES.items():
        (folder / protocol).write_text(text)
        commands[f"decode {protocol}"] = _command(
            "decode", "--protocol", protocol, folder / protocol
        )
    # `import rich` alone loads next to nothing; a program that prints with it needs its console.
    baselines = _importing("typer, rich.console"), _importing("typer, rich")
    console, bare, *times = in_turn(size.starts, *baselines, *commands.values())
    for name, time_ms in zip(commands, times, strict=True):
        yield Figure(f"{name} / import typer, rich.console", time_ms, "ms", console, most=2)
        yield Figure(f"{name} / import typer, rich", time_ms, "ms", bare, most=2)
