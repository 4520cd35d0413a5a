"""`chargecard doctor`: what is wrong with a pile or a card, and the cure."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from billing.columns import Language
from chargecard.cli.common import AsJson, print_json, usual_settings
from chargecard.cli.display import format_table, printable
from chargecard.cli.language import of_locale, speak
from chargecard.errors import UsageError


def doctor(
    port: Annotated[
        str | None,
        typer.Option(
            "--port",
            help="The one port to probe, or a PC/SC reader's name. Without it or --config, the"
            " ports are listed.",
            metavar="PORT",
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            "--config",
            help="The pile's settings: also check ledger, disk, clock and tariff, and go through"
            " the service if it runs.",
            metavar="FILE",
        ),
    ] = None,
    card: Annotated[
        str | None,
        typer.Option(
            "--card",
            help="Tell why this card was refused, and what it owes. The last 4 digits will do.",
            metavar="NUMBER",
        ),
    ] = None,
    bundle: Annotated[
        Path | None,
        typer.Option("--bundle", help="Write a support file, free of secrets.", metavar="FILE"),
    ] = None,
    lang: Annotated[
        Language | None,
        typer.Option(
            "--lang", help="The language. Without it, the locale's.", case_sensitive=False
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Find out what is wrong with a reader, a pile or a card. Changes nothing."""
    from billing.card_ids import card_ending, parse_card_id
    from chargecard.api.token_file import read_token
    from chargecard.diagnose.bundle import write_bundle
    from chargecard.diagnose.doctor import diagnose_pile, diagnose_port
    from chargecard.diagnose.findings import any_failed
    from chargecard.readers.contract import Wiring
    from chargecard.settings import load_settings

    speak(language := lang or of_locale())
    if card is not None:
        config = config or usual_settings()
    _check_arguments(port, config, card, bundle)
    number = None if card is None else card_ending(card) or parse_card_id(card)
    settings, wiring = load_settings(config) if config else None, Wiring()
    if settings:
        report = diagnose_pile(settings, wiring, read_token, port=port, card=number)
    else:
        report = diagnose_port(port, wiring)
    views = [finding.view(language) for finding in report.findings]
    failed = any_failed(report.findings)
    if as_json:
        print_json({"ok": not failed, "findings": views})
    else:
        _print(views, language)
    if bundle:
        write_bundle(bundle, report, settings, language, wiring.clock.wall_ms())
        if not as_json:
            print(_words(language)["bundle"].format(path=printable(bundle)))
    if failed:
        raise typer.Exit(1)


def _check_arguments(
    port: str | None, config: Path | None, card: str | None, bundle: Path | None
) -> None:
    if port is not None and not port.strip():
        raise UsageError("--port is empty; name a port, or leave it out to list them")
    if card is not None and config is None:
        raise UsageError("--card is looked up in the pile's ledger; add --config FILE")
    if bundle and os.path.lexists(bundle):
        raise UsageError(f"--bundle: {bundle} exists already; name a new file")
    if bundle and not bundle.absolute().parent.is_dir():
        raise UsageError(f"--bundle: the folder of {bundle} does not exist; make it first")


def _words(language: Language) -> dict[str, str]:
    from chargecard.diagnose.findings import texts

    return dict(texts()["words"][language])


def _print(views: list[dict[str, Any]], language: Language) -> None:
    words, rows = _words(language), []
    for view in views:
        rows.append((words[view["level"]], words[view["check"]], view["message"]))
        rows += [("", "", words[part] + view[part]) for part in ("cause", "cure") if view[part]]
    print(format_table(rows, "<<<"))
    levels = [view["level"] for view in views]
    counts = {"failed": levels.count("failed"), "warnings": levels.count("warning")}
    print(f"\n{words['summary'].format_map(counts)}")
