"""`chargecard rig replay`."""

import signal
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

import typer

from chargecard.cli.common import AsJson, print_json
from chargecard.errors import UsageError


def replay(
    file: Annotated[Path, typer.Argument(help="From `chargecard serve --trace`.", metavar="FILE")],
    link: Annotated[
        Path | None, typer.Option(help="Serve a pseudo-terminal, linked here.", metavar="PATH")
    ] = None,
    tcp: Annotated[
        int | None, typer.Option(help="Serve this loopback port; 0 is any.", metavar="PORT")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Be the reader of a trace until Ctrl-C or SIGTERM, then say whether the host kept to it."""
    if (link is None) == (tcp is None):
        raise UsageError("rig replay: give one of --link PATH and --tcp PORT")
    from chargecard.rig.replay import Replay
    from chargecard.sim.endpoints import Pty, Tcp
    from chargecard.sim.server import Server

    reader, broken = Replay.open(file), threading.Event()
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGTERM, earlier)
        endpoint = Tcp(tcp or 0) if link is None else Pty(link)
        port = stack.enter_context(Server(reader, endpoint, on_error=broken.set)).port
        if as_json:
            print_json({"port": port})
        else:
            print(f"Replaying on {port}")
        sys.stdout.flush()
        broken.wait()
    ok = not (reader.strays or reader.awaited)
    if as_json:
        print_json({"ok": ok, "awaited": reader.awaited, "strays": reader.strays})
    else:
        ending = f"Still awaited: {reader.awaited}" if reader.awaited else "Played to the end"
        print("\n".join([*dict.fromkeys(reader.strays), ending]))
    if not ok:
        raise typer.Exit(1)
