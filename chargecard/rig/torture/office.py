"""The head office: it puts a world's ledgers together as a centre would, and makes the books."""

import json

from billing.books.reading import LeftOut, read_items
from billing.ledger.verify import verify
from chargecard.rig.torture.accounts import Books
from chargecard.rig.torture.world import World

_VERIFIED_SHARE = 0.2  # it costs several times what the books do
_BILLS = "SELECT body FROM sessions UNION ALL SELECT body FROM entries WHERE kind = 'receivable'"
_MOVEMENTS = "SELECT body FROM entries WHERE kind = 'movement'"


def make_books(world: World) -> Books:
    database, left_out = world.workshop.gather(), LeftOut()
    postings = [
        {
            "card": posting.fact.card,
            "item": posting.fact.item,
            "amounts": {str(account): str(yuan) for account, yuan in posting.amounts.items()},
        }
        for item in read_items(database, left_out=left_out)
        for posting in item.postings
    ]
    problems = [f"the books cannot read entry {place}" for place in left_out.first]
    if world.chance.random() < _VERIFIED_SHARE:
        problems += map(str, verify(database).problems.first)
    with database.read() as connection:
        bills, movements = (
            [json.loads(body) for (body,) in connection.exec_driver_sql(query)]
            for query in (_BILLS, _MOVEMENTS)
        )
    return Books(postings, problems, bills, movements)
