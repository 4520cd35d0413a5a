"""`chargecard rig`."""

from importlib import import_module
from importlib.util import find_spec

import typer

app = typer.Typer(help="Scenarios, reader conformance and fault runs.", no_args_is_help=True)
app.callback()(lambda: None)
for _name in ("run", "conform", "replay", "torture"):
    if find_spec(f"{__name__}.{_name}"):
        app.command(_name)(getattr(import_module(f"{__name__}.{_name}"), _name))
