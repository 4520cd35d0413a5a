"""From a ledger's entries to its items. A pile, a desk and a fleet's centre are read alike."""

import heapq
import json
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, groupby, repeat
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, Text, func, literal_column, select

from billing.adjustment import Adjustment
from billing.books.dating import LEAP_MS, Ahead, Calendar, Close
from billing.books.facts import Fact, read_facts
from billing.books.items import Item, Told
from billing.books.spool import sorted_on_disk
from billing.errors import InputError
from billing.ledger.chain import to_json
from billing.ledger.database import Database
from billing.ledger.names import cards_named
from billing.ledger.records import UNREADABLE, check_time, checked_movement, parse_body
from billing.ledger.schema import entries, sessions
from billing.ledger.store import NOT_SET_ASIDE, Ledger
from billing.ledger.transaction import CENTRE
from billing.movement import Movement
from billing.tables import Progress
from billing.timeline import TRUSTED_MS
from billing.times import DAY_MS

_BATCH = 1000
_MOST_NAMED = 5
_SESSION = literal_column("'session'", Text)
_ENTRIES = select(
    entries.c.at_ms, entries.c.pile, entries.c.seq, entries.c.kind, entries.c.body
).where(NOT_SET_ASIDE)
_LATEST = select(
    *(sessions.c.started_ms, sessions.c.pile, sessions.c.last_seq), _SESSION, sessions.c.body
)
_MONEY_KINDS = ("movement", "adjustment", "adjusted_elsewhere", "receivable")


@dataclass
class LeftOut:
    """Entries that cannot be read. They never stop a report, which says that they are missing."""

    count: int = 0
    first: list[str] = field(default_factory=list)

    def add(self, pile: str, seq: int) -> None:
        self.count += 1
        if len(self.first) < _MOST_NAMED:
            self.first.append(f"{pile}:{seq}")


def of_kinds(*kinds: str) -> Select[int, str, int, str, str]:
    """Entries that are not sessions. The first condition is spelled as their index has it."""
    return _ENTRIES.where(entries.c.kind != _SESSION, entries.c.kind.in_(kinds))


def naming(field_name: str, value: str) -> ColumnElement[bool]:
    """Bodies are compact JSON, so a field can be found as text."""
    return entries.c.body.contains(f'"{field_name}":{to_json(value)}', autoescape=True)


class Closes:
    """What `ledger close` has written. A pile's binds its own chain, and the centre's binds all."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._untils_ms: list[int] = []
        self._heads: dict[str, array[int]] = {}  # compact: a fleet has one for each pile and day
        for _, _, until_ms, body in self._read(CENTRE):
            for pile, seq in body["heads"].items():
                heads = self._heads.setdefault(pile, array("q"))
                heads.extend([0] * (len(self._untils_ms) - len(heads)) + [seq])
            self._untils_ms.append(until_ms)

    def of(self, pile: str) -> list[Close]:
        heads = chain(self._heads.get(pile, ()), repeat(0))
        return [Close(*each) for each in zip(heads, self._untils_ms, strict=False)] + [
            Close(seq, until_ms, at_ms if -DAY_MS * 2 < at_ms - until_ms < LEAP_MS else None)
            for seq, at_ms, until_ms, _ in self._read(pile)
        ]

    def last(self, pile: str) -> dict[str, Any] | None:
        """The body of the latest close in this chain."""
        return next((each[3] for each in deque(self._read(pile), maxlen=1)), None)

    def _read(self, pile: str) -> Iterator[tuple[int, int, int, dict[str, Any]]]:
        query = of_kinds("day_closed").where(entries.c.pile == pile).order_by(entries.c.seq)
        for at_ms, _, seq, _, text in self._connection.execute(query):
            with suppress(*UNREADABLE):  # the walk of the chain counts it
                body = json.loads(text)
                if int(body["until_ms"]) in TRUSTED_MS:
                    yield seq, int(at_ms), int(body["until_ms"]), body


def read_items(
    database: Database,
    progress: Progress = lambda done, total: None,
    left_out: LeftOut | None = None,
) -> Iterator[Item]:
    """Every item of the ledger, as it stood at one moment, in no useful order."""
    with database.read(snapshot=True) as connection:
        yield from all_items(connection, progress, left_out or LeftOut())


def all_items(connection: Connection, progress: Progress, left_out: LeftOut) -> Iterator[Item]:
    lengths, closes = chain_lengths(connection), Closes(connection)

    def dated() -> Iterator[tuple[int, str, int, str, str]]:
        for pile in lengths:
            date = Calendar(closes.of(pile), _look_ahead(connection, pile)).date
            for at_ms, _, seq, kind, body in _chain(connection, pile):
                yield date(seq, at_ms if isinstance(at_ms, int) else 0), pile, seq, kind, body

    return _items(dated(), sum(lengths.values()), progress, left_out)


def latest_items(
    connection: Connection,
    conditions: Iterable[ColumnElement[bool]],
    progress: Progress,
    left_out: LeftOut,
) -> Iterator[Item]:
    """From each session's last entry alone. That is quicker, but only the balances are right."""
    queries = (_LATEST.where(*conditions), of_kinds(*_MONEY_KINDS))
    counts = (select(func.count()).select_from(query.subquery()) for query in queries)
    total = sum(connection.scalar(count) or 0 for count in counts)
    streams = (connection.execute(query.execution_options(yield_per=_BATCH)) for query in queries)
    return _items(chain.from_iterable(streams), total, progress, left_out)


def card_number(ledger: Ledger, name: str) -> str:
    """The number in the entries of the card that has this UID, serial or printed number."""
    cards = sorted({each.card for each in cards_named(ledger, name)})
    if name in cards or not cards or ledger.sessions(1, card=name).sessions:
        return name
    if len(cards) > 1:
        raise InputError(f"{name} is a number of {', '.join(cards)}; give one of those")
    return cards[0]


def desk_record(ledger: Ledger, key: str) -> tuple[str, Movement | Adjustment] | None:
    """The desk, and its latest word on the movement or adjustment with this id."""
    query = of_kinds("movement", "adjustment").where(naming("id", key))
    with ledger.database.read() as connection:
        rows = sorted(connection.execute(query), key=lambda row: -row.seq)
    for row in rows:
        with suppress(*UNREADABLE):
            read_facts(row.pile, row.kind, row.body)
            body = parse_body(row.body)
            record = (
                checked_movement(body) if row.kind == "movement" else Adjustment.from_dict(body)
            )
            check_time(record.started_ms)
            return row.pile, record
    return None


def card_facts(connection: Connection, card: str, left_out: LeftOut) -> list[Told]:
    """All that the ledger says of one card, dated by the clocks."""
    others = of_kinds(*_MONEY_KINDS).where(naming("card", card))
    rows: list[Any] = list(connection.execute(others))
    places = select(sessions.c.id, sessions.c.pile, sessions.c.first_seq, sessions.c.last_seq)
    for key, pile, first, last in connection.execute(places.where(sessions.c.card == card)).all():
        own = (entries.c.pile == pile, entries.c.seq.between(first, last), naming("id", key))
        rows += connection.execute(_ENTRIES.where(*own, entries.c.kind == "session"))
    rows.sort(key=lambda row: (row.pile, row.seq))
    chains = [list(_told(each, left_out)) for _, each in groupby(rows, lambda row: row.pile)]
    merged = heapq.merge(*chains, key=lambda told: told.at_ms)
    return [told for told in merged if told.fact.card == card]


def card_items(facts: Iterable[Told]) -> list[Item]:
    """The items of `card_facts`, oldest first."""
    by_item: dict[str, list[Told]] = {}
    for told in facts:
        by_item.setdefault(told.fact.item, []).append(told)
    return [Item(each) for each in by_item.values()]


def chain_lengths(connection: Connection) -> dict[str, int]:
    """Each chain's last number, found without reading the chains."""
    lengths: dict[str, int] = {}
    following = select(func.min(entries.c.pile))
    pile = connection.scalar(following)
    while pile is not None:
        last = connection.scalar(select(func.max(entries.c.seq)).where(entries.c.pile == pile))
        lengths[pile] = last or 0
        pile = connection.scalar(following.where(entries.c.pile > pile))
    return lengths


def _items(
    rows: Iterable[Any], total: int, progress: Progress, left_out: LeftOut
) -> Iterator[Item]:
    """Half of the work is to read `total` rows, and half to post their facts."""
    facts = 0

    def counted() -> Iterator[Any]:
        for done, row in enumerate(rows, 1):
            if done % _BATCH == 0:
                progress(done, 2 * total)
            yield row

    def keyed() -> Iterator[tuple[str, int, Told]]:
        nonlocal facts
        for told in _told(counted(), left_out):
            facts += 1
            yield told.fact.item, told.at_ms, told

    done = 0
    by_item = groupby(sorted_on_disk(keyed()), lambda told: told.fact.item)
    for count, (_, same) in enumerate(by_item, 1):
        done += len(of_item := list(same))
        if count % _BATCH == 0:
            progress(total + total * done // facts, 2 * total)
        yield Item(of_item)
    progress(2 * total, 2 * total)


def _told(rows: Iterable[Any], left_out: LeftOut) -> Iterator[Told]:
    previous: list[Fact] = []
    for at_ms, pile, seq, kind, body in rows:
        try:
            facts = read_facts(pile, kind, body)
        except UNREADABLE:
            left_out.add(pile, seq)
            continue
        for fact in facts:
            if fact not in previous:  # each entry of a session repeats its bill
                yield Told(at_ms, pile, seq, fact)
        previous = facts


def _chain(connection: Connection, pile: str) -> Iterator[Any]:
    query = _ENTRIES.where(entries.c.pile == pile).order_by(entries.c.seq).limit(_BATCH)
    after = 0
    while rows := connection.execute(query.where(entries.c.seq > after)).all():
        yield from rows
        if not isinstance(rows[-1].seq, int):
            return  # only a damaged file gives this
        after = rows[-1].seq


def _look_ahead(connection: Connection, pile: str) -> Ahead:
    query = select(entries.c.seq, entries.c.at_ms).where(entries.c.pile == pile)

    def ahead(after: int, times: range) -> tuple[int, int] | None:
        wanted = (entries.c.seq > after, entries.c.at_ms.between(times.start, times.stop - 1))
        row = connection.execute(query.where(*wanted).order_by(entries.c.seq).limit(1)).first()
        return (row.seq, row.at_ms) if row else None

    return ahead
