"""Following each session and movement through a ledger's entries."""

import hashlib
import json
import sqlite3
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

from sqlalchemy import Connection, select

from billing.adjustment import Adjustment, Remedy
from billing.errors import InputError
from billing.ledger import verify_rules as rules
from billing.ledger.arrivals import Arrivals
from billing.ledger.chain import Entry, to_json
from billing.ledger.continuity import Break
from billing.ledger.records import UNREADABLE
from billing.ledger.schema import tariffs
from billing.ledger.sightings import Sighting, sighting_of
from billing.ledger.verify_cards import Cards
from billing.ledger.verify_report import Check, Finding, Report
from billing.movement import Action, Movement, Outcome
from billing.session import Session
from billing.tariff import Tariff, parse_tariff

ExpectedTac = Callable[[Session | Movement], str]


class Audit:
    """Only unfinished sessions and movements are held in memory. Counters go to `scratch`."""

    def __init__(
        self,
        connection: Connection,
        scratch: sqlite3.Connection,
        report: Report,
        expected_tac: ExpectedTac | None,
    ) -> None:
        self._connection = connection
        self._scratch = scratch
        self._report = report
        self._expected_tac = expected_tac
        self._open: dict[str, Session] = {}
        self._pending: dict[str, tuple[int, Movement]] = {}
        self._sighted: dict[str, Sighting | None] = {}  # by those that are unfinished
        self._too_new: set[str] = set()  # tariffs that only a newer program can read
        arrivals = None if connection.dialect.name == "sqlite" else Arrivals(connection)
        self._cards = Cards(scratch, report, arrivals)
        self._tariff = lru_cache(maxsize=256)(self._read_tariff)
        scratch.execute("CREATE TABLE used (counter PRIMARY KEY, owner, sure, place) WITHOUT ROWID")

    def session(self, entry: Entry, session: Session) -> None:
        self._sight(entry, session, final=not session.is_open)
        name, before = f"session {session.id}", self._open.pop(session.id, None)
        if session.is_open:
            self._open[session.id] = session
        self._fail(entry, Check.STATES, name, rules.session_steps(before, session))
        self._fail(entry, Check.SUMS, name, rules.payment_sums(session))
        if (tariff := self._tariff(session.tariff)) is None:
            if before is None and session.tariff not in self._too_new:
                self._fail(entry, Check.TABLES, name, ["has a tariff that is missing or altered"])
        elif session.bill and not (before and before.bill):
            self._fail(entry, Check.SUMS, name, rules.bill_sums(session, tariff))
        if session.is_open:
            return
        sure = "debit_presumed" not in session.flags
        for counter in rules.session_counters(session):
            self._use(entry, name, counter, session.id, session.card if sure else None)
        if signed := rules.sam_counter(session):  # a replaced SAM may begin again, so not sure
            self._use(entry, name, signed, session.id, None)
        self._check_tac(entry, name, session)

    def movement(self, entry: Entry, movement: Movement) -> None:
        self._sight(entry, movement, final=movement.state is not Outcome.PENDING)
        name = f"movement {movement.id}"
        _, intent = self._pending.pop(movement.id, (0, None))
        self._fail(entry, Check.STATES, name, rules.movement_steps(intent, movement))
        if movement.state is Outcome.PENDING:
            self._report.movements += 1
            self._pending[movement.id] = (entry.seq, movement)
            self._fail(entry, Check.SUMS, name, rules.movement_sums(movement))
        elif movement.state is Outcome.DONE:
            # An unlock and the session that it closes are one debit.
            owner, sure = movement.session or movement.id, "presumed" not in movement.flags
            for counter in rules.movement_counters(movement):
                self._use(entry, name, counter, owner, movement.card if sure else None)
            self._check_tac(entry, name, movement)

    def adjustment(self, adjustment: Adjustment) -> None:
        """Once a desk has taken up a short unlock, what is left of it is for the books to show."""
        taken_up = adjustment.action in (Remedy.COLLECT, Remedy.WRITE_OFF)
        if taken_up and adjustment.state is Outcome.DONE:
            for share in adjustment.shares:
                self._cards.excuse(adjustment.card, share.record, Break.SHORT)

    def tariff(self, entry: Entry, body: Mapping[str, Any]) -> None:
        digest = hashlib.sha256(to_json(body["tariff"]).encode()).hexdigest()
        if digest != body["digest"]:
            self._fail(entry, Check.SUMS, "the tariff", ["does not have the digest that it names"])
        try:
            parse_tariff(body["tariff"])
        except InputError as error:
            self._too_new.add(digest)
            message = f"its tariff needs a newer program, so no bill is priced again: {error}"
            self._report.warnings.add(Finding(Check.SUMS, message, entry.pile, entry.seq))

    def end_pile(self, pile: str) -> None:
        for seq, movement in self._pending.values():
            message = f"movement {movement.id} waits for card {movement.card} to return to the desk"
            self._report.warnings.add(Finding(Check.STATES, message, pile, seq))
        self._pending.clear()
        self._open.clear()
        while self._sighted:
            self._cards.add(self._sighted.popitem()[1])

    def end(self) -> None:
        self._cards.judge()

    def _sight(self, entry: Entry, record: Session | Movement, *, final: bool) -> None:
        self._sighted[record.id] = sighting_of(entry, record)
        if final:
            self._cards.add(self._sighted.pop(record.id))

    def _use(self, entry: Entry, name: str, counter: str, owner: str, card: str | None) -> None:
        """`card` is given where its counter was surely used."""
        sure = card is not None
        run, place = self._scratch.execute, f"entry {entry.seq} of pile {entry.pile}"
        row = (counter, owner, sure, place)
        if run("INSERT OR IGNORE INTO used VALUES (?, ?, ?, ?)", row).rowcount:
            return
        first = run("SELECT owner, sure, place FROM used WHERE counter = ?", (counter,)).fetchone()
        if first[0] != owner:
            findings = self._report.warnings
            if card and first[1]:
                findings = self._report.problems
                self._cards.excuse(card, "", Break.COPIED)
            message = f"{name} uses {counter}, as {first[2]} did"
            findings.add(Finding(Check.COUNTERS, message, entry.pile, entry.seq))
        if sure and not first[1]:
            run("REPLACE INTO used VALUES (?, ?, ?, ?)", row)

    def _check_tac(self, entry: Entry, name: str, record: Session | Movement) -> None:
        report = self._report
        if record.tac is None:
            if _lacks_tac(record):
                message = f"{name} moved a purse's money, but has no TAC to prove it"
                report.warnings.add(Finding(Check.TAC, message, entry.pile, entry.seq))
        elif self._expected_tac is None:
            report.tacs_unchecked += 1
        else:
            report.tacs_checked += 1
            if record.tac != self._expected_tac(record):
                # The pile itself has caught that forgery, and gave it no energy.
                findings = report.warnings if "mac2_wrong" in record.flags else report.problems
                message = f"{name} has a TAC that these keys do not give"
                findings.add(Finding(Check.TAC, message, entry.pile, entry.seq))

    def _fail(self, entry: Entry, check: Check, name: str, faults: Iterable[str]) -> None:
        for fault in faults:
            self._report.problems.add(Finding(check, f"{name} {fault}", entry.pile, entry.seq))

    def _read_tariff(self, digest: str) -> Tariff | None:
        body = self._connection.scalar(select(tariffs.c.body).where(tariffs.c.digest == digest))
        try:
            tariff = parse_tariff(json.loads(body or ""))
        except UNREADABLE:
            return None
        return tariff if tariff.digest == digest else None


def _lacks_tac(record: Session | Movement) -> bool:
    if isinstance(record, Movement):
        return "factors" in record.evidence and record.action is not Action.UNLOCK
    by_sam = "terminal_seq" in record.evidence and "unlocked_online" not in record.flags
    return by_sam and bool(record.debited)
