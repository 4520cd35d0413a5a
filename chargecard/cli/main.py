"""The `chargecard` command. Its modules import heavy libraries inside their commands."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from billing.errors import InputError, LedgerError
from chargecard.errors import Failure, UsageError
from dcp_protocol.errors import DcpError

_COMMANDS = "demo serve sim reader card doctor decode tariff ledger lists rig"


def build() -> typer.Typer:
    app = typer.Typer(
        help="The card-reader service for an EV charging pile.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for name in _COMMANDS.split():
        if find_spec(f"chargecard.cli.{name}"):
            module = import_module(f"chargecard.cli.{name}")
            if hasattr(module, "app"):
                app.add_typer(module.app, name=name)
            else:
                app.command(name)(getattr(module, name))
    return app


def main(arguments: list[str] | None = None) -> None:
    try:
        build()(arguments, prog_name="chargecard")
    except (UsageError, InputError) as error:
        _exit(error, 2)
    except (Failure, LedgerError, DcpError) as error:
        _exit(error, 1)


def _exit(error: Exception, status: int) -> None:
    print(f"chargecard: {error}", file=sys.stderr)
    raise SystemExit(status)
