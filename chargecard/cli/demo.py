"""`chargecard demo`."""

import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from chargecard.cli.common import AsJson, print_json
from dcp_protocol.trace import TraceEvent


def demo(
    driver: Annotated[str, typer.Option(help="The reader family to emulate.")] = "dcp",
    frames: Annotated[bool, typer.Option("--frames", help="Show the frames too.")] = False,
    as_json: AsJson = False,
) -> None:
    """Charge a virtual card on an emulated reader, and print the receipt."""
    from billing.money import format_money
    from chargecard.cli.receipt import format_receipt
    from chargecard.rig.demo import ZONE, run_demo

    def show(event: TraceEvent) -> None:
        print(f"{event.direction:>12}  {event.hex()}", file=sys.stderr if as_json else sys.stdout)

    with tempfile.TemporaryDirectory() as folder:
        say = (lambda _: None) if as_json else print
        outcome = run_demo(Path(folder), driver, say, show if frames else None)
    before, after = format_money(outcome.balance_before), format_money(outcome.balance_after)
    if as_json:
        print_json(outcome.session.view() | {"balance_before": before, "balance_after": after})
    else:
        print(f"\n{format_receipt(outcome.session, ZONE)}\n")
        print(f"The card itself read {before} before, and reads {after} now.")
