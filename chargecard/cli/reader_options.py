"""The options of every command that opens a reader."""

import re
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from chargecard.errors import UsageError

if TYPE_CHECKING:
    from chargecard.readers.contract import Reader, ReaderConfig
    from dcp_protocol.trace import TraceEvent

PortOption = Annotated[
    str,
    typer.Option(
        "--port",
        help="A serial device, socket://HOST:PORT, rfc2217://HOST:PORT, or a PC/SC reader's name.",
        metavar="PORT",
    ),
]
DriverOption = Annotated[
    str, typer.Option("--driver", help="dcp, zlg600a, zsn603, sam8 or pcsc.", metavar="D")
]
BaudOption = Annotated[
    int | None, typer.Option("--baud", help="The line's rate. Without it, the reader's default.")
]
DriverOptions = Annotated[
    list[str] | None,
    typer.Option("--option", help="A setting of the driver. Repeatable.", metavar="KEY=VALUE"),
]
TraceOption = Annotated[
    bool, typer.Option("--trace", help="Print each frame on standard error, secrets hidden.")
]


def parse_options(pairs: list[str] | None) -> dict[str, object]:
    """KEY=VALUE pairs, typed as in a settings file: true, false, 12, 0xB2 or text."""
    options: dict[str, object] = {}
    for pair in pairs or ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not key or not equals:
            raise UsageError("--option takes KEY=VALUE, as in --option dialect=c2")
        if key in options:
            raise UsageError(f"--option: {key!r} is given twice; keep one")
        options[key] = _typed(value)
    return options


def _typed(value: str) -> object:
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", value):
        return int(value, 16)
    return int(value) if re.fullmatch(r"-?[0-9]{1,18}", value) else value


def reader_config(
    port: str, driver: str, baud: int | None, options: list[str] | None
) -> "ReaderConfig":
    from chargecard.readers.contract import ReaderConfig

    return ReaderConfig(port, driver, baud, parse_options(options))


def print_event(event: "TraceEvent") -> None:
    """One line of a trace, in a form that `chargecard decode` reads."""
    print(f"{event.at_s:.3f} {event.direction:5} {event.hex()}", file=sys.stderr)


def connect(config: "ReaderConfig", *, trace: bool = False) -> "Reader":
    from chargecard.readers.contract import Wiring
    from chargecard.readers.registry import open_reader

    return open_reader(config, Wiring(trace=print_event if trace else None))
