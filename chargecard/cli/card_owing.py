"""`card refund`, `collect`, `write-off` and `resolve`: money that is owed or disputed."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from billing.adjustment import Means, Remedy
from billing.card_ids import parse_card_id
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
    open_journal,
    part_of,
    record_id,
)
from chargecard.cli.common import AsJson, ConfigFile, print_json, reason_of
from chargecard.cli.opening import read_settings
from chargecard.cli.reader_options import TraceOption
from chargecard.cli.receipt import describe_adjustment
from chargecard.errors import UsageError

Card = Annotated[str, typer.Argument(help="Its UID, its serial or its printed number.")]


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
) -> None:
    """Pay the refunds that a card is due, once: onto the card, or else in cash or by transfer."""
    from chargecard.issuing.desk import Request

    part, record = part_of(amount), record_id(session)
    if by and card:
        _adjust(config, as_json, card, Remedy.REFUND, amount=part, record=record, means=by)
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
) -> None:
    """Record that what a card owes has been paid, oldest first."""
    record, why = record_id(session), None if reason is None else reason_of(reason)
    asked = {"amount": part_of(amount), "record": record, "means": by, "reason": why}
    _adjust(config, as_json, card, Remedy.COLLECT, **asked)


def write_off(
    card: Card,
    config: ConfigFile,
    reason: Reason,
    session: OneSession = None,
    amount: Part = None,
    as_json: AsJson = False,
) -> None:
    """Record that what a card owes will never be paid, oldest first."""
    asked = {"amount": part_of(amount), "record": record_id(session)}
    _adjust(config, as_json, card, Remedy.WRITE_OFF, reason=reason_of(reason), **asked)


def resolve(
    card: Card,
    record: Annotated[str, typer.Argument(metavar="ID", help="As `ledger outstanding` lists it.")],
    config: ConfigFile,
    moved: Annotated[Verdict, typer.Option(case_sensitive=False, help="Whether the money moved.")],
    reason: Reason,
    as_json: AsJson = False,
) -> None:
    """Decide a disputed debit or load, from the issuer's records or the card's own."""
    asked = {"record": record_id(record), "moved": moved is Verdict.YES}
    _adjust(config, as_json, card, Remedy.RESOLVE, reason=reason_of(reason), **asked)


def _adjust(config: Path, as_json: bool, card: str, action: Remedy, **asked: Any) -> None:
    from chargecard.issuing import adjusting

    request = adjusting.AdjustmentRequest(parse_card_id(card), action, **asked)
    with open_journal(read_settings(config)) as journal:
        adjustment, earlier = adjusting.adjust(journal, request)
        view = adjustment.view() | {"earlier": earlier}
        if as_json:
            print_json(view)
        else:
            print(describe_adjustment(adjustment))
            if earlier:
                print(f"An interrupted run recorded this at {view['started_at']}; it counts once.")
        sys.stdout.flush()
        adjusting.shown(journal, adjustment)
