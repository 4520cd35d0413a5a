"""What the service takes from a small board: CPU, memory and flash."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.figures import Figure, Size
from benchmarks.processes import counter, cpu_s, resident_mib
from benchmarks.taps import Driver, driving
from billing.session import State
from chargecard.api.app import create_app
from chargecard.rig.simulated import SimulatedPile
from chargecard.service.taps import LEAVING_S
from chargecard.sim.builtin import make_card

_LIGHTS_OFF_S = 3.5
_SPARING_S = 15  # what `init` writes for `ledger.reading_interval_s`


def _written(pid: int) -> int:
    """Bytes that the process has sent towards the disk, in whole pages."""
    return counter(pid, "io", "write_bytes")


def _idle(name: str, pids: list[int], size: Size) -> Iterator[Figure]:
    time.sleep(_LIGHTS_OFF_S)
    os.sync()  # a write to a page that is already dirty would not be counted
    before_s, written_before = [cpu_s(pid) for pid in pids], _written(pids[0])
    time.sleep(size.idle_s)
    shares = [100 * (cpu_s(pid) - s) / size.idle_s for pid, s in zip(pids, before_s, strict=True)]
    yield Figure(f"{name}: share of a core", shares[0], "%", most=1)
    if size.against:
        yield size.compared("  the same", shares, "%")
    yield Figure(f"{name}: written", _written(pids[0]) - written_before, "B", most=0)


def measure_idle(size: Size, folder: Path) -> Iterator[Figure]:
    piles = [(folder / f"pile{number}", code) for number, code in enumerate(size.codes)]
    with driving(piles):
        pass  # the start that makes the ledger also loads Alembic
    with driving(piles) as drivers:
        for act in (Driver.start, Driver.settle):
            for driver in drivers:
                act(driver)
        for driver in drivers:
            driver.service.listen()
        pids = [driver.service.pid for driver in drivers]
        yield from _idle("idle", pids, size)
        yield size.compared("idle: resident", map(resident_mib, pids), "MiB", most=1)
        for driver in drivers:
            driver.reader.present(0)
        yield from _idle("idle with a card resting", pids, size)


def _hour_mib(folder: Path, interval_s: int, dwh_per_s: int) -> float:
    """A whole session with one reading a second, under the simulated clock and on the real disk."""
    folder.mkdir()
    with SimulatedPile(folder, settings={"ledger": {"reading_interval_s": interval_s}}) as rig:
        card = make_card("purse")
        rig.run(1)
        os.sync()
        before = _written(os.getpid())
        rig.controller.plug(1, 0)
        rig.tap(card)
        started_s = rig.clock.monotonic()
        for second in range(1, 3601):
            rig.step()
            rig.clock.advance_to(started_s + second)
            assert rig.controller.meter(1, second * dwh_per_s).may_deliver
        session = rig.controller.stop(1, 3600 * dwh_per_s, "Local")
        rig.tap(card)
        rig.controller.unplug(1)
        assert rig.pile.store.get(session.id).state is State.SETTLED
    return (_written(os.getpid()) - before) / 2**20  # with the checkpoint at the ledger's close


def measure_wear(size: Size, folder: Path) -> Iterator[Figure]:
    name = "written for an hour at one reading a second"
    yield Figure(name, _hour_mib(folder / "default", 0, 10), "MiB")
    sparing_mib = _hour_mib(folder / "sparing", _SPARING_S, 10)
    yield Figure(f"  with reading_interval_s = {_SPARING_S}", sparing_mib, "MiB", most=3)
    yield Figure("  with a meter that stands still", _hour_mib(folder / "still", 0, 0), "MiB")


def soak(folder: Path, sessions: int) -> list[float]:
    """Resident MiB after each tenth of the sessions. Each has a new card."""
    sizes = []
    few_polls = {"reader": {"removal_ms": 100, "poll_ms": 200}}
    with SimulatedPile(folder, settings=few_polls) as rig:
        rig.host.listeners.remove(rig.events.extend)
        create_app(rig.host, "token")  # its counters and its event hub listen too
        controller, store = rig.controller, rig.pile.store
        for number in range(sessions):
            controller.plug(1, number * 1000)
            rig.bay.present(make_card("purse", uid=(0xC0000000 + number).to_bytes(4)))
            rig.run_until(lambda: controller.connector(1).may_deliver)
            controller.meter(1, number * 1000 + 500)
            session = controller.stop(1, number * 1000 + 1000, "Local")
            rig.step()
            assert store.get(session.id).state is State.SETTLED
            controller.unplug(1)
            rig.lift()
            rig.skip(LEAVING_S)
            if (number + 1) % (sessions // 10) == 0:
                sizes.append(resident_mib(os.getpid()))
    return sizes


def measure_memory(size: Size, folder: Path) -> Iterator[Figure]:
    """The ledger is in /dev/shm, which is not resident memory: fsync would take an hour."""
    sessions = size.soak_sessions
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as in_memory,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process,
    ):
        first, *_, last = fresh_process.submit(soak, Path(in_memory), sessions).result()
    yield Figure(f"resident after {sessions:,} sessions / {sessions // 10:,}", last, "MiB", first)
