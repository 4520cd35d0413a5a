"""`chargecard rig`."""

import typer

from chargecard.cli.rig import conform, replay, run, torture

app = typer.Typer(help="Scenarios, reader conformance and fault runs.", no_args_is_help=True)
app.command()(run.run)
app.command()(conform.conform)
app.command()(replay.replay)
app.command()(torture.torture)
