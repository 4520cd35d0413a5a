"""The `chargecard` command. Its modules import heavy libraries inside their commands."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import NoReturn

import typer

from billing.errors import InputError, LedgerError
from chargecard.errors import Failure, UsageError

# Each is a module in this package, with a Typer `app` or a function of the same name.
_COMMANDS = (
    *("demo", "serve", "sim", "reader", "card", "doctor"),
    *("decode", "tariff", "ledger", "lists", "rig"),
)


def build(names: tuple[str, ...] = _COMMANDS) -> typer.Typer:
    app = typer.Typer(
        help="The card-reader service for an EV charging pile.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for name in names:
        if not find_spec(f"chargecard.cli.{name}"):
            continue
        module = import_module(f"chargecard.cli.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(getattr(module, name))
    return app


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        _require_text(arguments)
        named = tuple(name for name in arguments[:1] if name in _COMMANDS)
        build(named or _COMMANDS)(arguments, prog_name="chargecard")
    except (UsageError, InputError) as error:
        _exit(error, 2)
    except (Failure, LedgerError) as error:
        _exit(error, 1)
    except Exception as error:
        from dcp_protocol.errors import DcpError

        if not isinstance(error, DcpError | OSError):
            raise
        _exit(error, 1)


def _require_text(arguments: list[str]) -> None:
    for argument in arguments:
        if any("\ud800" <= letter <= "\udfff" for letter in argument):
            shown = os.fsencode(argument)
            raise UsageError(f"the argument {shown!r} is not UTF-8; set the terminal to UTF-8")


def _exit(error: Exception, status: int) -> NoReturn:
    print(f"chargecard: {error}", file=sys.stderr)
    raise SystemExit(status)
