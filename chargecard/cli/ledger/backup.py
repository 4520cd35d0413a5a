"""`ledger backup`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.cli.display import printable, progress_bar
from chargecard.cli.ledger.verify import print_heads
from chargecard.cli.opening import open_ledger
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from chargecard.settings import Settings


def backup(
    file: Annotated[Path, typer.Argument(help="The copy to write.")],
    config: ConfigFile,
    replace: Annotated[bool, typer.Option("--replace", help="Replace an older backup.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write a verified copy of the ledger. The service may be running."""
    from billing.ledger.backup import back_up
    from chargecard.settings import load_settings

    settings = load_settings(config)
    path = ledger_file(settings)
    with open_ledger(settings), progress_bar("Verifying the copy") as progress:
        report = back_up(path, file, replace=replace, progress=progress)
    if as_json:
        heads = [str(head) for head in report.heads]
        print_json({"file": str(file), "entries": report.entries, "heads": heads})
    else:
        print(f"Copied {report.entries:,} entries to {printable(file)}, and verified them.")
        print_heads(report)


def ledger_file(settings: "Settings") -> Path:
    from billing.ledger.database import parse_url

    url = parse_url(settings.ledger.url)
    if url.drivername != "sqlite":
        raise UsageError("this ledger is in PostgreSQL; use pg_dump and pg_restore, then verify")
    return Path(url.database or "")
