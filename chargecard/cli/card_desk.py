"""What the desk's commands share: their options, the desk's ledger and reader, and the PIN."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from billing.errors import InputError, LedgerError
from billing.money import format_money
from billing.movement import Action
from billing.textfiles import open_text
from chargecard.cli import reader_options
from chargecard.cli.common import print_json, warn, yuan
from chargecard.cli.display import printable
from chargecard.cli.language import say
from chargecard.cli.opening import guarding_keys, open_ledger
from chargecard.cli.receipt import describe_movement
from chargecard.errors import Failure, UsageError

if TYPE_CHECKING:
    from billing.session import Session
    from chargecard.cards.keys import Keys
    from chargecard.issuing.desk import Receipt, Request
    from chargecard.issuing.journal import Journal
    from chargecard.settings import Settings

_MAX_PIN_BYTES = 1024


def file_option(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, metavar="FILE")


KeyFile = Annotated[Path, file_option("--keys", "The issuer's key file.")]
AnyKeyFile = Annotated[Path | None, file_option("--keys", "The issuer's key file.")]
PinFile = Annotated[Path | None, file_option("--pin-file", "Holds the PIN; - is standard input.")]
Wait = Annotated[
    int, typer.Option("--wait", min=0, max=3600, metavar="SECONDS", help="How long for a card.")
]
TerminalId = Annotated[
    str | None,
    typer.Option(metavar="HEX", help="This desk's 12 digits. Without it, made from pile.id."),
]
Part = Annotated[
    str | None, typer.Option("--amount", metavar="YUAN", help="Only this much. Without it, all.")
]
OneSession = Annotated[str | None, typer.Option(metavar="ID", help="Only this session.")]
Reason = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why. The books keep it.")]


@dataclass(frozen=True)
class AtReader:
    """The options of a command that changes the card on the desk's reader."""

    keys: Path
    pin_file: Path | None
    terminal_id: str | None
    wait_s: int
    trace: bool

    def serve(self, settings: "Settings", request: "Request", as_json: bool) -> None:
        from chargecard.cards.keys import Keys
        from chargecard.issuing.desk import Desk, default_terminal_id

        keys = Keys.load(self.keys)
        terminal = hex_bytes("--terminal-id", self.terminal_id, 6)
        terminal = terminal or default_terminal_id(settings.pile.id)
        pin, cards = read_pin(self.pin_file) if self.pin_file else None, settings.cards
        with (
            guarding_keys(self.keys),
            reader_options.connect(settings.reader.config(), trace=self.trace) as reader,
            open_journal(settings, keys) as journal,
        ):
            ask = (lambda: pin) if pin else _ask_pin
            desk = Desk(
                reader, journal, keys, cards.purse, cards.mifare, terminal, ask, self.wait_s
            )
            # Only the fleet knows what a lock costs, and only it can stop the lock's pile.
            syncs = request.action is Action.UNLOCK and settings.fleet and settings.fleet.interval_s
            if syncs:
                _try_sync(journal, "{error}; this desk knows only what it last heard")
            show_receipt(desk.serve(request), journal, as_json)
            if syncs:
                _try_sync(journal, "{error}; run ledger sync soon, to tell the card's pile")


def _try_sync(journal: "Journal", otherwise: str) -> None:
    try:
        journal.items.sync()
    except (LedgerError, InputError) as error:
        warn(otherwise.format(error=error))


@contextmanager
def open_journal(settings: "Settings", keys: "Keys | None" = None) -> Iterator["Journal"]:
    from billing.tariff import load_tariff
    from chargecard.clock import SystemClock
    from chargecard.issuing.journal import Journal
    from chargecard.issuing.tacs import expected_tacs

    def expected_tac(session: "Session") -> str:
        assert keys is not None  # and only now must they hold the TAC key
        return expected_tacs(keys, settings.cards.purse)(session)

    tariff = load_tariff(settings.tariff.file)
    with open_ledger(settings, create=True) as ledger:
        yield Journal(
            ledger,
            tariff,
            SystemClock(),
            fleet_url=settings.fleet.url if settings.fleet else None,
            warn=_warn,
            expected_tac=expected_tac if keys else None,
            may_ask=bool(settings.fleet and settings.fleet.ask_timeout_s),
        )


def show_receipt(receipt: "Receipt", journal: "Journal", as_json: bool) -> None:
    view = receipt.movement.view() | {"earlier": receipt.earlier}
    if as_json:
        print_json(view)
    else:
        print(describe_movement(receipt.movement))
        if receipt.earlier:
            print(say(f"An interrupted run did this at {view['started_at']}; no money moved now."))
    sys.stdout.flush()
    journal.shown(receipt.movement)


def check_load(settings: "Settings", amount: Decimal, *, ask: bool) -> None:
    """Stop a slip of the finger, such as 100000 for 100.00, before the card is touched."""
    desk = settings.desk
    if desk.max_top_up is not None and amount > desk.max_top_up:
        most = format_money(desk.max_top_up)
        raise UsageError(
            f"{format_money(amount)} is above desk.max_top_up, which is {most}; check the amount"
        )
    if ask and amount > desk.confirm_above:
        _confirm(f"{amount:,.2f} yuan is unusually large. Put it on the card?")


def _warn(message: str) -> None:
    warn(printable(message))
    _confirm("Go on?")


def _confirm(question: str) -> None:
    # A script reads the output, or gives the input, and could not answer.
    at_terminal = all(each and each.isatty() for each in (sys.stdin, sys.stdout, sys.stderr))
    if at_terminal and not typer.confirm(say(question), err=True):
        raise Failure("it was not confirmed; no money was moved")


def some_yuan(place: str, text: str) -> Decimal:
    if not (amount := yuan(place, text)):
        raise UsageError(f"{place} must be above 0")
    return amount


def part_of(text: str | None) -> Decimal | None:
    return None if text is None else some_yuan("--amount", text)


def record_id(text: str | None) -> str | None:
    """An id that is copied from an exported sheet may have an apostrophe in front."""
    if text is None:
        return None
    if not (key := text.strip().removeprefix("'").upper()):  # it would mean all of them
        raise UsageError("the id is empty; copy it from the receipt")
    return key


def hex_bytes(flag: str, text: str | None, size: int) -> bytes | None:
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
        return _checked_pin(getpass(say("PIN: ")), "what was typed")
    except EOFError:
        raise UsageError("no PIN was typed; run the command again") from None


def read_pin(path: Path) -> str:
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
