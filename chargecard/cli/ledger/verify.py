"""`ledger verify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from billing.textfiles import naming
from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.cli.display import printable, progress_bar
from chargecard.cli.opening import guarding_keys, open_ledger
from chargecard.errors import Failure

if TYPE_CHECKING:
    from billing.ledger.verify_report import Findings, Report


def verify(
    config: ConfigFile,
    keys: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The issuer's key file, to check TACs.")
    ] = None,
    head: Annotated[
        list[str] | None,
        typer.Option(metavar="PILE:ENTRY:HASH", help="A head printed earlier. Repeatable."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check the hash chain, sums, counters and TACs. The service may be running."""
    from billing.ledger import verify as checking
    from billing.ledger.verify_report import parse_head
    from chargecard.cards.keys import Keys
    from chargecard.issuing.tacs import expected_tacs
    from chargecard.settings import load_settings

    settings = load_settings(config)
    with naming("--head"):
        heads = [parse_head(text) for text in head or ()]
    tacs = expected_tacs(Keys.load(keys), settings.cards.purse) if keys else None
    with (
        guarding_keys(keys),
        open_ledger(settings) as ledger,
        progress_bar("Verifying") as progress,
    ):
        report = checking.verify(ledger.database, heads=heads, expected_tac=tacs, progress=progress)
    if as_json:
        print_json(report.view())
    else:
        _print(report)
    if not report.ok:
        raise Failure(f"the ledger is not sound: {printable(report.problems.first[0])}")


def print_heads(report: "Report") -> None:
    for head in report.heads:
        print(f"Head: {printable(head)}")


def _print(report: "Report") -> None:
    print(
        f"Checked {report.entries:,} entries, {report.sessions:,} sessions,"
        f" {report.movements:,} card movements and {report.tacs_checked:,} TACs."
    )
    if report.tacs_unchecked:
        print(f"Give --keys to check {report.tacs_unchecked:,} TACs.")
    _print_findings("Warning", report.warnings)
    _print_findings("Problem", report.problems)
    print_heads(report)
    if report.ok:
        print("No problem found.")


def _print_findings(title: str, findings: "Findings") -> None:
    for finding in findings.first:
        print(f"{title} ({finding.check}): {printable(finding)}")
    if more := findings.count - len(findings.first):
        print(f"... and {more:,} more")
