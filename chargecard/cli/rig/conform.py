"""`chargecard rig conform`."""

import signal
from contextlib import ExitStack
from typing import Annotated

import typer

from chargecard.cli.common import AsJson
from chargecard.cli.rig.report import JunitFile, check_junit, report


def conform(
    port: Annotated[
        str, typer.Option("--port", help="The reader's serial port or URL.", metavar="PORT")
    ],
    scrap_card: Annotated[
        bool, typer.Option("--scrap-card", help="The Mifare card on the reader may be written to.")
    ] = False,
    junit: JunitFile = None,
    as_json: AsJson = False,
) -> None:
    """Check a ZLG600A-DCP against its manual, clause by clause. It resets the SAMs."""
    from chargecard.clock import SystemClock
    from chargecard.rig.conformance import check_reader
    from chargecard.rig.conformance.probe import DEFAULT_BAUD
    from dcp_protocol.serial_port import SerialPort

    check_junit(junit)
    with ExitStack() as stack:
        # SIGTERM now ends the command as Ctrl-C does, which restores the baud rate.
        earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, earlier)
        line = SerialPort.open(port, DEFAULT_BAUD)
        stack.callback(line.close)
        fixed_baud = port.startswith("socket://")
        results = check_reader(line, SystemClock(), scrap=scrap_card, fixed_baud=fixed_baud)
        report("chargecard.rig.conform", results, junit, as_json)
