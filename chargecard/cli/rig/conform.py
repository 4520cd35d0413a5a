"""`chargecard rig conform`."""

import json
import signal
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chargecard.cli.common import AsJson
from chargecard.cli.display import printable
from chargecard.cli.rig.report import JunitFile, check_junit, report
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from chargecard.readers.contract import Wiring
    from chargecard.rig.conformance.stand import Stand
    from chargecard.rig.results import Result
    from chargecard.settings import Settings


def _file(flag: str, text: str) -> object:
    return typer.Option(flag, help=text, metavar="FILE")


def conform(
    port: Annotated[
        str | None,
        typer.Option("--port", help="A serial port, a URL or a PC/SC name.", metavar="PORT"),
    ] = None,
    scrap_card: Annotated[
        bool,
        typer.Option(
            "--scrap-card", help="The card on the reader may be written to, locked or ruined."
        ),
    ] = False,
    junit: JunitFile = None,
    as_json: AsJson = False,
    everything: Annotated[
        bool, typer.Option("--all", help="Any family, and what no manual promises of it or a card.")
    ] = False,
    config: Annotated[Path | None, _file("--config", "Has the port and the card profile.")] = None,
    kit: Annotated[
        Path | None, _file("--kit", "As --all, with the doctor, into a file to send.")
    ] = None,
    keys: Annotated[Path | None, _file("--keys", "The scrap card's issuer keys.")] = None,
    pin_file: Annotated[Path | None, _file("--pin-file", "Holds the scrap card's PIN.")] = None,
) -> None:
    """Check a ZLG600A-DCP against its manual, or any reader, card and SAM. It resets the SAMs."""
    from chargecard.cards.keys import Keys
    from chargecard.cli.card_desk import read_pin
    from chargecard.diagnose.ports import is_pcsc_name
    from chargecard.readers.contract import ReaderConfig, Wiring
    from chargecard.readers.registry import check_reader
    from chargecard.rig.conformance.stand import Plan, Stand
    from chargecard.rig.conformance.visit import check_all, check_manual, require_idle
    from chargecard.settings import load_settings

    check_junit(junit)
    everything = everything or kit is not None
    if (keys or pin_file) and not (scrap_card and everything):
        raise UsageError("--keys and --pin-file need --scrap-card, and --all or --kit")
    settings = load_settings(config) if config else None
    if settings:
        require_idle(settings)
        reader = replace(settings.reader.config(), port=port or settings.reader.port)
        plan = Plan(reader, settings.cards.purse)
    elif port and port.strip():
        by_name = everything and is_pcsc_name(port)
        plan = Plan(ReaderConfig(port, "pcsc" if by_name else "dcp"))
    else:
        raise UsageError("name the reader with --port PORT, or --config FILE")
    if plan.config.driver != "dcp" and not everything:
        raise UsageError(f"the settings name a {plan.config.driver} reader; add --all")
    check_reader(plan.config)
    pin = read_pin(pin_file) if pin_file else None
    plan = replace(plan, scrap=scrap_card, keys=Keys.load(keys) if keys else None, pin=pin)
    wiring = Wiring()
    stand = Stand(plan, wiring)
    with ExitStack() as stack:
        # SIGTERM now ends the command as Ctrl-C does, which restores the baud rate and the card.
        earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, earlier)
        if everything:
            results = check_all(stand, wiring)
        else:
            results = check_manual(plan.config.port, wiring, scrap=scrap_card)
        if kit:
            results = _into_kit(kit, results, stand, settings, wiring, quiet=as_json)
        report("chargecard.rig.conform", results, junit, as_json)


def _into_kit(
    path: Path,
    coming: "Iterator[Result]",
    stand: "Stand",
    settings: "Settings | None",
    wiring: "Wiring",
    *,
    quiet: bool,
) -> "Iterator[Result]":
    from chargecard.rig.conformance import kit

    runs, results = kit.earlier_runs(path), []
    doctor = kit.ask_doctor(stand.plan.config.port, settings, wiring)
    try:
        for result in coming:
            results.append(result)
            yield result
    finally:  # a run that is cut short is worth sending too
        summary = kit.write_kit(path, [*runs, kit.run_of(stand, results, doctor)])
    if not quiet:
        print("\nSettings that suit:")
        for key, value in summary["settings"].items():
            print(printable(f"  {key} = {json.dumps(value)}"))
        print(printable(f"Still untested: {', '.join(summary['untested']) or 'nothing'}"))
        print(printable(f"Wrote {path}. It holds no secret, and no whole card number."))
