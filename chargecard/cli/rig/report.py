"""How `run` and `conform` report."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chargecard.cli.common import print_json
from chargecard.cli.display import printable
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from chargecard.rig.results import Result

JunitFile = Annotated[
    Path | None, typer.Option("--junit", help="Also write JUnit XML here.", metavar="FILE")
]


def check_junit(path: Path | None) -> None:
    """`--junit *.scenario` is an easy slip, and must not cost the first of those files."""
    if path is None:
        return
    if path.suffix.lower() != ".xml" or path.is_dir() or not path.parent.is_dir():
        raise UsageError(f"--junit {path}: name a .xml file in a folder that exists")


def report(suite: str, coming: Iterable["Result"], junit: Path | None, as_json: bool) -> None:
    """Print each result as it comes. Exits with 1 if any failed, and 2 if none ran."""
    from chargecard.rig.results import Verdict, junit_xml, tally

    marks = {Verdict.PASSED: "pass", Verdict.FAILED: "FAIL", Verdict.SKIPPED: "skip"}
    results = []
    for result in coming:
        results.append(result)
        if not as_json:
            print(printable(f"{marks[result.verdict]}  {result.name}  {result.title}".rstrip()))
            print(f"      {printable(result.detail)}\n" * bool(result.detail), end="", flush=True)
    counts = tally(results)
    if as_json:
        ok = bool(counts["passed"] and not counts["failed"])
        print_json({"ok": ok, **counts, "results": [asdict(result) for result in results]})
    else:
        print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    if junit:
        junit.write_text(junit_xml(suite, results), encoding="utf-8")
    if counts["failed"]:
        raise typer.Exit(1)
    if not counts["passed"]:
        raise UsageError("everything was skipped, so nothing is tested; see the reasons above")
