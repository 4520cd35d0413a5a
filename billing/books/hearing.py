"""A pile hears from its fleet that a desk has collected, refunded or resolved one of its sessions.

It copies that into its own chain, so that its credit limits and its own books follow.
"""

import json
import logging

from sqlalchemy import select

from billing.adjustment import MAX_SHARES, Share
from billing.books.facts import read_facts
from billing.books.reading import naming, of_kinds
from billing.ledger.records import UNREADABLE
from billing.ledger.schema import sessions
from billing.ledger.transaction import Transaction

log = logging.getLogger(__name__)

_KIND = "adjusted_elsewhere"


def hear(transaction: Transaction, pile: str, key: str, text: str, now_ms: int) -> None:
    """`key` is the desk and the id, with a slash between. Hearing it again changes nothing."""
    desk, connection = key.partition("/")[0], transaction.connection
    try:
        told = json.loads(text)
        facts = read_facts(pile, _KIND, text)
    except UNREADABLE:
        log.warning("the fleet's adjustment %r is malformed, and is left out", key)
        return
    named = {fact.about for fact in facts[:MAX_SHARES] if desk != pile}
    ours = select(sessions.c.id).where(
        sessions.c.id.in_(named), sessions.c.card == told.get("card")
    )
    known = set(connection.scalars(ours)) if named else set()
    stored = map(Share.from_dict, told["shares"])
    shares = [share.to_dict() for share in stored if share.record in known]
    if shares and not connection.execute(of_kinds(_KIND).where(naming("id", told["id"]))).first():
        names = ("id", "card", "action", "state", "started_ms", "moved", "reason")
        body = {name: told.get(name) for name in names} | {"desk": desk, "shares": shares}
        transaction.append(_KIND, body, now_ms)
