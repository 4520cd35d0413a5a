"""`ledger books`, `journal`, `statement`, `outstanding` and `settlement`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from billing.columns import Language, heading
from billing.money import format_money
from chargecard.cli.common import AsJson, Card, ConfigFile, warn
from chargecard.cli.display import format_table
from chargecard.cli.language import Lang, say
from chargecard.cli.ledger.output import (
    FileFormat,
    First,
    Fleet,
    Format,
    Kept,
    Last,
    Output,
    OutputFile,
    Pile,
    Zone,
    reading,
)
from chargecard.errors import UsageError

# A terminal has no room for every column. The range's sums follow in full.
_IN_A_TABLE = (
    "revenue",
    "taken_from_cards",
    "loaded_to_cards",
    "till",
    "receivable",
    "refunds_due",
)


class By(StrEnum):
    PILE = "pile"
    DAY = "day"


def books(
    config: ConfigFile,
    first: First = None,
    last: Last = None,
    pile: Pile = None,
    by: Annotated[
        By, typer.Option(case_sensitive=False, help="A row for each day and pile, or each day.")
    ] = By.PILE,
    output: OutputFile = None,
    file_format: FileFormat = None,
    language: Lang = None,
    timezone: Zone = None,
    as_json: AsJson = False,
) -> None:
    """Show each day's movements of money, and the balances at the end."""
    from billing.books.summary import BALANCES, MOVEMENTS, Summary

    out = Output.choose(output, file_format, language, as_json)
    names = ("date", "pile") if by is By.PILE else ("date",)
    columns = (*names, *(_IN_A_TABLE if out.is_one_answer else (*MOVEMENTS, *BALANCES)))
    with reading(config, out, first, last, pile, timezone) as read:
        summary = Summary(read.selection, read.zone, by_pile=by is By.PILE)
        kept = out.deliver(columns, summary.days(read.items()))
    view = summary.view() | {"timezone": read.zone.key, "left_out": read.left_out.count}
    if pile is None:
        view["accounts"] = {
            name: format_money(it) for name, it in sorted(summary.closing().items())
        }
    out.finish(kept, "days", **view)
    if out.is_one_answer and not as_json:
        print(f"\n{_sums(view, MOVEMENTS, BALANCES, out.language)}")
    if summary.pending:
        warn(f"begun at a desk, and not posted: {summary.pending}; see ledger outstanding")
    if summary.undated:
        warn(f"postings with no date yet: {summary.undated}; set the clock, and close a day")


def journal(
    config: ConfigFile,
    first: First = None,
    last: Last = None,
    pile: Pile = None,
    output: OutputFile = None,
    file_format: FileFormat = None,
    language: Lang = None,
    timezone: Zone = None,
    as_json: AsJson = False,
) -> None:
    """Write every posting, as rows or in beancount's format."""
    from billing.books.listings import JOURNAL_COLUMNS, in_order, journal_rows, write_beancount

    out = Output.choose(output, file_format, language, as_json, printed=Format.CSV, journal=True)
    with reading(config, out, first, last, pile, timezone) as read:
        if out.format is Format.BEANCOUNT:
            with out.text_file() as file:
                kept: Kept = write_beancount(file, read.items(), read.selection, read.zone)
        else:
            postings = in_order(read.items(), read.selection)
            kept = out.deliver(JOURNAL_COLUMNS, journal_rows(postings, read.zone))
    out.finish(kept, "postings")


def statement(
    card: Card,
    config: ConfigFile,
    output: OutputFile = None,
    file_format: FileFormat = None,
    language: Lang = None,
    timezone: Zone = None,
    fleet: Fleet = False,
    as_json: AsJson = False,
) -> None:
    """Show all that has happened to one card, with its running balance."""
    from billing.books.listings import STATEMENT_COLUMNS, statement_rows
    from billing.books.reading import card_facts, card_number
    from billing.ledger.endings import whole_number

    out = Output.choose(output, file_format, language, as_json)
    with reading(config, out, timezone=timezone, fleet=fleet) as read:
        name = whole_number(read.ledger, card)
        number = card_number(read.ledger, name)
        if not (facts := card_facts(read.connection, number, read.left_out)):
            raise UsageError(f"the books have nothing on card {name}; see ledger list")
        rows = list(statement_rows(facts, read.zone))
        kept = out.deliver(STATEMENT_COLUMNS, rows)
    ends = {key: rows[-1][key] if rows else None for key in ("balance", "owes", "disputed")}
    out.finish(kept, "lines", card=number, **ends, timezone=read.zone.key)


def outstanding(
    config: ConfigFile,
    pile: Pile = None,
    output: OutputFile = None,
    file_format: FileFormat = None,
    language: Lang = None,
    timezone: Zone = None,
    fleet: Fleet = False,
    as_json: AsJson = False,
) -> None:
    """List what is still to be collected, refunded or resolved, card by card."""
    from billing.books.listings import OUTSTANDING_COLUMNS, outstanding_rows
    from billing.books.reading import latest_items

    out = Output.choose(output, file_format, language, as_json)
    with reading(config, out, timezone=timezone, fleet=fleet) as read:
        items = latest_items(read.connection, (), read.progress, read.left_out)
        kept = out.deliver(OUTSTANDING_COLUMNS, outstanding_rows(items, pile, read.zone))
    out.finish(kept, "items", timezone=read.zone.key)


def settlement(
    config: ConfigFile,
    first: First = None,
    last: Last = None,
    pile: Pile = None,
    disputed: Annotated[
        bool, typer.Option("--disputed", help="Only those that the issuer has yet to decide.")
    ] = False,
    output: OutputFile = None,
    file_format: FileFormat = None,
    language: Lang = None,
    timezone: Zone = None,
    as_json: AsJson = False,
) -> None:
    """Write the issuer's file: each debit and load, with the values that its TAC covers."""
    from chargecard.issuing.settlement import SETTLEMENT_COLUMNS, Settlement

    out = Output.choose(output, file_format, language, as_json, printed=Format.CSV)
    with reading(config, out, first, last, pile, timezone) as read:
        file = Settlement(read.connection, read.settings.cards.purse, read.zone)
        rows = (file.disputed if disputed else file.rows)(read.items(), read.selection)
        kept = out.deliver(SETTLEMENT_COLUMNS, rows, plain=True)
    out.finish(kept, "rows", **file.view())
    if not as_json and (out.path or out.is_one_answer):
        print(say("Debits: {count:,}, for {sum} yuan".format_map(file.view()["debits"])))
        print(say("Loads: {count:,}, for {sum} yuan".format_map(file.view()["loads"])))
    if file.has_disputes:
        warn("disputed money is left out; write it for the issuer with --disputed")


def _sums(
    view: dict[str, Any], movements: tuple[str, ...], balances: tuple[str, ...], language: Language
) -> str:
    moved = [(heading(name, language), view[name]) for name in movements]
    ends = ("", heading("opening", language), heading("closing", language))
    held = [(heading(name, language), view["opening"][name], view[name]) for name in balances]
    return f"{format_table(moved, '<>')}\n\n{format_table([ends, *held], '<>>')}"
