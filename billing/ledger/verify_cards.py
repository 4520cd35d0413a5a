"""Gathering each card's sightings while a ledger is checked, and judging them at its end."""

import sqlite3
from itertools import groupby

from billing.ledger.arrivals import Arrivals
from billing.ledger.continuity import Break, Discrepancy, follow_card
from billing.ledger.sightings import Counter, Sighting
from billing.ledger.verify_report import Check, Finding, Report

_CHECKS = {Break.COPIED: Check.COUNTERS, Break.SHORT: Check.UNLOCKS}


class Cards:
    """`arrivals` is None on a pile or a desk, which never has the other ledgers' deals."""

    def __init__(
        self, scratch: sqlite3.Connection, report: Report, arrivals: Arrivals | None
    ) -> None:
        self._run = scratch.execute
        self._report = report
        self._arrivals = arrivals
        self._run("CREATE TABLE sightings (card, body)")
        self._run("CREATE TABLE excused (card, record, kind, PRIMARY KEY (card, record, kind))")

    def add(self, sighting: Sighting | None) -> None:
        if sighting:
            self._run("INSERT INTO sightings VALUES (?, ?)", (sighting.card, sighting.to_text()))

    def excuse(self, card: str, record: str, kind: Break) -> None:
        """It has been reported in another way, or dealt with."""
        self._run("INSERT OR IGNORE INTO excused VALUES (?, ?, ?)", (card, record, kind.name))

    def judge(self) -> None:
        rows = self._run("SELECT card, body FROM sightings ORDER BY card")
        for _, of_card in groupby(rows, lambda row: row[0]):
            for found in follow_card([Sighting.from_text(body) for _, body in of_card]):
                if not self._is_excused(found):
                    self._tell(found)

    def _is_excused(self, found: Discrepancy) -> bool:
        query = "SELECT 1 FROM excused WHERE card = ? AND record IN (?, '') AND kind = ?"
        return bool(self._run(query, (found.at.card, found.at.record, found.kind.name)).fetchone())

    def _tell(self, found: Discrepancy) -> None:
        kind, at, message = found
        findings = self._report.problems
        if kind in (Break.ROSE, Break.FELL):
            awaited = self._arrivals.awaited(at.pile, at.seq) if self._arrivals else None
            if kind is Break.FELL and awaited != []:  # most likely a debit at another pile
                return
            if awaited is None:
                message += "; look for it in the desks' ledgers"
            elif awaited:
                message += f"; it may come with the next sync of {', '.join(awaited)}"
            # A purse's issuer may also load it outside the fleet.
            if awaited != [] or kind is Break.FELL or at.counter is not Counter.RECORD:
                findings = self._report.warnings
        findings.add(Finding(_CHECKS.get(kind, Check.BALANCES), message, at.pile, at.seq))
