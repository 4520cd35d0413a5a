"""`ledger central`: the operator's commands on a fleet's PostgreSQL ledger."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.cli.display import format_table, printable, progress_bar
from chargecard.cli.opening import open_ledger
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from billing.fleet.central import PileStatus
    from billing.ledger.database import Database

app = typer.Typer(help="Keep a fleet's central ledger.", no_args_is_help=True)

Pile = Annotated[str, typer.Argument(help="The pile's id, as in its settings.")]


@app.command()
def create(config: ConfigFile, as_json: AsJson = False) -> None:
    """Build the central ledger in an empty database, or bring it up to date."""
    with _central(config, create=True) as database:
        _tell(as_json, f"The central ledger in {database.name} is ready.", ledger=database.name)


@app.command("add-pile")
def add_pile(
    pile: Pile,
    config: ConfigFile,
    password_file: Annotated[
        Path, typer.Option(metavar="FILE", help="The pile's password. It is made if missing.")
    ],
    as_json: AsJson = False,
) -> None:
    """Make a pile's database role. For a known pile, set a new password."""
    from billing.fleet import central
    from billing.ledger.database import read_password
    from chargecard.settings import PILE_ID

    if not re.fullmatch(PILE_ID, pile):
        raise UsageError("a pile's id is up to 40 letters, digits, _, . or -")
    with _central(config) as database:
        made = _make_password(password_file)
        try:
            role = central.add_pile(database, pile, read_password(password_file))
        except ValueError:  # refused; after any other failure the role may exist
            if made:
                password_file.unlink()
            raise
    text = f"Pile {pile} logs in as {role}, with the password in {password_file}."
    _tell(as_json, text, pile=pile, role=role)


@app.command("publish-tariff")
def publish_tariff(
    file: Annotated[Path, typer.Argument(help="A tariff file.")],
    config: ConfigFile,
    as_json: AsJson = False,
) -> None:
    """Have every pile price new sessions with this tariff, from its next sync."""
    from billing.fleet import central
    from billing.tariff import load_tariff

    tariff = load_tariff(file)
    with _central(config) as database:
        too_old = central.publish_tariff(database, tariff)
    text = f"Tariff {tariff.digest[:12]} is published."
    if too_old:
        text += (
            f"\nIt has {' and '.join(tariff.needs)}, so these piles keep their old tariff until"
            f" you upgrade them: {', '.join(too_old)}"
        )
    _tell(as_json, text, digest=tariff.digest, too_old=too_old)


@app.command()
def status(
    config: ConfigFile,
    pile: Annotated[str | None, typer.Argument(help="Only this pile.")] = None,
    alarms: Annotated[bool, typer.Option("--alarms", help="Only piles with an alarm.")] = False,
    as_json: AsJson = False,
) -> None:
    """Check the cards in new entries. Show when each pile last synced, how far, and its alarms."""
    from billing.fleet import central

    with _central(config) as database, progress_bar("Reviewing new entries") as progress:
        found = central.pile_statuses(database, pile, progress)
    views = [_view(each) for each in found if each.alarms or not alarms]
    if as_json:
        print_json({"piles": views})
        return
    rows = [
        (
            *(view["pile"], "retired" if view["retired"] else view["seen_at"] or "never"),
            *(view["entries"], view["open_sessions"]),
            ", ".join(f"{alarm['kind']} at entry {alarm['seq']}" for alarm in view["alarms"]),
            view["site"] or "",
        )
        for view in views
    ]
    has_sites = any(view["site"] for view in views)
    headings = ("Pile", "Last seen", "Entries", "Open", "Alarms", "Site" if has_sites else "")
    print(format_table([headings, *rows], "<<>><<") if rows else "No pile matches.")
    for view in views:
        for alarm in view["alarms"]:
            if alarm["detail"]:
                print(f"{view['pile']}, {alarm['kind']}: {printable(alarm['detail'])}")
    if awaited := [each.pile for each in found if each.awaited]:
        print(f"A card's balance rose. It is judged once these have synced: {', '.join(awaited)}")


@app.command("allow-desk")
def allow_desk(pile: Pile, config: ConfigFile, as_json: AsJson = False) -> None:
    """Let a desk read the fleet's books, so that it can refund and collect. retire ends that."""
    from billing.fleet import central

    with _central(config) as database:
        central.allow_desk(database, pile)
    _tell(as_json, f"Desk {pile} may read the fleet's books.", pile=pile, allowed=True)


@app.command()
def retire(pile: Pile, config: ConfigFile, as_json: AsJson = False) -> None:
    """Shut out a pile that was removed or stolen. Its entries stay; add-pile lets it in again."""
    from billing.fleet import central

    with _central(config) as database:
        central.retire_pile(database, pile)
    _tell(as_json, f"Pile {pile} can no longer sync.", pile=pile, retired=True)


@app.command()
def recover(pile: Pile, config: ConfigFile, as_json: AsJson = False) -> None:
    """Let a restored pile fetch its own entries, with `ledger sync --recover`."""
    from billing.fleet import central

    with _central(config) as database:
        central.allow_recovery(database, pile)
    text = f"Now stop the service on {pile}, and run ledger sync --recover there."
    _tell(as_json, text, pile=pile, may_recover=True)


@app.command()
def clear(pile: Pile, config: ConfigFile, as_json: AsJson = False) -> None:
    """Mark a pile's alarms as dealt with. One about its sync comes back if the cause remains."""
    from billing.fleet import central

    with _central(config) as database:
        count = central.clear_alarms(database, pile)
    _tell(as_json, f"Alarms cleared: {count}", pile=pile, cleared=count)


@app.command()
def resend(config: ConfigFile, as_json: AsJson = False) -> None:
    """Have every pile pull everything again. Use it after restoring this database."""
    from billing.fleet import central

    with _central(config) as database:
        central.resend(database)
    _tell(as_json, "Each pile will pull everything at its next sync.", resend=True)


@contextmanager
def _central(config: Path, *, create: bool = False) -> Iterator["Database"]:
    from chargecard.settings import load_settings

    settings = load_settings(config)
    if not settings.ledger.is_central:
        raise UsageError(f"{config}: ledger.url is a pile's; give postgresql://USER@HOST/DB")
    with open_ledger(settings, create=create) as ledger:
        yield ledger.database


def _make_password(path: Path) -> bool:
    """Returns whether the file is new."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        return False
    except OSError as error:
        raise UsageError(f"--password-file: cannot make {path}: {error.strerror}") from None
    with os.fdopen(descriptor, "w") as file:
        file.write(secrets.token_urlsafe(32) + "\n")
    return True


def _view(pile: "PileStatus") -> dict[str, Any]:
    from billing.session import iso_time

    return {
        "pile": pile.pile,
        "role": pile.role,
        "site": pile.site,
        "seen_at": pile.seen_ms and iso_time(pile.seen_ms),
        "entries": pile.entries,
        "open_sessions": pile.open_sessions,
        "may_recover": pile.may_recover,
        "retired": pile.retired,
        "awaited": pile.awaited,
        "alarms": [
            {"kind": alarm.kind, "seq": alarm.seq, "raised_at": iso_time(alarm.raised_ms)}
            | {"card": alarm.card, "detail": alarm.detail}
            for alarm in pile.alarms
        ],
    }


def _tell(as_json: bool, text: str, **fields: object) -> None:
    if as_json:
        print_json(fields)
    else:
        print(text)
