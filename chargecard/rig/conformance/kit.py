"""The first-day file: the doctor's findings and every check, from one run or several.

It holds what the support file holds, and the checks' words, scrubbed in the same way.
"""

import json
from pathlib import Path
from statistics import median
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from billing.export import atomic_file
from billing.textfiles import open_text
from chargecard.api.token_file import read_token
from chargecard.diagnose.bundle import bundle_of, scrub
from chargecard.diagnose.doctor import diagnose_pile, diagnose_port
from chargecard.errors import UsageError
from chargecard.readers.contract import Wiring
from chargecard.rig.conformance.stand import Stand
from chargecard.rig.results import Result, Verdict
from chargecard.settings import Settings

_MAX_BYTES = 16 << 20
_MAX_RUNS = 50
_TIMEOUT = "reader.reply_timeout_ms"


class Timing(BaseModel):
    count: int
    median_ms: int
    worst_ms: int


class Run(BaseModel):
    card: str | None
    scrap: bool
    results: list[Result]
    timings: dict[str, Timing]
    settings: dict[str, Any]
    doctor: dict[str, Any]


class _File(BaseModel):
    chargecard_kit: Literal[1]
    runs: list[Run]


def earlier_runs(path: Path) -> list[Run]:
    """Call it before the checks, so that a wrong name costs nothing."""
    if not path.absolute().parent.is_dir():
        raise UsageError(f"--kit: the folder of {path} does not exist; make it first")
    if not path.exists():
        return []
    with open_text(path, _MAX_BYTES) as file:
        text = file.read()
    try:
        runs = _File.model_validate_json(text).runs
    except ValidationError:
        raise UsageError(f"--kit: {path} exists and is no first-day file; name a new one") from None
    if len(runs) >= _MAX_RUNS:
        raise UsageError(f"--kit: {path} holds {_MAX_RUNS} runs already; name a new file")
    return runs


def ask_doctor(port: str, settings: Settings | None, wiring: Wiring) -> dict[str, Any]:
    if settings:
        report = diagnose_pile(settings, wiring, read_token, port=port)
    else:
        report = diagnose_port(port, wiring)
    return bundle_of(report, settings, "en", wiring.clock.wall_ms())


def run_of(stand: Stand, results: list[Result], doctor: dict[str, Any]) -> Run:
    timings = {
        name: Timing(
            count=len(times),
            median_ms=round(1000 * median(times)),
            worst_ms=round(1000 * max(times)),
        )
        for name, times in sorted(stand.times.items())
    }
    return Run(
        card=stand.kind,
        scrap=stand.plan.scrap,
        results=[
            Result(each.name, each.title, each.verdict, scrub(each.detail), round(each.seconds, 3))
            for each in results
        ],
        timings=timings,
        settings=stand.settings,
        doctor=doctor,
    )


def write_kit(path: Path, runs: list[Run]) -> dict[str, Any]:
    """Returns the summary with which the file begins."""
    summary = _summary(runs)
    content = {"chargecard_kit": 1, **summary, "runs": [run.model_dump() for run in runs]}
    with atomic_file(path) as file:
        json.dump(content, file, ensure_ascii=False, indent=1)
        file.write("\n")
    return summary


def _summary(runs: list[Run]) -> dict[str, Any]:
    results = [(n, result) for n, run in enumerate(runs, 1) for result in run.results]
    tried = {result.name for _, result in results if result.verdict is not Verdict.SKIPPED}
    settings: dict[str, Any] = {}
    timings: dict[str, Timing] = {}
    for run in runs:
        settings |= run.settings
        for name, timing in run.timings.items():
            timings[name] = max(timing, timings.get(name, timing), key=lambda it: it.worst_ms)
    timeouts = [each for run in runs if isinstance(each := run.settings.get(_TIMEOUT), int)]
    if timeouts:
        settings[_TIMEOUT] = max(timeouts)
    return {
        "departures": [
            {"run": n, "check": each.name, "expected": each.title, "found": each.detail}
            for n, each in results
            if each.verdict is Verdict.FAILED
        ],
        "untested": {each.name: each.detail for _, each in results if each.name not in tried},
        "timings": {name: timing.model_dump() for name, timing in timings.items()},
        "settings": settings,
    }
