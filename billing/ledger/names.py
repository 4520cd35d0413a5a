"""From any number that a person gives for a card, to the card and its other numbers."""

from typing import NamedTuple

from sqlalchemy import Connection, select, true, union

from billing.card_ids import PRINTED_DIGITS, SERIAL_DIGITS, card_names
from billing.ledger import schema
from billing.ledger.store import Ledger


class KnownCard(NamedTuple):
    """One piece of plastic. `names` is what a pile would look up on the lists for it."""

    card: str  # the number that its sessions hold
    names: tuple[str, ...]


def cards_named(ledger: Ledger, number: str) -> list[KnownCard]:
    """The cards that the number may mean: at least one, and more where a card was replaced."""
    table = schema.card_names
    cards = select(table.c.card).where(table.c.name == number).correlate(None)
    query = select(table).where(table.c.card.in_(cards)).order_by(table.c.card, table.c.name)
    known: dict[str, list[str]] = {}
    with ledger.database.read() as connection:
        for name, card in connection.execute(query):
            known.setdefault(card, []).append(name)
        if not known:
            return [KnownCard(card, _implied(card)) for card in _guesses(connection, number)]
    found = (each for card, names in known.items() for each in _by_uid(card, names))
    return [each for each in found if number in each.names]


def all_names(ledger: Ledger, number: str) -> list[str]:
    """Every number of those cards."""
    return sorted({name for each in cards_named(ledger, number) for name in each.names})


def _implied(card: str) -> tuple[str, ...]:
    return card_names("", card)


def _by_uid(card: str, names: list[str]) -> list[KnownCard]:
    """A purse that was issued again has its old serial and another UID."""
    uids = [name for name in names if name not in _implied(card)]
    if len(uids) < 2:
        return [KnownCard(card, tuple(names))]
    return [KnownCard(card, (uid, *_implied(card))) for uid in uids]


def _guesses(connection: Connection, number: str) -> list[str]:
    """A purse that has never been proven here may still be listed, or owe, under its serial."""
    if len(number) != PRINTED_DIGITS:
        return [number]
    serial = "_" * (SERIAL_DIGITS - PRINTED_DIGITS) + number
    unfinished = select(schema.sessions.c.card).where(schema.sessions.c.is_open == true())
    places = (select(schema.card_lists.c.card), select(schema.debts.c.card), unfinished)
    query = union(*(each.where(each.selected_columns.card.like(serial)) for each in places))
    return sorted(connection.scalars(query)) or [number]
