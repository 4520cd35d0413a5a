"""`chargecard ledger`: one module for each group of commands."""

import typer

from chargecard.cli.ledger import browse, reports

app = typer.Typer(help="Read and export the record of sessions.", no_args_is_help=True)
app.command("list")(browse.list_sessions)
app.command()(browse.show)
app.command()(reports.export)
app.command()(reports.totals)
