"""What checking a ledger finds."""

import re
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from billing.errors import InputError
from billing.money import quoted

MAX_LISTED = 20


class Check(StrEnum):
    STORAGE = "storage"
    CHAIN = "chain"
    HEAD = "head"
    TABLES = "tables"
    STATES = "states"
    SUMS = "sums"
    COUNTERS = "counters"
    BALANCES = "balances"
    UNLOCKS = "unlocks"
    TAC = "tac"


class Head(NamedTuple):
    """A pile's entry and its hash, which vouches for every entry up to that one."""

    pile: str
    seq: int
    hash: str

    def __str__(self) -> str:
        return f"{self.pile}:{self.seq}:{self.hash}"


def parse_head(text: str) -> Head:
    match = re.fullmatch(r"(.+):([1-9][0-9]{0,17}):([0-9a-fA-F]{64})", text.strip())
    if match is None:
        raise InputError(f"{quoted(text)} is no head; give PILE:ENTRY:HASH, as verify prints it")
    return Head(match[1], int(match[2]), match[3].lower())


class Finding(NamedTuple):
    check: Check
    message: str
    pile: str | None = None
    seq: int | None = None

    def __str__(self) -> str:
        place = "" if self.seq is None else f"entry {self.seq} of pile {self.pile}: "
        return place + self.message


@dataclass(slots=True)
class Findings:
    """All are counted, and the first few kept."""

    count: int = 0
    first: list[Finding] = field(default_factory=list)

    def add(self, finding: Finding) -> None:
        self.count += 1
        if len(self.first) < MAX_LISTED:
            self.first.append(finding)


@dataclass(slots=True)
class Report:
    """A warning is something that a sound ledger can hold, but that someone should look at."""

    entries: int = 0
    sessions: int = 0
    movements: int = 0
    tacs_checked: int = 0
    tacs_unchecked: int = 0
    heads: list[Head] = field(default_factory=list)
    problems: Findings = field(default_factory=Findings)
    warnings: Findings = field(default_factory=Findings)

    @property
    def ok(self) -> bool:
        return not self.problems.count

    def view(self) -> dict[str, Any]:
        return {
            "ok": self.ok,
            "entries": self.entries,
            "sessions": self.sessions,
            "movements": self.movements,
            "tacs_checked": self.tacs_checked,
            "tacs_unchecked": self.tacs_unchecked,
            "heads": [str(head) for head in self.heads],
            "problem_count": self.problems.count,
            "problems": [finding._asdict() for finding in self.problems.first],
            "warning_count": self.warnings.count,
            "warnings": [finding._asdict() for finding in self.warnings.first],
        }
