"""`chargecard card`: inspect cards, and put money on them or take it off."""

from pathlib import Path
from typing import Annotated, Any

import typer

from billing.adjustment import Means
from billing.movement import Action
from chargecard.cli import card_owing, reader_options
from chargecard.cli.card_desk import (
    AnyKeyFile,
    AtReader,
    KeyFile,
    Part,
    PinFile,
    Reason,
    TerminalId,
    Wait,
    check_load,
    file_option,
    hex_bytes,
    open_journal,
    part_of,
    read_pin,
    record_id,
    show_receipt,
    some_yuan,
)
from chargecard.cli.common import AsJson, ConfigFile, print_json, reason_of, usual_settings, yuan
from chargecard.cli.display import format_table
from chargecard.cli.language import Lang, say
from chargecard.cli.opening import guarding_keys, read_settings
from chargecard.cli.reader_options import BaudOption, DriverOptions, TraceOption
from chargecard.errors import UsageError

app = typer.Typer(help="Inspect, issue, top up, refund and unlock cards.", no_args_is_help=True)

PaidBy = Annotated[Means, typer.Option("--by", case_sensitive=False, help="How it is paid for.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask about an unusually large amount.")]


@app.command()
def inspect(
    config: Annotated[
        Path | None, file_option("--config", "Settings: the reader and profile.")
    ] = None,
    port: Annotated[str | None, typer.Option(help="A reader, in place of the settings'.")] = None,
    driver: Annotated[str | None, typer.Option(help="The driver for --port.", metavar="D")] = None,
    baud: BaudOption = None,
    option: DriverOptions = None,
    keys: AnyKeyFile = None,
    pin_file: PinFile = None,
    wait: Wait = 10,
    trace: TraceOption = False,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Show a card's number, dates, balance, lock and log. Changes nothing."""
    from chargecard.cards.keys import Keys
    from chargecard.issuing.desk import wait_for_card
    from chargecard.issuing.inspection import inspect_card
    from chargecard.issuing.purse import Pin
    from chargecard.settings import CardSettings, load_settings

    if port is None:
        config = config or usual_settings()
    settings = load_settings(config) if config else None
    if port is not None:
        wanted = reader_options.reader_config(port, driver or "dcp", baud, option)
    elif settings and not (driver or baud or option):
        wanted = settings.reader.config()
    else:
        raise UsageError("give --config FILE, or --port PORT with any --driver, --baud, --option")
    cards = settings.cards if settings else CardSettings.model_validate({})
    key_set = Keys.load(keys) if keys else None
    pin = read_pin(pin_file) if pin_file else None
    with guarding_keys(keys), reader_options.connect(wanted, trace=trace) as reader:
        card = wait_for_card(reader, wait)
        given = Pin(lambda: pin) if pin else None
        view = inspect_card(reader, card, cards.purse, cards.mifare, key_set, given)
    if as_json:
        print_json(view)
    else:
        print(_describe(view))


@app.command()
def issue(
    config: ConfigFile,
    keys: AnyKeyFile = None,
    balance: Annotated[str, typer.Option(metavar="YUAN", help="The first balance.")] = "0",
    serial: Annotated[
        str | None, typer.Option(metavar="HEX", help="16 digits; 20 for a purse. Else by the UID.")
    ] = None,
    state: Annotated[
        Path | None, file_option("--state", "Make a virtual card in this emulator's state file.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The virtual card's name.")] = None,
    mifare: Annotated[bool, typer.Option("--mifare", help="A virtual Mifare, not purse.")] = False,
    pin_file: PinFile = None,
    wait: Wait = 10,
    trace: TraceOption = False,
    as_json: AsJson = False,
    by: PaidBy = Means.CASH,
    yes: Yes = False,
    language: Lang = None,
) -> None:
    """Make a blank Mifare card a stored-value card, or make a virtual card."""
    from chargecard.issuing.desk import Request

    amount = yuan("--balance", balance)
    number = hex_bytes("--serial", serial, 10 if state and not mifare else 8)
    if state and name:
        from chargecard.cli.card_virtual import prepare_card

        pin = read_pin(pin_file) if pin_file else None
        settings = read_settings(config)
        check_load(settings, amount, ask=False)
        with guarding_keys(keys):
            record = prepare_card(
                settings.cards, state, name, mifare, amount, number, keys, pin, by
            )
            with open_journal(settings) as journal:
                show_receipt(record(journal), journal, as_json)
    elif state or name or mifare or pin_file:
        raise UsageError("a virtual card needs both --state FILE and --name NAME")
    elif keys is None:
        raise UsageError("a card on a reader needs the issuer's keys; give --keys FILE")
    else:
        settings = read_settings(config)
        check_load(settings, amount, ask=not (yes or as_json))
        request = Request(Action.ISSUE, amount, number, means=by)
        AtReader(keys, None, None, wait, trace).serve(settings, request, as_json)


@app.command("top-up")
def top_up(
    amount: Annotated[str, typer.Argument(metavar="YUAN", help="As in 50 or 12.50.")],
    config: ConfigFile,
    keys: KeyFile,
    pin_file: PinFile = None,
    terminal_id: TerminalId = None,
    wait: Wait = 10,
    trace: TraceOption = False,
    as_json: AsJson = False,
    by: PaidBy = Means.CASH,
    yes: Yes = False,
    language: Lang = None,
) -> None:
    """Put money on a card. If it is interrupted, run it again: it never loads twice."""
    from chargecard.issuing.desk import Request

    load, settings = some_yuan("the amount", amount), read_settings(config)
    check_load(settings, load, ask=not (yes or as_json))
    request = Request(Action.TOP_UP, load, means=by)
    AtReader(keys, pin_file, terminal_id, wait, trace).serve(settings, request, as_json)


@app.command()
def reverse(
    config: ConfigFile,
    keys: KeyFile,
    reason: Reason,
    movement: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="The top-up. Without it, the card's last.")
    ] = None,
    amount: Part = None,
    pin_file: PinFile = None,
    terminal_id: TerminalId = None,
    wait: Wait = 10,
    trace: TraceOption = False,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Take a wrong top-up off the card again."""
    from chargecard.issuing.desk import Request

    record = record_id(movement)
    request = Request(Action.REVERSAL, part_of(amount), record=record, reason=reason_of(reason))
    settings = read_settings(config)
    AtReader(keys, pin_file, terminal_id, wait, trace).serve(settings, request, as_json)


@app.command()
def unlock(
    config: ConfigFile,
    keys: KeyFile,
    amount: Annotated[
        str | None, typer.Option(metavar="YUAN", help="What to take, if the ledger does not know.")
    ] = None,
    pin_file: PinFile = None,
    terminal_id: TerminalId = None,
    wait: Wait = 10,
    trace: TraceOption = False,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Release a locked card, and take what its session owes."""
    from chargecard.issuing.desk import Request

    request = Request(Action.UNLOCK, None if amount is None else yuan("--amount", amount))
    settings = read_settings(config)
    AtReader(keys, pin_file, terminal_id, wait, trace).serve(settings, request, as_json)


app.command()(card_owing.refund)
app.command()(card_owing.collect)
app.command("write-off")(card_owing.write_off)
app.command()(card_owing.resolve)


def _describe(view: dict[str, Any]) -> str:
    lock = say("Locked by terminal {locked_by} at {locked_at}".format(**view))
    rows = [
        ("Kind", say(view["kind"].replace("_", " "))),
        ("Number", view["number"]),
        ("UID", view["uid"]),
        ("Serial", view["serial"] if view["serial"] != view["number"] else None),
        ("Issuer", view["issuer"]),
        ("Valid", view["valid_from"] and say(f"{view['valid_from']} to {view['valid_until']}")),
        ("Balance", view["balance"] and say(f"{view['balance']} yuan")),
        ("Lock", {True: lock, False: say("Not locked"), None: None}[view["locked"]]),
        ("Counter", view["counter"]),
        *(("Note", say(note)) for note in view["notes"]),
    ]
    text = format_table([(say(name), value) for name, value in rows if value is not None], "<<")
    if view["log"]:
        headings = [*map(say, ("Time", "Type", "Yuan", "Terminal", "Counter"))]
        lines = [tuple((line | {"type": say(line["type"])}).values()) for line in view["log"]]
        text += "\n\n" + format_table([headings, *lines], "<<><>")
    return text
