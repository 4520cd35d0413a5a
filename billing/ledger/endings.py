"""From the last four digits, which are all that a log shows, to the card.

Two cards may end alike, so only a command that changes nothing takes them.
"""

from collections.abc import Iterator
from contextlib import suppress

from sqlalchemy import Connection, select, text, union

from billing.card_ids import PRINTED_DIGITS, card_ending, parse_card_or_tag
from billing.errors import InputError
from billing.ledger.records import UNREADABLE, parse_body
from billing.ledger.schema import card_lists, card_names, debts, entries, events, sessions
from billing.ledger.store import Ledger

CARDS_NAMED = 5


def cards_ending(ledger: Ledger, ending: str) -> list[str]:
    """The cards that have been here. Failing those, the listed ones, of which many end alike."""
    if not (cards := cards_seen(ledger, ending)):
        with ledger.database.read() as connection:
            listed = select(card_lists.c.card).where(card_lists.c.card.endswith(ending))
            cards = set(connection.scalars(listed))
    printed = {card[-PRINTED_DIGITS:] for card in cards if len(card) > PRINTED_DIGITS}
    return sorted(cards - printed)


def cards_seen(ledger: Ledger, ending: str) -> set[str]:
    with ledger.database.read() as connection:
        return set(_seen(connection, ending))


def whole_number(ledger: Ledger, written: str) -> str:
    """Any number of a card, or its ending. An ending that no card has is returned as it is."""
    if not (ending := card_ending(written)):
        return parse_card_or_tag(written)
    cards = cards_ending(ledger, ending)
    if len(cards) > 1:
        named = ", ".join(cards[:CARDS_NAMED]) + ", ..." * (len(cards) > CARDS_NAMED)
        raise InputError(f"{len(cards)} cards end in {ending} ({named}); give the whole number")
    return cards[0] if cards else ending


def _seen(connection: Connection, ending: str) -> Iterator[str]:
    yield from connection.scalars(
        union(
            select(card_names.c.card).where(card_names.c.name.endswith(ending)),
            select(sessions.c.card).where(sessions.c.card.endswith(ending)),
            select(debts.c.card).where(debts.c.card.endswith(ending)),
        )
    )
    # A card that was refused has left only events, and one that met only a desk only movements.
    indexed = text("kind != 'session'")
    at_desk = select(entries.c.body).where(indexed, entries.c.kind == "movement")
    # The centre has no events, and lets no desk ask for them.
    at_pile = [select(events.c.body)] if connection.dialect.name == "sqlite" else []
    for query in (at_desk, *at_pile):
        naming = query.where(query.selected_columns.body.contains(f'{ending}"'))
        for body in connection.scalars(naming):
            with suppress(*UNREADABLE):
                told = parse_body(body)
                if any(str(told.get(name)).endswith(ending) for name in ("card", "uid")):
                    yield str(told["card"])
