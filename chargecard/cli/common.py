"""Options and output that commands share."""

import json
import sys
from decimal import Decimal
from pathlib import Path
from typing import Annotated

import typer

from billing.money import parse_money
from billing.textfiles import naming
from chargecard.errors import UsageError

_MAX_REASON = 200

Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ConfigFile = Annotated[Path, typer.Option("--config", help="The settings file.", metavar="FILE")]


def print_json(value: object) -> None:
    """Print one JSON value on one line."""
    print(json.dumps(value))


def warn(text: str) -> None:
    print(f"chargecard: warning: {text}", file=sys.stderr)


def yuan(place: str, text: str) -> Decimal:
    with naming(place):
        return parse_money(text)


def reason_of(text: str) -> str:
    reason = " ".join(text.split())
    if not (0 < len(reason) <= _MAX_REASON and reason.isprintable()):
        raise UsageError(f"--reason: give 1 to {_MAX_REASON} characters of plain text")
    return reason
