"""Options and output that commands share."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ConfigFile = Annotated[Path, typer.Option("--config", help="The settings file.", metavar="FILE")]


def print_json(value: object) -> None:
    """Print one JSON value on one line."""
    print(json.dumps(value))


def warn(text: str) -> None:
    print(f"chargecard: warning: {text}", file=sys.stderr)
