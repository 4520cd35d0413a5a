"""Joining a restored or rewritten ledger to the centre's copy again. The centre never changes.

The ledger becomes the centre's chain, followed by whatever only this ledger had, appended anew.
"""

import json
import tempfile
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from sqlalchemy import Connection, delete, insert, select, text

from billing.errors import InputError, LedgerError
from billing.fleet.link import Link
from billing.fleet.sync import BATCH, hash_at
from billing.ledger import cards
from billing.ledger.chain import Entry, entry_hash, to_json
from billing.ledger.migrate import copy_file
from billing.ledger.schema import entries, meters, sessions
from billing.ledger.store import Ledger
from billing.ledger.transaction import Transaction
from billing.session import Session, State, may_follow

_RUNNING = (State.LOCKING, State.CHARGING, State.STOPPING)
_PUT_SESSION = text(
    "INSERT INTO sessions (id, pile, first_seq, last_seq, card, state, is_open, started_ms, body)"
    " VALUES (:id, :pile, :seq, :seq, :card, :state, :is_open, :started_ms, :body)"
    " ON CONFLICT (id) DO UPDATE SET last_seq = :seq, state = :state, is_open = :is_open,"
    " body = :body"
)
_PUT_TARIFF = text("INSERT OR IGNORE INTO tariffs (digest, body) VALUES (:digest, :body)")
_GUARD = text("SELECT sql FROM sqlite_master WHERE name = 'entries_no_delete'")


@dataclass(slots=True)
class Recovered:
    common: int  # the last entry that both chains had
    copy: str  # the file that holds the ledger as it was
    fetched: int = 0
    appended: int = 0
    set_aside: int = 0


def recover(ledger: Ledger, link: Link, now_ms: int) -> Recovered:
    """All or nothing. The service must be stopped."""
    path = ledger.database.path
    assert path is not None
    hello = link.hello(ledger.pile)
    link.history(0, 0)  # refused unless the operator has allowed it

    def differs(seq: int) -> bool:
        return hash_at(ledger, seq) != link.history(seq - 1, 1)[0].hash

    common = bisect_left(range(1, hello.seq + 1), True, key=differs)
    with _spool(path.parent) as theirs, _spool(path.parent) as ours:
        _write(theirs, _fetch(link, common, str(hash_at(ledger, common))))
        done = Recovered(common, f"{path}.before-recovery-{now_ms}")
        copy_file(path, Path(done.copy))
        with ledger.write() as transaction:
            _cut(transaction.connection, ledger.pile, common, ours)
            for entry in _read(theirs):
                transaction.connection.execute(insert(entries), entry._asdict())
                _index(transaction.connection, entry)
                done.fetched += 1
            for entry in _read(ours):
                _append_again(transaction, entry, done, hello.seq)
            cards.rebuild(transaction.connection)
            running = select(sessions.c.id).where(sessions.c.state.in_(_RUNNING))
            transaction.connection.execute(delete(meters).where(meters.c.session.not_in(running)))
            counts = {"common": common, "appended": done.appended, "set_aside": done.set_aside}
            transaction.append("recovered", counts | {"fetched": done.fetched}, now_ms)
    return done


def _fetch(link: Link, after: int, previous: str) -> Iterator[Entry]:
    while batch := link.history(after, BATCH):
        for entry in batch:
            if entry_hash(previous, *entry[:-1]) != entry.hash:
                raise LedgerError(
                    f"the centre's entry {entry.seq} is damaged; run ledger verify there"
                )
            after, previous = entry.seq, entry.hash
            yield entry


def _cut(connection: Connection, pile: str, common: int, spool: IO[str]) -> None:
    """Move the entries after `common` to the spool. Nothing else ever takes an entry out."""
    tail = (entries.c.pile == pile, entries.c.seq > common)
    rows = connection.execute(select(entries).where(*tail).order_by(entries.c.seq))
    _write(spool, map(Entry._make, rows))
    guard = connection.scalar(_GUARD)
    if guard is None:
        raise InputError("this ledger's triggers were removed; move it away, and recover a new one")
    connection.exec_driver_sql("DROP TRIGGER entries_no_delete")
    connection.execute(delete(entries).where(*tail))
    connection.exec_driver_sql(guard)
    connection.execute(
        delete(sessions).where(sessions.c.pile == pile, sessions.c.first_seq > common)
    )
    # A session that began before the fork goes back to its last entry before it.
    moved = select(sessions.c.id, sessions.c.first_seq).where(
        sessions.c.pile == pile, sessions.c.last_seq > common
    )
    for session_id, first_seq in connection.execute(moved).all():
        its = select(entries).where(
            entries.c.pile == pile,
            entries.c.seq >= first_seq,
            entries.c.kind == "session",
            entries.c.body.contains(f'"id":{to_json(session_id)}', autoescape=True),
        )
        _index(connection, Entry._make(connection.execute(its.order_by(entries.c.seq)).all()[-1]))


def _append_again(transaction: Transaction, entry: Entry, done: Recovered, head: int) -> None:
    """An entry that contradicts the centre's is kept inside a `set_aside` entry."""
    with suppress(ValueError, TypeError, KeyError, AttributeError, ArithmeticError):
        body = json.loads(entry.body)
        if entry.kind != "session" or _agrees(transaction, Session.from_dict(body), done, head):
            seq = transaction.append(entry.kind, body, entry.at_ms)
            _index(transaction.connection, entry._replace(seq=seq, body=to_json(body)))
            done.appended += 1
            return
    transaction.append("set_aside", entry._asdict(), entry.at_ms)
    done.set_aside += 1


def _agrees(transaction: Transaction, ours: Session, done: Recovered, head: int) -> bool:
    query = select(sessions.c.body, sessions.c.last_seq).where(sessions.c.id == ours.id)
    row = transaction.connection.execute(query).first()
    if row is None:
        return True
    stored = Session.from_dict(json.loads(row.body))
    if not may_follow(stored.state, ours.state):
        return False
    if stored.state in _RUNNING or not done.common < row.last_seq <= head:
        return True
    # The centre has a final amount, perhaps with its GMAC. Only its payment may follow that.
    return ours.amount == stored.amount and ours.state in (State.SETTLING, State.SETTLED)


def _index(connection: Connection, entry: Entry) -> None:
    if entry.kind == "tariff":
        body = json.loads(entry.body)
        connection.execute(_PUT_TARIFF, {"digest": body["digest"], "body": to_json(body["tariff"])})
    elif entry.kind == "session":
        session = Session.from_dict(json.loads(entry.body))
        row = {name: getattr(session, name) for name in ("id", "card", "is_open", "started_ms")}
        connection.execute(_PUT_SESSION, entry._asdict() | row | {"state": session.state.value})


@contextmanager
def _spool(folder: Path) -> Iterator[IO[str]]:
    """Beside the ledger, because a pile's /tmp is often held in memory."""
    try:
        with tempfile.TemporaryFile("w+", encoding="utf-8", dir=folder) as file:
            yield file
    except OSError as error:
        raise LedgerError(f"cannot write in {folder}: {error.strerror}") from error


def _write(spool: IO[str], found: Iterable[Entry]) -> None:
    spool.writelines(json.dumps(entry) + "\n" for entry in found)


def _read(spool: IO[str]) -> Iterator[Entry]:
    spool.seek(0)
    return (Entry._make(json.loads(line)) for line in spool)
