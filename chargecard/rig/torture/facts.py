"""What really happened at the pile, as the auditor notes it. Money is in fen, energy in 0.1 Wh."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from fractions import Fraction
from typing import Any

Body = dict[str, Any]  # a ledger entry's


class Violation(Exception):
    """The promise was broken."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise Violation(message)


def fen(body: Body, name: str, *, signed: bool = False) -> int:
    amount = Fraction(body.get(name, 0)) * 100
    if amount.denominator != 1 or (amount < 0 and not signed):
        raise Violation(f"the ledger holds a bad {name}: {body}")
    return int(amount)


class Purpose(StrEnum):
    """What a driver means by a tap."""

    START = "start"
    FINISH = "finish"  # stop, pay, or see the bill
    AGAIN = "again"  # once more after paying, to be sure


@dataclass(eq=False)
class Tap:
    purpose: Purpose
    after_seq: int  # the ledger's last entry before it
    connector: int | None = None  # where its driver's car was plugged in
    guess: bool = False  # `pairing = "first"` may give it to another driver's car


class Cause(StrEnum):
    """Why no pile could bill some energy."""

    CONTROLLER_DIED = "controller_died"  # and never reported it
    LAST_READING_WRONG = "last_reading_wrong"
    LEDGER_FAULT_AND_CRASH = "ledger_fault_and_crash"  # the reading was in memory only
    CLOCK_STEP_AND_CRASH = "clock_step_and_crash"  # nothing tells how long the rise took
    OLD_READING_AFTER_JUMP = "old_reading_after_jump"  # so the next one is a jump again
    READING_NOT_STORED = "reading_not_stored"  # by `reading_interval_s`; and no later one was used


@dataclass(eq=False)
class Supply:
    """The energy that one session really got, by a sound meter."""

    car: int
    start_dwh: int
    funds: int | None = None  # on the card, prepaid or authorised
    leeway_dwh: int = 0  # how far past the funds a controller that obeys its limit can go
    dwh: int = 0
    heard_dwh: int = 0  # the part of `dwh` that the service has been told of
    peak_dwh: int = 0  # the most of that since the ledger last began to fail
    false_dwh: int = 0  # how far a jump or glitch had put the last reading above the truth
    readings: list[tuple[int, int]] = field(default_factory=list)  # wall ms and meter, as sent
    jumps_again: bool = False  # the service has just been sent a reading from before a jump
    misread: bool = False  # a reading was a glitch, or followed a jump
    # Monotonic: when its car was plugged in, and each time that the service was sent a reading.
    heard_ms: list[int] = field(default_factory=list)
    # Monotonic ms and `heard_dwh`: at the last request that is stored at once, and at each since.
    waiting: list[tuple[int, int]] = field(default_factory=list)
    forgotten_dwh: int = 0  # of `heard_dwh`: a crash may have taken it, until the next reading
    excused: Counter[Cause] = field(default_factory=Counter)

    def hear(self, dwh: int, at_ms: int, *, final: bool) -> None:
        self.heard_dwh, self.peak_dwh, self.forgotten_dwh = dwh, max(self.peak_dwh, dwh), 0
        self.waiting = [*(() if final else self.waiting), (at_ms, dwh)]

    def unstored_dwh(self, interval_ms: int) -> int:
        """The stored reading is less than `interval_ms` older than the last that was heard."""
        young = (dwh for at_ms, dwh in self.waiting if self.waiting[-1][0] - at_ms < interval_ms)
        return self.heard_dwh - min(young, default=self.heard_dwh)

    def excuse_unheard(self, cause: Cause) -> None:
        self.excused[Cause.READING_NOT_STORED] += self.forgotten_dwh
        self.excused[cause] += self.dwh - self.heard_dwh
