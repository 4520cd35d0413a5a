"""`chargecard ledger`: one module for each group of commands."""

import typer

from chargecard.cli.ledger import (
    backup,
    books,
    browse,
    central,
    close,
    reports,
    restore,
    sync,
    verify,
)

app = typer.Typer(
    help="Read, export, verify, back up and sync the record of sessions.", no_args_is_help=True
)
app.command("list")(browse.list_sessions)
app.command()(browse.show)
app.command()(reports.export)
app.command()(reports.totals)
app.command()(books.books)
app.command()(books.journal)
app.command()(books.statement)
app.command()(books.outstanding)
app.command()(books.settlement)
app.command()(close.close)
app.command()(verify.verify)
app.command()(backup.backup)
app.command()(restore.restore)
app.command()(sync.sync)
app.add_typer(central.app, name="central")
