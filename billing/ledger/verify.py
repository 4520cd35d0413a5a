"""Checking a whole ledger, in one pass over one snapshot, while others go on writing."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

from sqlalchemy import Connection, Row, bindparam, func, select

from billing.adjustment import Adjustment
from billing.errors import LedgerError
from billing.ledger.chain import GENESIS, Entry, entry_hash
from billing.ledger.database import Database
from billing.ledger.records import UNREADABLE, parse_body, read_entry
from billing.ledger.schema import entries, meters, sessions, set_aside
from billing.ledger.sightings import sighting_of
from billing.ledger.verify_money import Audit, ExpectedTac
from billing.ledger.verify_report import MAX_LISTED, Check, Finding, Head, Report
from billing.movement import Movement
from billing.session import Session, State

Progress = Callable[[int, int], None]
_Row = Row[*tuple[Any, ...]]

BATCH = 500
_BATCH_AFTER = (
    select(*(entries.c[name] for name in Entry._fields))
    .where(entries.c.pile == bindparam("pile"), entries.c.seq > bindparam("after"))
    .order_by(entries.c.seq)
    .limit(BATCH)
)
_ROWS = select(sessions).where(sessions.c.id.in_(bindparam("ids", expanding=True)))
_SET_ASIDE = select(set_aside.c.seq).where(
    set_aside.c.pile == bindparam("pile"), set_aside.c.seq.between(bindparam("a"), bindparam("z"))
)
_RUNNING = (State.CHARGING.value, State.STOPPING.value)


def verify(
    database: Database,
    *,
    heads: Sequence[Head] = (),
    expected_tac: ExpectedTac | None = None,
    money: bool = True,
    progress: Progress = lambda done, total: None,
) -> Report:
    """Problems come in the order of the entries, pile by pile.

    `heads` were noted earlier, and must still be in the ledger. Without `money`, only what a
    faithful copy must have is checked: the file, the chain and the `sessions` table.
    """
    report = Report()
    # A database with no name is a temporary file, of which SQLite keeps little in memory.
    with closing(sqlite3.connect("")) as scratch:
        try:
            with database.read(snapshot=True) as connection:
                if database.path:
                    _check_file(connection, report)
                audit = Audit(connection, scratch, report, expected_tac) if money else None
                _Walk(connection, scratch, report, audit, heads).run(progress)
        except LedgerError as error:
            report.problems.add(Finding(Check.STORAGE, f"the check could not finish: {error}"))
    return report


def _check_file(connection: Connection, report: Report) -> None:
    for (line,) in connection.exec_driver_sql("PRAGMA integrity_check(3)"):
        if line != "ok":
            message = f"SQLite finds the file damaged: {' '.join(line.split())[:200]}"
            report.problems.add(Finding(Check.STORAGE, message))


class _Walk:
    def __init__(
        self,
        connection: Connection,
        scratch: sqlite3.Connection,
        report: Report,
        audit: Audit | None,
        heads: Sequence[Head],
    ) -> None:
        self._connection = connection
        self._scratch = scratch
        self._report = report
        self._audit = audit
        self._heads = set(heads)
        self._head_places = {(head.pile, head.seq) for head in heads}
        self._unmatched: dict[str, int] = {}  # sessions whose row is of a later entry
        self._is_centre = connection.dialect.name != "sqlite"
        self._spoiled: set[str] = set()  # this pile's records with an entry that is set aside
        scratch.execute("CREATE TABLE seen (id PRIMARY KEY) WITHOUT ROWID")

    def run(self, progress: Progress) -> None:
        counts = select(entries.c.pile, func.count()).group_by(entries.c.pile)
        piles = self._connection.execute(counts.order_by(entries.c.pile)).all()
        total = sum(count for _, count in piles)
        for pile, _ in piles:
            head = Head(pile, 0, GENESIS)
            for batch in self._batches(pile):
                head = self._check_batch(head, batch)
                self._report.entries += len(batch)
                progress(self._report.entries, total)
            self._end_pile(head)
        for head in sorted(self._heads):
            message = "the ledger no longer reaches this earlier head: it was cut short or restored"
            self._fail(Check.HEAD, message, head)
        self._check_extra_rows()
        if self._audit:
            self._audit.end()

    def _batches(self, pile: str) -> Iterator[list[Entry]]:
        after = -(2**63)
        while rows := self._connection.execute(_BATCH_AFTER, {"pile": pile, "after": after}).all():
            yield [Entry(*row) for row in rows]
            if not isinstance(rows[-1].seq, int) or rows[-1].seq <= after:
                return  # only a damaged file gives this, and it would never end
            after = rows[-1].seq

    def _check_batch(self, head: Head, batch: list[Entry]) -> Head:
        bodies = [_parse(entry.body) for entry in batch]
        ids = {key for body in bodies if (key := _id(body)).isprintable()}
        rows = {row.id: row for row in self._connection.execute(_ROWS, {"ids": list(ids)})}
        refused = self._refused(batch) if self._is_centre else ()
        for entry, body in zip(batch, bodies, strict=True):
            try:
                self._check_link(head, entry)
                head = Head(entry.pile, int(entry.seq), entry.hash)
                if entry.seq in refused:
                    self._pass_over(entry, _id(body), rows.get(_id(body)))
                elif _id(body) not in self._spoiled:
                    self._check_body(entry, body, rows)
            except UNREADABLE:
                self._fail(Check.CHAIN, "it cannot be read as an entry of its kind", entry)
        return head

    def _refused(self, batch: list[Entry]) -> set[int]:
        """What the centre has set aside, and what its reports leave out as malformed."""
        span = {"pile": batch[0].pile, "a": batch[0].seq, "z": batch[-1].seq}
        refused = set(self._connection.scalars(_SET_ASIDE, span))
        for entry in batch:
            try:
                if record := read_entry(entry):
                    sighting_of(entry, record)
            except UNREADABLE:
                refused.add(entry.seq)
        return refused

    def _pass_over(self, entry: Entry, key: str, row: _Row | None) -> None:
        """With a step missing, the later entries of its session or movement cannot be judged."""
        message = "it is malformed or is not this pile's to claim, and is set aside"
        self._report.warnings.add(Finding(Check.CHAIN, message, entry.pile, entry.seq))
        if key:
            self._spoiled.add(key)
            self._unmatched.pop(key, None)
        if row and row.pile == entry.pile:
            self._see(key)

    def _see(self, key: str) -> bool:
        """Returns whether the session is new."""
        first = self._scratch.execute("INSERT OR IGNORE INTO seen VALUES (?)", (key,)).rowcount
        self._report.sessions += first
        return bool(first)

    def _check_link(self, previous: Head, entry: Entry) -> None:
        if entry.seq != previous.seq + 1:
            message = f"it is missing: the next one stored is {entry.seq}"
            self._fail(Check.CHAIN, message, previous._replace(seq=previous.seq + 1))
        elif entry.hash != entry_hash(previous.hash, *entry[:5]):
            self._fail(Check.CHAIN, "its hash is wrong: it, or the one before, was altered", entry)
        if (entry.pile, entry.seq) in self._head_places:
            here = {head for head in self._heads if head[:2] == entry[:2]}
            self._heads -= here
            if any(head.hash != entry.hash for head in here):
                message = "its hash is not the earlier head's: the ledger was rewritten up to here"
                self._fail(Check.HEAD, message, entry)

    def _check_body(self, entry: Entry, body: dict[str, Any] | None, rows: dict[str, _Row]) -> None:
        if body is None:
            raise ValueError
        if entry.kind == "session":
            self._check_row(entry, body, rows.get(body["id"]))
        if self._audit is None:
            return
        if entry.kind == "session":
            self._audit.session(entry, Session.from_dict(body))
        elif entry.kind == "movement":
            self._audit.movement(entry, Movement.from_dict(body))
        elif entry.kind == "adjustment":
            self._audit.adjustment(Adjustment.from_dict(body))
        elif entry.kind == "tariff":
            self._audit.tariff(entry, body)

    def _check_row(self, entry: Entry, body: dict[str, Any], row: _Row | None) -> None:
        key = body["id"]
        first = self._see(key)
        self._unmatched.pop(key, None)
        if row is None:
            if first:
                self._fail(Check.TABLES, f"session {key} has no row in sessions", entry)
        elif row.pile != entry.pile or body["pile"] != entry.pile:
            self._fail(Check.TABLES, f"session {key} belongs to another pile", entry)
        elif first and row.first_seq != entry.seq:
            self._fail(Check.TABLES, f"the row of session {key} names another first entry", entry)
        elif entry.seq < row.last_seq:
            self._unmatched[key] = entry.seq
        elif entry.seq > row.last_seq or not _row_equals(row, entry, body):
            self._fail(Check.TABLES, f"the row of session {key} differs from this entry", entry)

    def _end_pile(self, head: Head) -> None:
        for key, seq in self._unmatched.items():
            message = f"the row of session {key} is of a later entry than this, which is missing"
            self._fail(Check.TABLES, message, head._replace(seq=seq))
        self._unmatched.clear()
        self._spoiled.clear()
        if self._audit:
            self._audit.end_pile(head.pile)
        self._report.heads.append(head)

    def _check_extra_rows(self) -> None:
        run = self._connection.execute
        places = select(sessions.c.id, sessions.c.pile, sessions.c.first_seq)
        for key, pile, seq in run(places.execution_options(yield_per=BATCH)):
            if not self._scratch.execute("SELECT 1 FROM seen WHERE id = ?", (key,)).fetchone():
                message = f"sessions has a row for {key}, which no entry records"
                self._fail(Check.TABLES, message, Head(pile, seq, ""))
        # A reading is shown in place of its session's amount, so a stray one would falsify that.
        running = select(sessions.c.id).where(
            sessions.c.id == meters.c.session, sessions.c.state.in_(_RUNNING)
        )
        for (key,) in run(select(meters.c.session).where(~running.exists()).limit(MAX_LISTED)):
            message = f"meters has a reading for session {key}, which is not running"
            self._report.problems.add(Finding(Check.TABLES, message))

    def _fail(self, check: Check, message: str, place: Entry | Head) -> None:
        self._report.problems.add(Finding(check, message, place.pile, place.seq))


def _parse(text: str) -> dict[str, Any] | None:
    with suppress(*UNREADABLE):
        return parse_body(text)
    return None


def _id(body: dict[str, Any] | None) -> str:
    return str(body.get("id", "")) if body else ""


def _row_equals(row: _Row, entry: Entry, body: dict[str, Any]) -> bool:
    is_open = body["state"] not in (State.SETTLED, State.VOID)
    stored = (row.body, row.card, row.state, row.started_ms, row.is_open)
    return stored == (entry.body, body["card"], body["state"], body["started_ms"], is_open)
