"""Options and output that commands share."""

import json
import os
import sys
from decimal import Decimal
from pathlib import Path
from typing import Annotated

import typer

from billing.money import parse_money
from billing.textfiles import naming
from chargecard.cli.language import say
from chargecard.errors import UsageError

SETTINGS_FILE, SETTINGS_VARIABLE = "chargecard.toml", "CHARGECARD_CONFIG"
_MAX_REASON = 200


def usual_settings() -> Path | None:
    """The settings file, where --config is left out."""
    here = Path(SETTINGS_FILE) if os.path.lexists(SETTINGS_FILE) else None
    if not (named := os.getenv(SETTINGS_VARIABLE)):
        return here
    if here and os.path.realpath(here) != os.path.realpath(named):
        warn(f"CHARGECARD_CONFIG names {named}, so this folder's {here} is not used")
    return Path(named)


def _given_or_usual(context: typer.Context, path: Path | None) -> Path | None:
    if path or context.resilient_parsing:  # which it is at a press of Tab
        return path
    if not (path := usual_settings()):
        raise UsageError(
            f"there is no {SETTINGS_FILE} in this folder; give --config FILE,"
            " set CHARGECARD_CONFIG, or make one with `chargecard init .`"
        )
    return path


Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Card = Annotated[str, typer.Argument(help="The card's UID, serial or printed number.")]
ConfigFile = Annotated[
    Path,
    typer.Option(
        "--config",
        default_factory=lambda: None,
        callback=_given_or_usual,
        show_default=False,
        help=f"The settings file. Without it, ${SETTINGS_VARIABLE}, or else {SETTINGS_FILE}.",
        metavar="FILE",
    ),
]


def print_json(value: object) -> None:
    """Print one JSON value on one line."""
    print(json.dumps(value))


def warn(text: str) -> None:
    print("chargecard:", say(f"warning: {text}"), file=sys.stderr)


def yuan(place: str, text: str) -> Decimal:
    with naming(place):
        return parse_money(text)


def reason_of(text: str) -> str:
    reason = " ".join(text.split())
    if not (0 < len(reason) <= _MAX_REASON and reason.isprintable()):
        raise UsageError(f"--reason: give 1 to {_MAX_REASON} characters of plain text")
    return reason
