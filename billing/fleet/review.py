"""The centre's watch over cards: what `verify` finds of them, as alarms, from new entries alone.

It runs in the operator's connection and not in a pile's, so no sync waits for it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, select, text

from billing.ledger.arrivals import Arrivals
from billing.ledger.chain import Entry
from billing.ledger.continuity import Break, follow_card
from billing.ledger.database import Database
from billing.ledger.records import UNREADABLE, read_entry
from billing.ledger.schema import entries
from billing.ledger.sightings import Sighting, sighting_of
from billing.ledger.store import NOT_SET_ASIDE
from billing.tables import Progress

BATCH = 2000

_ALARMS = {
    Break.COPIED: "card_copied",
    Break.FORGED: "wrong_balance",
    Break.ROSE: "wrong_balance",
    Break.SHORT: "short_unlock",
}
_BEHIND = text("""
    SELECT id, coalesce(r.seq, 0), head FROM piles p LEFT JOIN reviewed r ON r.pile = p.id,
        LATERAL (SELECT max(seq) AS head FROM entries WHERE pile = p.id) chain
    WHERE head > coalesce(r.seq, 0)
""")
_MARK = text(
    "INSERT INTO reviewed VALUES (:pile, :seq) ON CONFLICT (pile) DO UPDATE SET seq = :seq"
    " WHERE reviewed.seq < :seq RETURNING 1"
)
# It is not added to `set_aside`: no report may depend on when a review ran.
_MALFORMED = text("SELECT fleet_alarm(:pile, 'bad_entry', :seq)")
_KEEP = text("""
    WITH seen (card, record, body) AS (SELECT * FROM unnest(
        CAST(:cards AS text[]), CAST(:records AS text[]), CAST(:bodies AS text[])
    )), due AS (INSERT INTO cards_to_review SELECT card FROM seen ON CONFLICT DO NOTHING)
    INSERT INTO sightings SELECT card, :pile, record, body FROM seen
    ON CONFLICT (card, pile, record) DO UPDATE SET body = excluded.body
""")
_DUE = text("SELECT card FROM cards_to_review WHERE card > :after ORDER BY card LIMIT 100")
_SIGHTINGS = text("SELECT card, body FROM sightings WHERE card = ANY(:cards) ORDER BY card")
_DONE = text("DELETE FROM cards_to_review WHERE card = ANY(:cards)")
_RAISED = text("SELECT card, pile, kind, subject FROM alarms WHERE card = ANY(:cards)")
_RAISE = text(
    "INSERT INTO alarms (card, pile, kind, subject, seq, detail)"
    " VALUES (:card, :pile, :kind, :subject, :seq, :detail) ON CONFLICT DO NOTHING"
)
_WITHDRAW = text(
    "UPDATE alarms SET cleared_at = now()"
    " WHERE (card, pile, kind, subject) = (:card, :pile, :kind, :subject) AND cleared_at IS NULL"
)
_KEY = ("card", "pile", "kind", "subject")


def review(database: Database, progress: Progress) -> set[str]:
    """Returns piles that must sync before some rise in a balance can be judged."""
    with database.read() as watcher:
        arrivals = Arrivals(watcher)
        behind = watcher.execute(_BEHIND).all()
        done, total = 0, sum(head - seq for _, seq, head in behind)
        for pile, reviewed, head in behind:
            for after in range(reviewed, head, BATCH):
                last = min(after + BATCH, head)
                with _alone(database) as connection:
                    _gather(connection, pile, after, last)
                progress(done := done + last - after, total)
        awaited: set[str] = set()
        cards: Sequence[str] = [""]
        while cards := watcher.scalars(_DUE, {"after": cards[-1]}).all():
            with _alone(database) as connection:
                awaited |= _judge(connection, cards, arrivals)
    return awaited


@contextmanager
def _alone(database: Database) -> Iterator[Connection]:
    """Two reviews take turns. No pile ever touches this table."""
    with database.write() as connection:
        connection.execute(text("LOCK reviewed IN EXCLUSIVE MODE"))
        yield connection


def _gather(connection: Connection, pile: str, after: int, last: int) -> None:
    if not connection.scalar(_MARK, {"pile": pile, "seq": last}):
        return  # another review has been here
    batch = select(entries).where(
        entries.c.pile == pile, entries.c.seq.between(after + 1, last), NOT_SET_ASIDE
    )
    latest: dict[tuple[str, str], Sighting] = {}
    for entry in map(Entry._make, connection.execute(batch.order_by(entries.c.seq)).all()):
        try:
            if (record := read_entry(entry)) and (seen := sighting_of(entry, record)):
                latest[seen.card, seen.record] = seen
        except UNREADABLE:
            connection.execute(_MALFORMED, {"pile": pile, "seq": entry.seq})
    if latest:
        cards, records = map(list, zip(*latest, strict=True))
        bodies = [seen.to_text() for seen in latest.values()]
        connection.execute(
            _KEEP, {"pile": pile, "cards": cards, "records": records, "bodies": bodies}
        )


def _judge(connection: Connection, cards: Sequence[str], arrivals: Arrivals) -> set[str]:
    """An alarm is raised once, so a cleared one stays cleared. One that is explained goes."""
    found: dict[tuple[str, ...], dict[str, Any]] = {}
    awaited: set[str] = set()
    judged = set(cards)
    rows = connection.execute(_SIGHTINGS, {"cards": list(cards)})
    for card, of_card in groupby(rows, lambda row: row.card):
        for kind, at, message in follow_card([Sighting.from_text(row.body) for row in of_card]):
            if kind is Break.ROSE and (piles := arrivals.awaited(at.pile, at.seq)):
                awaited.update(piles)
                judged.discard(card)
            elif kind in _ALARMS:
                found[card, at.pile, _ALARMS[kind], at.record] = {"seq": at.seq, "detail": message}
    raised = {tuple(row) for row in connection.execute(_RAISED, {"cards": list(cards)})}
    for key in sorted(found.keys() - raised):
        connection.execute(_RAISE, dict(zip(_KEY, key, strict=True)) | found[key])
    for key in raised - found.keys():
        # Balances are not followed on a card that was copied, which explains none of them.
        if key[0] in judged and not any(each[::2] == (key[0], "card_copied") for each in found):
            connection.execute(_WITHDRAW, dict(zip(_KEY, key, strict=True)))
    connection.execute(_DONE, {"cards": list(judged)})
    return awaited
