"""`ledger export` and `ledger totals`."""

from contextlib import closing
from enum import StrEnum
from typing import Annotated

import typer

from chargecard.cli.common import AsJson, ConfigFile
from chargecard.cli.language import Lang
from chargecard.cli.ledger.output import (
    FileFormat,
    First,
    Format,
    Last,
    Output,
    OutputFile,
    Pile,
    Zone,
    reading,
)


class By(StrEnum):
    BAND = "band"
    PILE = "pile"


def export(
    config: ConfigFile,
    output: OutputFile = None,
    file_format: FileFormat = None,
    first: First = None,
    last: Last = None,
    pile: Pile = None,
    timezone: Zone = None,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Write sessions, oldest first, as CSV, JSON Lines or a workbook."""
    from billing.export import SESSION_COLUMNS, meter_readings, session_row, stream_sessions

    out = Output.choose(output, file_format, language, as_json, printed=Format.CSV)
    with (
        reading(config, out, first, last, pile, timezone) as read,
        closing(stream_sessions(read.ledger, read.selection, read.progress)) as sessions,
    ):
        if out.format is Format.JSONL:
            rows = (each.view() | meter_readings(each) for each in sessions)
        else:
            rows = (session_row(each, read.zone) for each in sessions)
        kept = out.deliver(SESSION_COLUMNS, rows)
    out.finish(kept, "sessions")


def totals(
    config: ConfigFile,
    by: Annotated[
        list[By] | None,
        typer.Option(case_sensitive=False, help="band (the default) or pile. Repeat it for both."),
    ] = None,
    output: OutputFile = None,
    file_format: FileFormat = None,
    first: First = None,
    last: Last = None,
    pile: Pile = None,
    timezone: Zone = None,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Add up the sessions that began on each day, by band or by pile."""
    from billing.books.reading import latest_items
    from billing.export import Selection, read_sessions_of
    from billing.export_totals import daily_totals, payments, total_columns

    keys = [key.value for key in (By.PILE, By.BAND) if key in (by or [By.BAND])]
    out = Output.choose(output, file_format, language, as_json)
    with reading(config, out, first, last, pile, timezone) as read:
        chosen, paid = read.selection, None
        if By.BAND not in keys:
            # Every pile's sessions, since another may claim the same debit.
            began = Selection(chosen.from_ms, chosen.to_ms).conditions()
            paid = payments(
                latest_items(read.connection, began, read.progress, read.left_out), chosen
            )
        with closing(
            read_sessions_of(read.ledger, read.connection, chosen, read.progress)
        ) as found:
            kept = out.deliver(total_columns(keys), daily_totals(found, read.zone, keys, paid))
    out.finish(kept, "totals", timezone=read.zone.key)
