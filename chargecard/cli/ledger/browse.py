"""`ledger list` and `ledger show`."""

from functools import cache, partial
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from billing.errors import InputError, LedgerError
from billing.money import format_kwh, format_money, quoted
from billing.spelling import suggest
from billing.times import format_time
from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.cli.display import format_table
from chargecard.cli.language import Lang, say
from chargecard.cli.opening import local_zone, open_ledger, read_settings
from chargecard.cli.receipt import format_desk_receipt, format_receipt
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from billing.ledger.store import Ledger
    from billing.session import State
    from chargecard.settings import Settings


def list_sessions(
    config: ConfigFile,
    card: Annotated[str | None, typer.Option(help="Any number, or its last 4 digits.")] = None,
    state: Annotated[str | None, typer.Option(help="Only this state, such as unsettled.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=10_000, help="The most to show.")] = 50,
    before: Annotated[
        str | None, typer.Option(metavar="NEXT", help="Go on from the previous page.")
    ] = None,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """List sessions, newest first."""
    from billing.ledger.endings import whole_number
    from billing.ledger.names import all_names

    settings = read_settings(config)
    with open_ledger(settings) as ledger:
        names = None if card is None else all_names(ledger, whole_number(ledger, card))
        page = ledger.sessions(limit, before, card=names, state=_state(state))
        if as_json:
            print_json({"sessions": [each.view() for each in page.sessions], "next": page.next})
            return
        zone = cache(partial(_zone, ledger, settings))
        rows = [
            (
                each.id,
                format_time(each.started_ms, zone(each.tariff)),
                f"{each.pile}/{each.connector}",
                each.card,
                say(each.state),
                format_kwh(each.energy_dwh),
                format_money(each.amount),
            )
            for each in page.sessions
        ]
    headings = [*map(say, ("Session", "Started", "Connector", "Card", "State", "kWh", "Yuan"))]
    print(format_table([headings, *rows], "<<<<<>>") if rows else say("No session matches."))
    if page.next:
        print(say(f"For older sessions, add --before {page.next}"))


def show(
    session_id: Annotated[
        str, typer.Argument(metavar="ID", help="A session's, or on a desk's receipt.")
    ],
    config: ConfigFile,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Print the receipt of a session, or of what a desk has done."""
    from billing.books.reading import desk_record

    # An id copied from an exported sheet may have an apostrophe in front.
    key, settings = session_id.strip().removeprefix("'"), read_settings(config)
    with open_ledger(settings) as ledger:
        if session := ledger.session(key):
            view = session.view()
            text = format_receipt(session, _zone(ledger, settings, session.tariff))
        elif found := desk_record(ledger, key.upper()):
            pile, record = found
            view = record.view() | {"pile": pile}
            text = format_desk_receipt(view, record.started_ms, local_zone(settings))
        else:
            raise UsageError(
                f"there is no session {quoted(session_id)}, nor such a desk's receipt; copy the id"
                " from ledger list or ledger statement"
            )
    if as_json:
        print_json(view)
    else:
        print(text)


def _state(written: str | None) -> "State | None":
    from billing.session import State

    try:
        return None if written is None else State(written.lower())
    except ValueError:
        raise UsageError(
            f"--state: {quoted(written)} is unknown; {suggest(written, State)}"
        ) from None


def _zone(ledger: "Ledger", settings: "Settings", digest: str) -> ZoneInfo:
    """A session's own. The centre may lack a faulty pile's tariff, or not read a newer pile's."""
    try:
        return ledger.tariff(digest).zone
    except (LedgerError, InputError):
        if not settings.ledger.is_central:
            raise
        return local_zone(settings)
