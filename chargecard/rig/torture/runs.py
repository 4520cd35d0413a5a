"""Splits a run into trials that share nothing, so that any one of them replays alone."""

import hashlib
import logging
import multiprocessing
import os
import random
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Protocol

from chargecard.rig.torture import stories
from chargecard.rig.torture.accounts import audit_books
from chargecard.rig.torture.audit import audit
from chargecard.rig.torture.clerk import Clerk
from chargecard.rig.torture.equipment import LAZY_POLL_MS, Options
from chargecard.rig.torture.facts import Violation
from chargecard.rig.torture.office import make_books
from chargecard.rig.torture.saboteur import AT_COMMAND, AT_COMMIT, CRASHES, Mishap, Trouble
from chargecard.rig.torture.wallet import Way
from chargecard.rig.torture.workshop import Setup, Workshop, random_setup
from chargecard.rig.torture.world import World
from chargecard.sim.faults import CARD_FAULTS, LINE_FAULTS, Fault, FaultKind
from chargecard.sim.registry import SERIAL_DRIVERS

SESSIONS_A_DAY = 25
KEPT_FAILURES = 20
SWEPT = (*map(str, Way), "grey_lock_pin", "grey_lock_tap_first")
_RECOVERY_HALF_STEPS = 24
_COPY_DELAY_MS = 12  # long enough for a repeated frame to meet the next command


class Trial(Protocol):
    def world(self, workshop: Workshop) -> World: ...

    def play(self, world: World) -> None: ...


@dataclass(frozen=True)
class RandomDay:
    driver: str
    seed: int
    day: int
    sessions: int

    def world(self, workshop: Workshop) -> World:
        seed = f"{self.seed}/{self.day}"
        return World(workshop, random_setup(self.driver, random.Random(f"{seed}/")), seed)

    def play(self, world: World) -> None:
        stories.Day(world).play(self.sessions)


@dataclass(frozen=True)
class OneFault:
    driver: str
    seed: int
    way: str
    fault: Fault | Mishap | None = None
    swap: bool = False  # the fault is a swap, whose card does not exist yet

    def world(self, workshop: Workshop) -> World:
        # Polling often, or for type B as well, would only add idle polls to sweep.
        searches: Options = {"type_b": False} if self.driver in SERIAL_DRIVERS[1:] else {}
        if self.driver == "dcp":
            searches = {"poll_ms": LAZY_POLL_MS}
        purse = {"needs_pin": self.way == "grey_lock_pin"}
        return World(workshop, Setup(self.driver, {}, searches, purse), str(self.seed))

    def play(self, world: World) -> None:
        way = Way.GREY_LOCK if self.way.startswith(Way.GREY_LOCK) else Way(self.way)
        driver, fault = world.enrol([world.wallet.issue(way)]), self.fault
        if self.swap and isinstance(fault, Fault):
            other = world.hand(driver, world.wallet.issue(Way.GREY_LOCK))
            fault = replace(fault, kind=FaultKind.SWAP, card=other)
        world.step()
        world.bench.faults.exchanges = world.saboteur.commits = world.saboteur.commands = 0
        if fault:
            world.arm(fault)
        stories.plain_session(world, driver, tap_first=self.way.endswith("tap_first"))
        stories.come_back(world, Clerk(world))


@dataclass(frozen=True)
class Failed:
    trial: int
    what: str
    violation: str
    frames: list[str]


@dataclass
class Report:
    trials: int = 0
    faulted_trials: int = 0
    sessions: int = 0
    faulted_sessions: int = 0
    violations: int = 0
    fired: Counter[str] = field(default_factory=Counter)
    outcomes: Counter[str] = field(default_factory=Counter)
    habits: Counter[str] = field(default_factory=Counter)
    metered_dwh: int = 0
    unbilled_dwh: Counter[str] = field(default_factory=Counter)  # by cause
    failures: list[Failed] = field(default_factory=list)
    digest: str = ""  # of every trial's ledger, exchanges and time: equal runs have equal digests

    def add(self, other: "Report") -> None:
        for name, value in vars(other).items():
            if isinstance(value, int | Counter):
                setattr(self, name, getattr(self, name) + value)
        self.failures = (self.failures + other.failures)[:KEPT_FAILURES]
        self.digest = hashlib.sha256((self.digest + other.digest).encode()).hexdigest()[:16]


def fault_names(driver: str) -> list[str]:
    on_line = LINE_FAULTS if driver in SERIAL_DRIVERS else ()
    return [kind.value for kind in (*on_line, *CARD_FAULTS, *Trouble)]


def random_days(driver: str, seed: int, sessions: int) -> list[Trial]:
    starts = enumerate(range(0, sessions, SESSIONS_A_DAY))
    return [RandomDay(driver, seed, day, min(SESSIONS_A_DAY, sessions - at)) for day, at in starts]


def sweep(driver: str, seed: int, ways: Sequence[str] = SWEPT) -> list[Trial]:
    """Each fault at each exchange, command or commit of one session, for each way to pay."""
    trials: list[Trial] = []
    with _scratch() as root:
        for way in ways:
            plain = OneFault(driver, seed, way)
            with closing(plain.world(_workshop(root))) as world:
                plain.play(world)
            trials.append(plain)
            trials += (replace(plain, fault=fault) for fault in _single_faults(world))
            pulls = (
                Fault(FaultKind.PULL_BEFORE, nth=n + 1) for n in range(world.saboteur.commands)
            )
            trials += (replace(plain, fault=fault, swap=True) for fault in pulls)
    return trials


def _single_faults(world: World) -> Iterator[Fault | Mishap]:
    commands = range(1, world.saboteur.commands + 1)
    for exchange in range(1, world.bench.faults.exchanges + 1) if world.bench.cable else ():
        yield from (Fault(kind, exchange=exchange) for kind in LINE_FAULTS)
        for kind in (FaultKind.COMMAND_REPEATED, FaultKind.REPLY_REPEATED):
            yield Fault(kind, exchange=exchange, delay_ms=_COPY_DELAY_MS)
    for kind in CARD_FAULTS:
        if kind is not FaultKind.SWAP:
            yield from (Fault(kind, nth=nth) for nth in commands)
    for trouble in (*AT_COMMIT, *AT_COMMAND):
        points = range(1, world.saboteur.commits + 1) if trouble in AT_COMMIT else commands
        yield from (Mishap(trouble, nth) for nth in points)
        # What recovery does depends on what is stored and on the card, not on the crash's kind.
        if trouble in CRASHES[1::2] and world.bench.driver == "dcp":
            again = range(1, _RECOVERY_HALF_STEPS + 1)
            yield from (Mishap(trouble, nth, again=steps) for nth in points for steps in again)


def run(
    trials: Sequence[tuple[int, Trial]],
    jobs: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Report:
    """Play numbered trials. The report does not depend on `jobs`."""
    total = Report()
    with _scratch() as root, _mapper(min(jobs, len(trials))) as each:
        for report in each(partial(_try, root), trials):
            total.add(report)
            progress(total.trials, len(trials))
    return total


_Numbered = tuple[int, Trial]
_Map = Callable[[Callable[[_Numbered], Report], Sequence[_Numbered]], Iterator[Report]]


@contextmanager
def _mapper(jobs: int) -> Iterator[_Map]:
    if jobs <= 1:
        yield map
        return
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        yield partial(pool.imap, chunksize=4)


@contextmanager
def _scratch() -> Iterator[Path]:
    """In memory where there is such a folder: a simulated crash needs no real disk."""
    memory = Path("/dev/shm")
    parent = memory if os.access(memory, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="chargecard-", dir=parent) as folder:
        try:
            yield Path(folder)
        finally:
            _workshop.cache_clear()


@contextmanager
def _quiet() -> Iterator[None]:
    """The service and the desks would log every fault."""
    log = logging.getLogger("chargecard")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        log.setLevel(level)


@cache
def _workshop(root: Path) -> Workshop:
    return Workshop(Path(tempfile.mkdtemp(dir=root)))


def _try(root: Path, numbered: _Numbered) -> Report:
    number, trial = numbered
    report = Report(trials=1)
    with _quiet(), closing(trial.world(_workshop(root))) as world:
        try:
            trial.play(world)
            report.outcomes = audit(world.witness, report.unbilled_dwh)
            report.outcomes += audit_books(world.witness, make_books(world))
        except Exception as error:
            frames = [f"{f.at_s:10.3f} {f.direction:>5}  {f.hex()}" for f in world.frames]
            report.violations = 1
            report.failures = [Failed(number, repr(trial), _describe(error), frames)]
        query = world.witness.db.execute
        (report.sessions,) = query("SELECT count(*) FROM sessions").fetchone()
        head = query("SELECT hash FROM entries ORDER BY seq DESC LIMIT 1").fetchone()
    for fired in (world.bench.faults.fired, world.saboteur.fired):
        report.fired.update({str(kind): times for kind, times in fired.items()})
    report.habits.update({str(habit): times for habit, times in world.habits.items()})
    report.metered_dwh = sum(supply.dwh for supply in world.witness.supplies.values())
    report.faulted_trials = int(report.fired.total() > 0)
    report.faulted_sessions = len(world.struck)
    report.digest = f"{head} {world.bench.faults.exchanges} {world.clock.monotonic()}"
    return report


def _describe(error: Exception) -> str:
    if isinstance(error, Violation):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"unexpected {error!r} in {Path(place.filename).name}, line {place.lineno}"
