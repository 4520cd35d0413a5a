"""`chargecard lists`: the allowed, blocked and master cards."""

from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from billing.card_ids import ByteOrder, card_ending, parse_card_id, reversed_id
from billing.columns import Language
from billing.guards import literal
from billing.lists import LAYOUT, ListName, parse_group, parse_row
from billing.spelling import nearest
from chargecard.cli.common import AsJson, Card, ConfigFile, Sheet, print_json
from chargecard.cli.display import format_table, printable, progress_bar
from chargecard.cli.ledger.output import Format, Output, OutputFile
from chargecard.cli.opening import local_zone, open_ledger, read_settings
from chargecard.errors import Failure, UsageError

if TYPE_CHECKING:
    from billing.ledger.store import Ledger

app = typer.Typer(help="Keep the allowed, blocked and master cards.", no_args_is_help=True)

_LIST = typer.Option("--list", case_sensitive=False, help="Which list.")
InDecimal = Annotated[
    ByteOrder | None,
    typer.Option(
        "--decimal",
        case_sensitive=False,
        help="Numbers of up to ten digits are UIDs in decimal, in this byte order.",
    ),
]


@app.command("import")
def import_(
    file: Annotated[Path, typer.Argument(help="A table of cards, as CSV or .xlsx.")],
    config: ConfigFile,
    name: Annotated[ListName | None, _LIST] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Also remove the list's cards that the file lacks.")
    ] = False,
    sheet: Sheet = None,
    decimal: InDecimal = None,
    as_json: AsJson = False,
) -> None:
    """Add every card in a file, or none if any row is wrong."""
    from billing.lists_import import import_file

    settings = read_settings(config)
    zone = local_zone(settings)
    with open_ledger(settings, create=True) as ledger, progress_bar("Importing") as progress:
        imported = import_file(
            ledger,
            file,
            name,
            zone,
            replace=replace,
            sheet=sheet,
            decimal=decimal,
            progress=progress,
        )
    if as_json:
        print_json(asdict(imported))
        return
    print(f"Cards imported: {imported.cards:,}")
    if imported.repeats:
        print(f"Repeated rows skipped: {imported.repeats:,}")
    if imported.ignored_columns:
        print(printable(f"Columns ignored: {', '.join(map(_ignored, imported.ignored_columns))}"))


def _ignored(heading: str) -> str:
    meant = nearest(heading, LAYOUT.headings)
    return f"{heading} (did you mean {meant}?)" if meant else heading


@app.command()
def export(
    config: ConfigFile,
    name: Annotated[ListName | None, _LIST] = None,
    output: OutputFile = None,
    as_json: AsJson = False,
) -> None:
    """Write this ledger's own rows as CSV or .xlsx, which import takes back unchanged."""
    from billing.export import write_json_lines
    from billing.lists_export import own_rows, write_list_csv, write_list_workbook

    target = Output.choose(output, None, Language.EN, as_json, printed=Format.CSV)
    settings = read_settings(config)
    zone = local_zone(settings)
    with open_ledger(settings) as ledger, closing(own_rows(ledger, name)) as rows:
        target.spare_own_files(config, settings, ledger)
        if output and target.format is Format.XLSX:
            count = write_list_workbook(output, rows, zone)
        elif target.format is Format.CSV:
            with target.text_file() as file:
                count = write_list_csv(file, rows, zone)
        else:
            with target.text_file() as file:
                count = write_json_lines(file, (row.view(zone) for row in rows))
    target.finish(count, "cards")


@app.command()
def add(
    card: Card,
    name: Annotated[ListName, _LIST],
    config: ConfigFile,
    group: Annotated[str, typer.Option(help="A card may stop its group's sessions.")] = "",
    expires: Annotated[
        str, typer.Option(metavar="DATE", help="The last day on the list, or an exact time.")
    ] = "",
    credit: Annotated[
        str, typer.Option(metavar="YUAN", help="The most that an allowed card may owe; 0 for none.")
    ] = "",
    note: Annotated[str, typer.Option(help="A remark for people.")] = "",
    decimal: InDecimal = None,
    as_json: AsJson = False,
) -> None:
    """Put a card on a list, in place of any row that it has there."""
    from billing.lists_store import add_card

    settings = read_settings(config)
    zone = local_zone(settings)
    if credit and name is not ListName.ALLOWED:
        raise UsageError(f"a card on the {name} list gets no credit; leave out --credit")
    cells = {"card": card, "expires": expires, "credit": credit}
    row = parse_row(cells | {"group": literal(group), "note": literal(note)}, name, zone, decimal)
    with open_ledger(settings, create=True) as ledger:
        add_card(ledger, row)
    if as_json:
        print_json(row.view(zone))
    else:
        print(f"{row.card} is on the {name} list.")


@app.command()
def remove(
    card: Card,
    name: Annotated[ListName, _LIST],
    config: ConfigFile,
    decimal: InDecimal = None,
    as_json: AsJson = False,
) -> None:
    """Take a card off a list, under all its numbers."""
    from billing.lists_store import LOCAL, find_rows, remove_card

    card = parse_card_id(card, decimal)
    with open_ledger(read_settings(config)) as ledger:
        removed = remove_card(ledger, card, name)
        for row, source in find_rows(ledger, 1, card=card, list=name.value):
            if source != LOCAL:
                raise Failure(f"{row.card} stays on the fleet's {name} list; remove it there")
            raise Failure(
                f"several cards have the number {card}, and {row.card} stays on the {name} list;"
                " to take that card off too, remove it by that number"
            )
        if not removed:
            hint = _reversal(ledger, card) or "see lists show"
            raise Failure(f"{card} is not on the {name} list; {hint}")
    if as_json:
        print_json({"card": card, "list": name, "removed": True})
    else:
        print(f"{card} is off the {name} list.")


@app.command()
def show(
    config: ConfigFile,
    card: Annotated[str | None, typer.Argument(help="Any number, or its last 4 digits.")] = None,
    name: Annotated[ListName | None, _LIST] = None,
    group: Annotated[str | None, typer.Option(help="Only this group.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=10_000, help="The most rows to show.")] = 100,
    decimal: InDecimal = None,
    as_json: AsJson = False,
) -> None:
    """Show listed cards, and how many each list holds."""
    from billing.lists_store import count_rows, find_rows

    if card is not None:
        card = (None if decimal else card_ending(card)) or parse_card_id(card, decimal)
    group = group and parse_group(literal(group))
    settings = read_settings(config)
    zone = local_zone(settings)
    with open_ledger(settings) as ledger:
        found = find_rows(ledger, limit + 1, card=card, list=name and name.value, group_name=group)
        hint = _reversal(ledger, card) if card and not found else None
        counts = count_rows(ledger)
    rows = [row.view(zone) | {"source": source} for row, source in found[:limit]]
    more = len(found) > limit
    if as_json:
        print_json({"cards": rows, "more": more, "counts": counts, "hint": hint})
        return
    if rows:
        headings = [key.capitalize() for key in rows[0]]
        print(format_table([headings, *(list(row.values()) for row in rows)], "<" * len(headings)))
    else:
        print(f"No card matches; {hint}." if hint else "No card matches.")
    if more:
        print("There are more; raise --limit, or name a card.")
    print("In all: " + ", ".join(f"{count:,} {each}" for each, count in counts.items()))


def _reversal(ledger: "Ledger", card: str) -> str | None:
    other = reversed_id(card)
    if other == card or not ledger.listed(other):
        return None
    return f"{other} is listed, which is this number with its bytes reversed"
