"""What the service takes from a small board: CPU, memory and flash."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.emulator import emulating
from benchmarks.figures import Figure, Size
from benchmarks.processes import Service, counter, cpu_s, resident_mib, serving
from benchmarks.taps import Driver
from billing.session import State
from chargecard.api.app import create_app
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.builtin import make_card

_LIGHTS_OFF_S = 3.5
_WEAR_SESSIONS = 5


def _written(service: Service) -> int:
    """Bytes that the process has sent towards the disk, in whole pages. Its log is among them."""
    return counter(service.pid, "io", "write_bytes")


def _idle(name: str, service: Service, seconds: int) -> Iterator[Figure]:
    time.sleep(_LIGHTS_OFF_S)
    os.sync()  # a write to a page that is already dirty would not be counted
    cpu_before_s, written_before = cpu_s(service.pid), _written(service)
    time.sleep(seconds)
    share = 100 * (cpu_s(service.pid) - cpu_before_s) / seconds
    yield Figure(f"{name}: share of a core", share, "%", most=1)
    yield Figure(f"{name}: written", _written(service) - written_before, "B", most=0)


def measure_idle(size: Size, folder: Path) -> Iterator[Figure]:
    with emulating(folder) as reader:
        with serving(folder):
            pass  # the start that makes the ledger also loads Alembic
        with serving(folder) as service:
            driver = Driver(reader, service)
            driver.start()
            driver.settle()
            service.listen()
            yield from _idle("idle", service, size.idle_s)
            yield Figure("idle: resident", resident_mib(service.pid), "MiB", most=80)
            reader.present(0)
            yield from _idle("idle with a card resting", service, size.idle_s)


def measure_wear(size: Size, folder: Path) -> Iterator[Figure]:
    """Each reading is its own commit, so sending them without a pause writes the same bytes."""
    with emulating(folder) as reader, serving(folder) as service:
        driver, before = Driver(reader, service), _written(service)
        for _ in range(_WEAR_SESSIONS):
            driver.start()
            driver.stop_and_settle()
        bare = (_written(service) - before) / _WEAR_SESSIONS
        driver.start()
        before, start_wh = _written(service), service.get("connectors/1")["limit_wh"] - 200_000
        for number in range(size.readings):
            assert service.post("meter", meter_wh=start_wh + 2 * (number + 1))["continue"]
        each = (_written(service) - before) / size.readings
    yield Figure("written for a session, readings apart", bare / 1024, "KiB")
    yield Figure(f"written for a reading, mean of {size.readings}", each / 1024, "KiB")
    yield Figure("written for an hour at one reading a second", (bare + 3600 * each) / 2**20, "MiB")


def _soak(folder: Path, sessions: int) -> list[float]:
    """Resident MiB after each tenth of the sessions. Each has a new card."""
    sizes = []
    with SimulatedPile(folder, settings={"reader": {"removal_ms": 100}}) as rig:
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
        first, *_, last = fresh_process.submit(_soak, Path(in_memory), sessions).result()
    yield Figure(f"resident after {sessions:,} sessions / {sessions // 10:,}", last, "MiB", first)
