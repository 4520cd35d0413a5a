import ast
import json
from dataclasses import replace
from pathlib import Path

import pytest

from chargecard.rig.torture import accounts, audit, facts, price_list, reckoning, runs, witness
from chargecard.sim.registry import SERIAL_DRIVERS

JUDGES = (accounts, audit, facts, price_list, reckoning, witness)


@pytest.mark.long
def test_a_seeded_run_fires_every_fault_and_keeps_the_promise(cli):
    outcome = cli("rig", "torture", "--seed", 1, "--sessions", 500, "--json")
    report = json.loads(outcome.out)
    assert (outcome.status, report["failures"]) == (0, [])
    assert report["faulted_sessions"] >= 500
    assert [name for name, times in report["fired"].items() if not times] == []
    for way in ("grey_lock", "prepay", "stored_value", "account"):
        assert report["outcomes"][f"by_{way}"] > 20
    assert [name for name, times in report["habits"].items() if not times] == []
    for outcome in ("needs_unlock_sam_lost_lock", "flag_unlocked_online", "guessed_wrong"):
        assert report["outcomes"][outcome]
    at_desks = ("top_up", "refund", "reversal", "collect", "write_off")
    for outcome in ("at_other_pile", "collected_by_other_pile", "torn_at_desk"):
        assert report["outcomes"][outcome]
    assert all(report["outcomes"][f"desk_{action}"] for action in at_desks)
    assert 0 < sum(report["unbilled_wh"].values()) < report["metered_wh"] / 50


@pytest.mark.long
def test_a_strict_pile_makes_no_guess(monkeypatch):
    draw = runs.random_setup
    monkeypatch.setattr(runs, "random_setup", lambda *both: replace(draw(*both), pairing="strict"))
    report = runs.run(list(enumerate(runs.random_days("dcp", 2, 75))))
    assert (report.failures, report.habits["dawdles"] > 0) == ([], True)
    assert [name for name in report.outcomes if name.startswith("guessed")] == []


@pytest.mark.sampled
@pytest.mark.parametrize("driver", [*SERIAL_DRIVERS[1:], "pcsc"])
def test_a_short_run_on_each_other_reader(cli, driver):
    outcome = cli("rig", "torture", "--sessions", 25, "--driver", driver)
    assert (outcome.status, "0 violations" in outcome.out) == (0, True), outcome.out


@pytest.mark.long
@pytest.mark.parametrize("driver", SERIAL_DRIVERS)
def test_a_slice_of_the_sweep(driver):
    report = runs.run(list(enumerate(runs.sweep(driver, 1)))[::79])
    assert report.failures == []
    assert report.faulted_trials > report.trials / 2


@pytest.mark.long
def test_a_seed_replays_exactly_in_other_processes(cli):
    def report(*more):
        return cli("rig", "torture", "--sessions", 30, "--json", *more).out

    assert report("--seed", 7) == report("--seed", 7, "--jobs", 2) != report("--seed", 8)


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["--driver", "dpc"], "use one of dcp"),
        (["--sweep", "--way", "cash"], "prepay"),
        (["--sessions", 30, "--trial", 2], "use 0 to 1"),
    ],
)
def test_wrong_usage_is_one_line(cli, arguments, hint):
    outcome = cli("rig", "torture", *arguments)
    assert (outcome.status, outcome.err.count("\n"), hint in outcome.err) == (2, 1, True)


@pytest.mark.parametrize("module", JUDGES)
def test_the_auditor_imports_neither_the_service_nor_billing(module):
    nodes = list(ast.walk(ast.parse(Path(module.__file__).read_text(encoding="utf-8"))))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    allowed = ("chargecard.cards.", "chargecard.sim.", *(each.__name__ for each in JUDGES))
    ours = [name for name in names if name.startswith(("chargecard", "billing"))]
    assert names and all(name.startswith(allowed) for name in ours)
