"""The fleet benchmark, small. Its times are not judged."""

import pytest

from benchmarks.fleet import faults, throughput, traffic
from benchmarks.fleet_day import Day

pytestmark = pytest.mark.long


def test_the_books_match_to_the_fen_through_cuts_and_a_crash(cluster):
    with Day(20) as day:
        day.run(0)
        day.crash()
        day.run(1)
        good = day.outcome()
        assert (good["books_match"], good["chains_match"], good["alarms"]) == (True, True, 0)
        assert good["connections_cut"] > 0
        day.fleet.query("INSERT INTO set_aside VALUES ('P00003', 8)")  # that pile's debit
        bad = day.outcome()
    assert list(faults({"small": good, "large": bad, "growth": {"bytes": 1.21, "time": 1.2}})) == [
        "the centre does not agree with its 20 piles",
        "bytes grew 1.21 times with the fleet",
    ]


def test_both_ways_of_inserting_store_the_same_rows(fleet):
    throughput(fleet, sessions=5, rounds=1)
    plain, synced = (fleet.query(f"TABLE {name} ORDER BY seq") for name in ("plain", "entries"))
    assert (plain, len(synced)) == (synced, 36)


def test_a_debt_costs_less_to_pull_than_a_session_to_push(fleet, monkeypatch):
    monkeypatch.setattr(fleet.cluster, "restart", lambda: 0)  # other tests share this server
    sizes = traffic(fleet, blocked=100, rounds=10)
    assert 0 < sizes["bytes_per_withdrawal"] < sizes["bytes_per_debt"]
    assert sizes["bytes_per_debt"] < sizes["bytes_per_session"] / 5
