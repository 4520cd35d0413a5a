"""The `chargecard` command. Its modules import heavy libraries inside their commands."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer

from billing.columns import Language
from billing.errors import InputError, LedgerError
from chargecard.cli.display import printable
from chargecard.cli.language import asked_in, choose, say, speak
from chargecard.cli.usage import WrongUsage, describe
from chargecard.errors import Failure, UsageError

# Each is a module in this package, with a Typer `app` or a function of the same name.
# With the summaries here, listing the commands loads none of them.
_COMMANDS = {
    "init": "Set up a pile, a card desk or a trial on the emulator. Overwrites nothing.",
    "demo": "Charge a virtual card on an emulated reader, and print the receipt.",
    "serve": "Run the service: the reader, the ledger and the HTTP API.",
    "sim": "Run an emulated reader, or control one that is running.",
    "reader": "Send single commands to a reader.",
    "card": "Inspect, issue, top up, refund and unlock cards.",
    "doctor": "Find out what is wrong with a reader, a pile or a card. Changes nothing.",
    "decode": "Explain captured frames, field by field. Keys and PINs are hidden.",
    "tariff": "Check a tariff, and price meter readings with it.",
    "ledger": "Read, export, verify, back up and sync the record of sessions.",
    "lists": "Keep the allowed, blocked and master cards.",
    "rig": "Scenarios, reader conformance and fault runs.",
}


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"chargecard {version('chargecard')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The card-reader service for an EV charging pile."""


def _being_completed() -> list[str]:
    """At a press of Tab, the shell passes the words in the environment."""
    if "_CHARGECARD_COMPLETE" not in os.environ:
        return []
    return (os.getenv("_TYPER_COMPLETE_ARGS") or os.getenv("COMP_WORDS", "")).split()[1:]


def _build(arguments: list[str]) -> typer.Typer:
    """The command that the arguments name, or else stand-ins that are only listed."""
    app = typer.Typer(
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    named = next((argument for argument in arguments if argument != "--"), "")
    if named not in _COMMANDS:
        for name, summary in _COMMANDS.items():
            app.command(name, help=summary)(lambda: None)
    elif hasattr(module := import_module(f"chargecard.cli.{named}"), "app"):
        app.add_typer(module.app, name=named)
    else:
        app.command(named)(getattr(module, named))
    return app


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # this is the whole process, and not a caller's
        arguments = sys.argv[1:]
        # Imports make no garbage, yet looking for it, then and at exit, takes a sixth of a start.
        gc.set_threshold(10_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack Chinese
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _require_text(arguments)
        app = _build(arguments or _being_completed())
        raise SystemExit(app(arguments, prog_name="chargecard", standalone_mode=False) or 0)
    except WrongUsage as error:
        _wrong_usage(error, arguments)
    except typer.Abort:
        _exit("it was called off", 1)
    except (UsageError, InputError) as error:
        _exit(error, 2)
    except (Failure, LedgerError) as error:
        _exit(error, 1)
    except Exception as error:
        from dcp_protocol.errors import DcpError

        if not isinstance(error, DcpError | OSError):
            raise
        if isinstance(error, OSError) and error.filename:
            _exit(f"cannot use {error.filename}: {error.strerror}; check the path", 1)
        _exit(error, 1)
    finally:
        speak(Language.EN)  # a caller may go on to print a receipt, or run another command


def _require_text(arguments: list[str]) -> None:
    for argument in arguments:
        if any("\ud800" <= letter <= "\udfff" for letter in argument):
            shown = os.fsencode(argument)
            raise UsageError(f"the argument {shown!r} is not UTF-8; set the terminal to UTF-8")


def _wrong_usage(error: Any, arguments: list[str]) -> NoReturn:
    if type(error).__name__ == "NoArgsIsHelpError":
        print(error.format_message(), end="")  # empty where Rich has printed the help already
        raise SystemExit(error.exit_code)
    asked, options = asked_in(arguments), error.ctx.command.params if error.ctx else ()
    if asked or any("--lang" in each.opts for each in options):
        choose(asked)
    _exit(printable(describe(error)), 2)


def _exit(error: Exception | str, status: int) -> NoReturn:
    print(f"chargecard: {say(error)}", file=sys.stderr)
    raise SystemExit(status)
