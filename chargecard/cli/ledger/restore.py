"""`ledger restore`."""

from pathlib import Path
from typing import Annotated

import typer

from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.cli.display import printable, progress_bar
from chargecard.cli.ledger.backup import ledger_file
from chargecard.cli.ledger.verify import print_heads


def restore(
    file: Annotated[Path, typer.Argument(help="A copy that `ledger backup` wrote.")],
    config: ConfigFile,
    as_json: AsJson = False,
) -> None:
    """Put a backup in the ledger's place, keeping the files it replaces. Stop the service first."""
    from billing.ledger import backup
    from chargecard.settings import load_settings

    settings = load_settings(config)
    with progress_bar("Verifying the backup") as progress:
        done = backup.restore(file, ledger_file(settings), settings.pile.id, progress)
    if as_json:
        print_json(
            {
                "entries": done.report.entries,
                "heads": [str(head) for head in done.report.heads],
                "kept": str(done.kept) if done.kept else None,
                "entries_lost": done.entries_lost,
            }
        )
        return
    print(f"Restored {done.report.entries:,} entries from {printable(file)}.")
    print_heads(done.report)
    if done.kept:
        print(f"The replaced files are in {printable(done.kept)}.")
    if done.entries_lost != 0:
        lost = "Any entries" if done.entries_lost is None else f"The {done.entries_lost:,} entries"
        print(
            f"{lost} made after the backup are not in the ledger now."
            " A card locked since then needs `chargecard card unlock --amount`."
        )
