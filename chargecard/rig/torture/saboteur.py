"""Faults of the pile itself. Those of the line and the cards are the emulator's."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum

from billing.ledger.database import BUSY_TIMEOUT_S, Database
from billing.ledger.store import Ledger
from billing.ledger.transaction import Transaction
from chargecard.sim.bay import Bay, Operation
from chargecard.sim.clock import SimClock


class Trouble(StrEnum):
    # At a commit.
    CRASH_BEFORE_COMMIT = "crash_before_commit"
    CRASH_AFTER_COMMIT = "crash_after_commit"
    DISK_FULL = "disk_full"
    DATABASE_LOCKED = "database_locked"
    # At a card or SAM command. Requests come there as they would from another thread.
    CRASH_BEFORE_COMMAND = "crash_before_command"
    CRASH_AFTER_COMMAND = "crash_after_command"
    POWER_CUT = "power_cut"
    CLOCK_STEP = "clock_step"
    REQUEST_REPEATED = "request_repeated"
    REQUEST_REORDERED = "request_reordered"
    STOP_MIDWAY = "stop_midway"
    UNPLUG_MIDWAY = "unplug_midway"
    PLUG_MIDWAY = "plug_midway"
    # After a crash, and between presentations.
    CRASH_IN_RECOVERY = "crash_in_recovery"
    CONTROLLER_SILENT = "controller_silent"
    CONTROLLER_REBOOT = "controller_reboot"
    METER_SPIKE = "meter_spike"
    METER_ZEROS = "meter_zeros"
    METER_JUMP = "meter_jump"
    USED_ELSEWHERE = "used_elsewhere"
    ROLLED_BACK_COPY = "rolled_back_copy"
    FORGED_CARD = "forged_card"


AT_COMMIT, AT_COMMAND = tuple(Trouble)[:4], tuple(Trouble)[4:13]
CRASHES = (*AT_COMMIT[:2], *AT_COMMAND[:3])
_ERRORS = {Trouble.DISK_FULL: sqlite3.SQLITE_FULL, Trouble.DATABASE_LOCKED: sqlite3.SQLITE_BUSY}


class Crash(BaseException):
    """The service's process has died."""


@dataclass(frozen=True, slots=True)
class Mishap:
    """Strikes the `nth` commit or command from now. A ledger fault lasts `times` commits.

    A crash with `again` is followed by another, that many half-steps into the recovery: each
    commit and each command has a before and an after.
    """

    kind: Trouble
    nth: int = 1
    times: int = 1
    again: int = 0


class Saboteur:
    """`meddle(kind)` brings about a trouble that is no crash, and says whether it could."""

    def __init__(self, bay: Bay, clock: SimClock, meddle: Callable[[Trouble], bool]) -> None:
        self.fired = Counter[Trouble]()
        self.commits = self.commands = 0
        self.crashed: Trouble | None = None
        self.ledger_failing = False
        self._clock = clock
        self._meddle = meddle
        self._waiting: list[tuple[int, Mishap]] = []
        self._failures: list[Trouble] = []
        self._again = 0
        bay.before.append(self._before_command)
        bay.after.append(self._after_command)

    def arm(self, mishap: Mishap) -> None:
        passed = self.commits if mishap.kind in AT_COMMIT else self.commands
        self._waiting.append((passed + mishap.nth, mishap))

    def clear(self) -> None:
        self._waiting, self._failures, self._again = [], [], 0

    def before_commit(self) -> None:
        self.commits += 1
        self._pass(self.commits, (Trouble.CRASH_BEFORE_COMMIT, *_ERRORS))
        if self._failures:
            kind = self._failures.pop()
            self.fired[kind] += 1
            self._meddle(kind)
            self.ledger_failing = True
            if kind is Trouble.DATABASE_LOCKED:
                self._clock.sleep(BUSY_TIMEOUT_S)
            error = sqlite3.OperationalError(kind.value)
            error.sqlite_errorcode = _ERRORS[kind]
            raise error

    def after_commit(self) -> None:
        self.ledger_failing = False
        self._pass(self.commits, (Trouble.CRASH_AFTER_COMMIT,))

    def _before_command(self, _: Operation) -> None:
        self.commands += 1
        self._pass(self.commands, (Trouble.CRASH_BEFORE_COMMAND, *AT_COMMAND[3:]))

    def _after_command(self, _: Operation) -> None:
        self._pass(self.commands, (Trouble.CRASH_AFTER_COMMAND, Trouble.POWER_CUT))

    def _pass(self, count: int, kinds: tuple[Trouble, ...]) -> None:
        if self.crashed:  # a dead process runs no `finally` block
            raise Crash
        if self._again:
            self._again -= 1
            if not self._again:
                self._crash(Trouble.CRASH_IN_RECOVERY)
        for entry in [each for each in self._waiting if each[0] <= count and each[1].kind in kinds]:
            self._waiting.remove(entry)
            mishap = entry[1]
            if mishap.kind in CRASHES:
                self._again = mishap.again
                self._crash(mishap.kind)
            elif mishap.kind in _ERRORS:
                self._failures = [mishap.kind] * mishap.times
            elif self._meddle(mishap.kind):
                self.fired[mishap.kind] += 1

    def _crash(self, kind: Trouble) -> None:
        self.fired[kind] += 1
        self.crashed = kind
        raise Crash


class SabotagedLedger(Ledger):
    """The real ledger, whose transactions can fail or be cut off once all is written."""

    def __init__(self, database: Database, pile: str, saboteur: Saboteur) -> None:
        super().__init__(database, pile)
        self._saboteur = saboteur

    @contextmanager
    def write(self) -> Iterator[Transaction]:
        with super().write() as transaction:
            yield transaction
            self._saboteur.before_commit()
        self._saboteur.after_commit()
