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

SETTINGS_FILE = "chargecard.toml"
_MAX_REASON = 200


def _explain_absence(context: typer.Context, path: Path) -> Path:
    completing = context.resilient_parsing
    if not completing and path == Path(SETTINGS_FILE) and not os.path.lexists(path):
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
        envvar="CHARGECARD_CONFIG",
        default_factory=lambda: Path(SETTINGS_FILE),
        callback=_explain_absence,
        show_default=SETTINGS_FILE,
        help="The settings file.",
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
