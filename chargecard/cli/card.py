"""`chargecard card`: inspect, issue, top up and unlock cards."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from billing.money import format_money, parse_money
from billing.textfiles import naming, open_text
from chargecard.cli import reader_options
from chargecard.cli.common import AsJson, ConfigFile, print_json
from chargecard.cli.display import format_table
from chargecard.cli.opening import open_ledger
from chargecard.cli.reader_options import BaudOption, DriverOptions, TraceOption
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from chargecard.issuing.desk import Receipt
    from chargecard.issuing.journal import Journal
    from chargecard.settings import Settings

app = typer.Typer(help="Inspect, issue, top up and unlock cards.", no_args_is_help=True)

_MAX_PIN_BYTES = 1024
_FLAGS = {
    "presumed": "The card no longer shows whether this reached it; it is presumed so.",
    "proof_lost": "The card's log shows this, but its proof had been overwritten.",
    "tac_wrong": "The card's TAC is wrong; check the tac key.",
    "mac3_wrong": "The card's MAC3 is wrong; inspect the card.",
}


def _file(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, metavar="FILE")


KeyFile = Annotated[Path, _file("--keys", "The issuer's key file.")]
AnyKeyFile = Annotated[Path | None, _file("--keys", "The issuer's key file.")]
PinFile = Annotated[Path | None, _file("--pin-file", "Holds the PIN; - is standard input.")]
Wait = Annotated[
    int, typer.Option("--wait", min=0, max=3600, metavar="SECONDS", help="How long for a card.")
]
TerminalId = Annotated[
    str | None,
    typer.Option(metavar="HEX", help="This desk's 12 digits. Without it, made from pile.id."),
]


@app.command()
def inspect(
    config: Annotated[Path | None, _file("--config", "Settings: the reader and profile.")] = None,
    port: Annotated[str | None, typer.Option(help="A reader, in place of the settings'.")] = None,
    driver: Annotated[str | None, typer.Option(help="The driver for --port.", metavar="D")] = None,
    baud: BaudOption = None,
    option: DriverOptions = None,
    keys: AnyKeyFile = None,
    pin_file: PinFile = None,
    wait: Wait = 10,
    trace: TraceOption = False,
    as_json: AsJson = False,
) -> None:
    """Show a card's number, dates, balance, lock and log. Changes nothing."""
    from chargecard.cards.keys import Keys
    from chargecard.issuing.desk import wait_for_card
    from chargecard.issuing.inspection import inspect_card
    from chargecard.issuing.purse import Pin
    from chargecard.settings import CardSettings, load_settings

    settings = load_settings(config) if config else None
    if port is not None:
        wanted = reader_options.reader_config(port, driver or "dcp", baud, option)
    elif settings and not (driver or baud or option):
        wanted = settings.reader.config()
    else:
        raise UsageError("give --config FILE, or --port PORT with any --driver, --baud, --option")
    cards = settings.cards if settings else CardSettings.model_validate({})
    key_set = Keys.load(keys) if keys else None
    pin = _read_pin(pin_file) if pin_file else None
    with reader_options.connect(wanted, trace=trace) as reader:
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
        Path | None, _file("--state", "Make a virtual card in this emulator's state file.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The virtual card's name.")] = None,
    mifare: Annotated[bool, typer.Option("--mifare", help="A virtual Mifare, not purse.")] = False,
    pin_file: PinFile = None,
    wait: Wait = 10,
    trace: TraceOption = False,
    as_json: AsJson = False,
) -> None:
    """Make a blank Mifare card a stored-value card, or make a virtual card."""
    amount = _yuan("--balance", balance)
    number = _hex("--serial", serial, 10 if state and not mifare else 8)
    if state and name:
        from chargecard.cli.card_virtual import prepare_card

        pin = _read_pin(pin_file) if pin_file else None
        settings = _settings(config)
        record = prepare_card(settings.cards, state, name, mifare, amount, number, keys, pin)
        with _journal(settings) as journal:
            _show(record(journal), journal, as_json)
    elif state or name or mifare or pin_file:
        raise UsageError("a virtual card needs both --state FILE and --name NAME")
    elif keys is None:
        raise UsageError("a card on a reader needs the issuer's keys; give --keys FILE")
    else:
        _serve("issue", amount, number, config, keys, None, None, wait, trace, as_json)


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
) -> None:
    """Put money on a card. If it is interrupted, run it again: it never loads twice."""
    if not (yuan := _yuan("the amount", amount)):
        raise UsageError("the amount must be above 0")
    _serve("top_up", yuan, None, config, keys, pin_file, terminal_id, wait, trace, as_json)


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
) -> None:
    """Release a locked card, and take what its session owes."""
    yuan = None if amount is None else _yuan("--amount", amount)
    _serve("unlock", yuan, None, config, keys, pin_file, terminal_id, wait, trace, as_json)


def _serve(
    action: str,
    amount: Decimal | None,
    serial: bytes | None,
    config: Path,
    key_file: Path,
    pin_file: Path | None,
    terminal_id: str | None,
    wait_s: int,
    trace: bool,
    as_json: bool,
) -> None:
    from billing.movement import Action
    from chargecard.cards.keys import Keys
    from chargecard.issuing.desk import Desk, Request, default_terminal_id

    settings, keys = _settings(config), Keys.load(key_file)
    terminal = _hex("--terminal-id", terminal_id, 6) or default_terminal_id(settings.pile.id)
    pin, cards = _read_pin(pin_file) if pin_file else None, settings.cards
    with (
        reader_options.connect(settings.reader.config(), trace=trace) as reader,
        _journal(settings) as journal,
    ):
        ask = (lambda: pin) if pin else _ask_pin
        desk = Desk(reader, journal, keys, cards.purse, cards.mifare, terminal, ask, wait_s)
        _show(desk.serve(Request(Action(action), amount, serial)), journal, as_json)


def _settings(config: Path) -> "Settings":
    from chargecard.settings import load_settings

    return load_settings(config)


@contextmanager
def _journal(settings: "Settings") -> Iterator["Journal"]:
    from billing.tariff import load_tariff
    from chargecard.clock import SystemClock
    from chargecard.issuing.journal import Journal

    tariff = load_tariff(settings.tariff.file)
    with open_ledger(settings, create=True) as ledger:
        yield Journal(ledger, tariff, SystemClock())


def _show(receipt: "Receipt", journal: "Journal", as_json: bool) -> None:
    movement = receipt.movement
    view = movement.view() | {"earlier": receipt.earlier}
    if as_json:
        print_json(view)
    else:
        verb = {"issue": "issued with", "top_up": "topped up by", "unlock": "unlocked for"}
        print(
            f"Card {movement.card} {verb[movement.action]} {format_money(movement.amount)},"
            f" leaving {view['balance_after']} yuan. Movement {movement.id}"
            + (f", session {movement.session}." if movement.session else ".")
        )
        if receipt.earlier:
            print(f"An interrupted run did this at {view['started_at']}; no money moved now.")
        for flag in movement.flags:
            print(_FLAGS[flag])
    sys.stdout.flush()
    journal.shown(movement)


def _describe(view: dict[str, Any]) -> str:
    lock = "Locked by terminal {locked_by} at {locked_at}".format(**view)
    rows = [
        ("Kind", view["kind"].replace("_", " ")),
        ("Number", view["number"]),
        ("UID", view["uid"]),
        ("Serial", view["serial"] if view["serial"] != view["number"] else None),
        ("Issuer", view["issuer"]),
        ("Valid", view["valid_from"] and f"{view['valid_from']} to {view['valid_until']}"),
        ("Balance", view["balance"] and f"{view['balance']} yuan"),
        ("Lock", {True: lock, False: "Not locked", None: None}[view["locked"]]),
        ("Counter", view["counter"]),
        *(("Note", note) for note in view["notes"]),
    ]
    text = format_table([row for row in rows if row[1] is not None], "<<")
    if view["log"]:
        headings = ("Time", "Type", "Yuan", "Terminal", "Counter")
        lines = [tuple(line.values()) for line in view["log"]]
        text += "\n\n" + format_table([headings, *lines], "<<><>")
    return text


def _yuan(place: str, text: str) -> Decimal:
    with naming(place):
        return parse_money(text)


def _hex(flag: str, text: str | None, size: int) -> bytes | None:
    from chargecard.cards.fields import sized
    from chargecard.cards.profile import parse_hex

    try:
        return None if text is None else sized(parse_hex(text), size, flag)
    except ValueError:
        raise UsageError(f"{flag}: give {size * 2} hex digits") from None


def _ask_pin() -> str:
    if not (sys.stdin and sys.stdin.isatty()):
        raise UsageError("the card needs its PIN; give --pin-file FILE, or - for standard input")
    from getpass import getpass

    try:
        return _checked_pin(getpass("PIN: "), "what was typed")
    except EOFError:
        raise UsageError("no PIN was typed") from None


def _read_pin(path: Path) -> str:
    if str(path) == "-":
        line = sys.stdin.buffer.readline(_MAX_PIN_BYTES)
        return _checked_pin(line.decode("utf-8-sig", "replace"), "standard input")
    if not path.is_file():  # the name is not repeated, in case it is the PIN itself
        raise UsageError("--pin-file: there is no such file; name one that holds the PIN, or -")
    with open_text(path, _MAX_PIN_BYTES) as file:
        return _checked_pin(file.read(), str(path))


def _checked_pin(text: str, place: str) -> str:
    from unicodedata import normalize

    pin = normalize("NFKC", text).strip()
    if not (pin.isascii() and pin.isdigit() and 4 <= len(pin) <= 12):
        raise UsageError(f"{place}: a PIN is 4 to 12 digits, with nothing else")
    return pin
