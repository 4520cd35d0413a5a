"""The fleet benchmark, small. Its times are not judged."""

from benchmarks.fleet import storm, throughput, traffic


def test_totals_match_to_the_fen_through_cuts_and_a_restart(fleet):
    outcome = storm(fleet, piles=12, sessions=4, restarts=1)
    assert (outcome["totals_match"], outcome["chains_match"], outcome["alarms"]) == (True, True, 0)
    assert outcome["yuan_at_centre"] == outcome["yuan_at_piles"]
    assert (outcome["server_restarts"], outcome["connections_cut"] > 0) == (1, True)


def test_both_ways_of_inserting_store_the_same_rows(fleet):
    throughput(fleet, sessions=5, rounds=1)
    plain, synced = (fleet.query(f"TABLE {name} ORDER BY seq") for name in ("plain", "entries"))
    assert (plain, len(synced)) == (synced, 36)


def test_a_debt_costs_less_to_pull_than_a_session_to_push(fleet):
    sizes = traffic(fleet, blocked=100)
    assert 0 < sizes["bytes_per_debt"] < sizes["bytes_per_session"] / 5
