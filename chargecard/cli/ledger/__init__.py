"""`chargecard ledger`: one module for each group of commands."""

import typer

from chargecard.cli.ledger import browse, reports

app = typer.Typer(help="Read and export the record of sessions.", no_args_is_help=True)
app.command("list")(browse.list_sessions)
app.command()(browse.show)
app.command()(reports.export)
app.command()(reports.totals)
for _name in ("verify", "backup", "restore", "sync", "central"):
    if __import__("importlib.util").util.find_spec(f"{__name__}.{_name}"):
        _module = __import__("importlib").import_module(f"{__name__}.{_name}")
        if hasattr(_module, "app"):
            app.add_typer(_module.app, name=_name)
        else:
            app.command(_name)(getattr(_module, _name))
