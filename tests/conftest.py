import gc
import os
import zlib
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from billing.ledger import migrate
from chargecard.cli.main import main

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# A developer's own pile must not become the default of a command under test.
os.environ.pop("CHARGECARD_CONFIG", None)
gc.set_threshold(20_000, 20, 20)


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    sampled = (item for item in items if item.get_closest_marker("sampled"))
    for test, group in groupby(sampled, lambda item: item.nodeid.partition("[")[0]):
        cases = list(group)
        # By its name, so that the tests between them keep different readers and ways to pay.
        del cases[zlib.crc32(test.encode()) % len(cases)]
        for case in cases:
            case.add_marker("long")


def pytest_collection_finish():
    """Thousands of collected tests stay to the end, so the collector need not walk them."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def new_ledgers_are_copies():
    """The migrations make the first SQLite ledger of a run, and later ones get its bytes."""
    upgrade, revisions, made = migrate.upgrade, migrate.REVISIONS, []

    def upgrade_or_copy(database, revision="head"):
        new = database.path and database.path.is_file() and not database.path.stat().st_size
        usual = new and revision == "head" and migrate.REVISIONS is revisions
        if usual and made:
            database.path.write_bytes(made[0])
            return
        upgrade(database, revision)
        if usual:
            made.append(database.path.read_bytes())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(migrate, "upgrade", upgrade_or_copy)
        yield


@pytest.fixture
def shared():
    """The reference folder beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference folder ../shared is absent")
    return folder


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run `chargecard ARGUMENTS` in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit_:
            main([str(argument) for argument in arguments])
        return Outcome(exit_.value.code or 0, *capsys.readouterr())

    return run
