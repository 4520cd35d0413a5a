"""`card refund`, `collect`, `write-off` and `resolve`: money that is owed or disputed."""

import sys
from decimal import Decimal
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from billing.adjustment import Means, Remedy
from billing.card_ids import parse_card_or_tag
from billing.movement import Action
from chargecard.cli.card_desk import (
    AnyKeyFile,
    AtReader,
    OneSession,
    Part,
    PinFile,
    Reason,
    TerminalId,
    Wait,
    check_load,
    open_journal,
    part_of,
    record_id,
)
from chargecard.cli.common import AsJson, Card, ConfigFile, print_json, reason_of
from chargecard.cli.language import Lang, say
from chargecard.cli.opening import guarding_keys, read_settings
from chargecard.cli.reader_options import TraceOption
from chargecard.cli.receipt import describe_adjustment
from chargecard.errors import UsageError

_FEN = Decimal("0.01")


class Verdict(StrEnum):
    YES = "yes"
    NO = "no"


def refund(
    config: ConfigFile,
    card: Annotated[str | None, typer.Argument(help="With --by: the card's number.")] = None,
    by: Annotated[
        Means | None, typer.Option(case_sensitive=False, help="Pay so, and not onto the card.")
    ] = None,
    session: OneSession = None,
    amount: Part = None,
    keys: AnyKeyFile = None,
    pin_file: PinFile = None,
    terminal_id: TerminalId = None,
    wait: Wait = 10,
    trace: TraceOption = False,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Pay the refunds that a card is due, once: onto the card, or else in cash or by transfer."""
    from chargecard.issuing.desk import Request

    part, record = part_of(amount), record_id(session)
    if part and record:  # where this ledger lacks the session, nothing else bounds the amount
        check_load(read_settings(config), part, ask=False)
    if by and card:
        _adjust(config, as_json, card, Remedy.REFUND, keys, amount=part, record=record, means=by)
    elif by or card or keys is None:
        raise UsageError("give --keys FILE for the card on the reader, or else CARD and --by cash")
    else:
        request = Request(Action.REFUND, part, record=record)
        settings = read_settings(config)
        AtReader(keys, pin_file, terminal_id, wait, trace).serve(settings, request, as_json)


def collect(
    card: Card,
    config: ConfigFile,
    by: Annotated[Means, typer.Option(case_sensitive=False, help="How it was paid.")] = Means.CASH,
    session: OneSession = None,
    amount: Part = None,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="Such as an invoice.")] = None,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Record that what a card owes has been paid, oldest first."""
    record, why = record_id(session), None if reason is None else reason_of(reason)
    asked: dict[str, Any] = {
        "amount": part_of(amount),
        "record": record,
        "means": by,
        "reason": why,
    }
    _adjust(config, as_json, card, Remedy.COLLECT, **asked)


def write_off(
    card: Card,
    config: ConfigFile,
    reason: Reason,
    session: OneSession = None,
    amount: Part = None,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Record that what a card owes will never be paid, oldest first."""
    asked: dict[str, Any] = {"amount": part_of(amount), "record": record_id(session)}
    _adjust(config, as_json, card, Remedy.WRITE_OFF, reason=reason_of(reason), **asked)


def resolve(
    card: Card,
    record: Annotated[str, typer.Argument(metavar="ID", help="As `ledger outstanding` lists it.")],
    config: ConfigFile,
    moved: Annotated[Verdict, typer.Option(case_sensitive=False, help="Whether the money moved.")],
    reason: Reason,
    as_json: AsJson = False,
    language: Lang = None,
) -> None:
    """Decide a disputed debit or load, from the issuer's records or the card's own."""
    asked: dict[str, Any] = {"record": record_id(record), "moved": moved is Verdict.YES}
    _adjust(config, as_json, card, Remedy.RESOLVE, reason=reason_of(reason), **asked)


def _adjust(
    config: Path,
    as_json: bool,
    card: str,
    action: Remedy,
    key_file: Path | None = None,
    **asked: Any,
) -> None:
    from chargecard.cards.keys import Keys
    from chargecard.issuing import adjusting

    request = adjusting.AdjustmentRequest(parse_card_or_tag(card), action, **asked)
    settings, keys = read_settings(config), Keys.load(key_file) if key_file else None
    # A finer part would leave a rest that neither cash nor a card can pay.
    step = min(_FEN, settings.cards.purse.unit, settings.cards.mifare.unit)
    if request.amount and request.amount % step:
        raise UsageError(f"--amount: money counts in steps of {step} yuan; round {request.amount}")
    with guarding_keys(key_file), open_journal(settings, keys) as journal:
        adjustment, earlier = adjusting.adjust(journal, request)
        view = adjustment.view() | {"earlier": earlier}
        if as_json:
            print_json(view)
        else:
            print(describe_adjustment(adjustment))
            if earlier:
                when = view["started_at"]
                print(say(f"An interrupted run recorded this at {when}; it counts once."))
        sys.stdout.flush()
        adjusting.shown(journal, adjustment)
