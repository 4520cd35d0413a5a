"""`chargecard serve`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from chargecard.cli.common import ConfigFile


def serve(
    config: ConfigFile,
    trace: Annotated[
        Path | None,
        typer.Option(help="Record the reader's frames, secrets hidden.", metavar="FILE"),
    ] = None,
) -> None:
    """Run the service: the reader, the ledger and the HTTP API."""
    from chargecard.settings import load_settings

    settings = load_settings(config)

    from chargecard.api import server

    if trace is None:
        server.serve(settings)
        return

    from chargecard.readers.contract import Wiring
    from chargecard.readers.registry import check_reader
    from chargecard.rig.trace import TraceFile

    check_reader(settings.reader.config())
    with closing(TraceFile(trace, settings.reader.driver)) as file:
        server.serve(settings, Wiring(trace=file))
