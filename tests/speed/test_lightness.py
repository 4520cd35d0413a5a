"""What the benchmarks' figures rest on. Nothing here is timed."""

import subprocess
import sys
from dataclasses import replace

import pytest

from benchmarks.commits import CHECKOUT, Commit, NoSuchCommit, unpack
from benchmarks.figures import QUICK, Figure, percentile
from benchmarks.footprint import soak
from benchmarks.ledgers import synthesise
from billing.ledger.store import Ledger
from billing.ledger.verify import verify
from chargecard.cli.main import _COMMANDS, main

LIST_MODULES = "import atexit, sys; atexit.register(lambda: print('\\n', *sys.modules))"


def modules_after(code):
    command = [sys.executable, "-c", f"{LIST_MODULES}; {code}"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_listing_the_commands_loads_none_of_them():
    loaded = modules_after("from chargecard.cli.main import main; main(['--help'])")
    assert not loaded & {f"chargecard.cli.{name}" for name in _COMMANDS}
    assert "pydantic" not in loaded


@pytest.mark.parametrize("name", _COMMANDS)
def test_each_listed_command_exists(name):
    with pytest.raises(SystemExit) as ended:
        main([name, "--help"])
    assert ended.value.code == 0


@pytest.mark.long
def test_the_service_loads_nothing_that_a_pile_does_not_use():
    loaded = modules_after("import chargecard.api.server, chargecard.readers.dcp")
    assert "fastapi" in loaded
    assert not loaded & {"alembic", "cryptography", "httpx", "sqlalchemy.dialects.postgresql"}
    assert "prometheus_client" not in loaded
    assert not loaded & {f"chargecard.readers.{name}" for name in ("pcsc", "sam8", "zlg")}


def test_a_synthesised_ledger_verifies(tmp_path):
    synthesise(tmp_path / "pile", 30)
    with Ledger.open(f"sqlite:///{tmp_path}/pile/ledger.db", "P0001") as ledger:
        report = verify(ledger.database)
        cards = {session.card for session in ledger.sessions().sessions}
    assert (report.ok, report.warnings.count, report.sessions, len(cards)) == (True, 0, 30, 30)


def test_the_memory_run_settles_each_session(tmp_path):
    assert len(soak(tmp_path, 10)) == 10
    with Ledger.open(f"sqlite:///{tmp_path}/ledger.db", "P0001") as ledger:
        assert [each.state for each in ledger.sessions().sessions] == ["settled"] * 10


@pytest.mark.parametrize("name", ["no-such-commit", "--help"])
def test_a_commit_that_the_clone_lacks_is_refused(tmp_path, name):
    with pytest.raises(NoSuchCommit, match=r"has no commit|git is not installed"):
        unpack(name, tmp_path)


def test_a_target_against_a_commit_holds_only_where_that_commit_ran(tmp_path):
    size = replace(QUICK, against=Commit("v1", tmp_path))
    assert size.codes == [CHECKOUT, tmp_path]
    assert size.compared("time", [6, 10], "ms", most=0.5) == Figure("time / v1", 6, "ms", 10, 0.5)
    assert QUICK.compared("time", [6], "ms", most=0.5).met is None


def test_a_target_bounds_the_ratio_or_else_the_value():
    assert Figure("", 30, "ms", baseline=20, most=1.5).met
    assert "MISSED" in Figure("", 31, "ms", baseline=20, most=1.5).line()
    assert not Figure("", 81, "MiB", most=80).met
    assert percentile(range(1, 301), 99) == 297
