"""Piles sync into PostgreSQL servers of this script's own.

Run it from the checkout: python -m benchmarks.fleet [--piles 1000] [--json]

It fails unless a fleet's books match to the fen after cuts and a crash, and a pile costs at most
1.2 times what it costs in a fleet of a tenth the size. With --no-sites the second check fails.
"""

import argparse
import json
import random
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.fleet_day import DISTRICT, Day
from billing.fleet.enquiry import Enquiries
from billing.fleet.link import connect
from billing.fleet.sync import BATCH, sync
from billing.lists import ListName
from billing.lists_import import import_file
from billing.lists_store import count_rows
from tests.billing.samples import NOON, SHANGHAI
from tests.fleet.cluster import Cluster
from tests.fleet.support import Fleet, Relay, chain, charge, owing, store, versions

WORKERS = 3
MOST_GROWTH = 1.2
_PER_PILE = ("bytes_per_pile", "server_ms_per_pile")


def growth(piles, *, sites=True):
    """The two fleets take turns, so that both meet the same load on the machine."""
    with ExitStack() as stack:
        sizes = (max(piles // 10 // DISTRICT, 1) * DISTRICT, piles)
        days = [stack.enter_context(Day(size, sites=sites)) for size in sizes]
        pool = ThreadPoolExecutor(WORKERS)
        stack.callback(pool.shutdown, cancel_futures=True)
        turns = [(day, n) for day in days for n in range(day.piles // DISTRICT)]
        turns.sort(key=lambda turn: turn[1] / turn[0].piles)
        runs = [(day, district, pool.submit(day.run, district)) for day, district in turns]
        for day, district, run in runs:
            if district == day.piles // DISTRICT // 2:
                day.crash()  # while the workers are in mid-call
            run.result()
        small, large = (day.outcome() for day in days)
    ratios = {name: round(large[name] / small[name], 3) for name in _PER_PILE}
    return {"small": small, "large": large, "growth": ratios}


def faults(results):
    """What is wrong with the results of `growth`."""
    for day in (results["small"], results["large"]):
        if day["alarms"] or not (day["books_match"] and day["chains_match"]):
            yield f"the centre does not agree with its {day['piles']:,} piles"
    for name, ratio in results["growth"].items():
        if ratio > MOST_GROWTH:
            yield f"{name} grew {ratio} times with the fleet"


def throughput(fleet, sessions, rounds):
    """Rounds alternate, each on a new pile, so that both meet the same load on the machine."""
    fleet.query("CREATE TABLE plain (LIKE entries INCLUDING ALL)")
    rates = {"sync": [], "plain": []}
    for number in range(rounds):
        ledger = fleet.ledger(f"T{number}")
        charge(ledger, *range(sessions))
        rows = chain(ledger)
        with fleet.cluster.connect(fleet.database) as connection, _rate(rates["plain"], rows):
            for at in range(0, len(rows), BATCH):
                with connection.transaction(), connection.cursor() as cursor:
                    insert = "INSERT INTO plain VALUES (%s, %s, %s, %s, %s, %s)"
                    cursor.executemany(insert, rows[at : at + BATCH])
        with connect(fleet.url(ledger.pile)) as link, _rate(rates["sync"], rows):
            assert sync(ledger, link, NOON).pushed == len(rows)
    ((stored,),) = fleet.query(
        "SELECT pg_total_relation_size('entries') + pg_total_relation_size('sessions')"
    )
    ours, plain = (statistics.median(rates[name]) for name in ("sync", "plain"))
    return {
        "sync_entries_per_s": round(ours),
        "plain_insert_rows_per_s": round(plain),
        "ratio": round(ours / plain, 2),
        "target_ratio": 0.33,
        "stored_bytes_per_session": stored // (sessions * rounds),
    }


@contextmanager
def _rate(rates, rows):
    started_s = time.perf_counter()
    yield
    rates.append(len(rows) / (time.perf_counter() - started_s))


def traffic(fleet, blocked, rounds):
    """Bytes both ways without TLS, the server's time for a call, and a long blocked list."""
    origin, other = fleet.ledger("W1"), fleet.ledger("W2")
    with Relay(fleet.cluster.port, lambda: 1 << 60) as relay:

        def carried(ledger):
            before = relay.carried
            fleet.sync(ledger, relay.port, "north")
            return relay.carried - before

        idle = [carried(each) for each in (origin, other, other)][-1]
        charge(origin, *range(rounds))
        per_session = (carried(origin) - idle) // rounds
        owed = [list(versions("W1", n)) for n in range(rounds, 2 * rounds)]
        owing(origin, *range(rounds, 2 * rounds))
        carried(origin)
        per_debt = (carried(other) - idle) // rounds
        before = relay.carried
        assert Enquiries(fleet.url("W2", relay.port), "W2").about(owed[0][0].card, 60).debts
        per_enquiry = relay.carried - before
        store(origin, [step for steps in owed for step in steps[5:]])
        carried(origin)
        per_withdrawal = (carried(other) - idle) // rounds

        path, dice = fleet.folder / "blocked.csv", random.Random(1)
        path.write_text("".join(f"{dice.getrandbits(80):020X}\n" for _ in range(blocked)))
        started_s = time.perf_counter()
        import_file(fleet.centre, path, ListName.BLOCKED, SHANGHAI)
        imported_s = time.perf_counter()
        per_card = (carried(other) - idle) // blocked
        pulled_s = time.perf_counter()
    assert count_rows(other)["blocked"] == blocked
    fleet.query("CHECKPOINT")
    idle_rounds, before_s = [], fleet.cluster.restart()
    for _ in range(rounds):
        with _rate(idle_rounds, [None]):
            fleet.sync(other, site="north")
    return {
        "idle_round_bytes": idle,
        "idle_round_ms": round(1000 / statistics.median(idle_rounds), 1),
        "idle_round_server_ms": round(1000 * (fleet.cluster.restart() - before_s) / rounds, 1),
        "bytes_per_session": per_session,
        "bytes_per_debt": per_debt,
        "bytes_per_withdrawal": per_withdrawal,
        "bytes_per_enquiry": per_enquiry,
        "bytes_per_blocked_card": per_card,
        "blocked_cards": blocked,
        "blocked_import_s": round(imported_s - started_s, 1),
        "blocked_pull_s": round(pulled_s - imported_s, 1),
    }


def _one_pile(options):
    parts = {
        "throughput": lambda fleet: throughput(fleet, sessions=500, rounds=3),
        "traffic": lambda fleet: traffic(fleet, options.blocked, rounds=min(options.piles, 100)),
    }
    with Cluster() as cluster:
        for name, measure in parts.items():
            cluster.run(f"CREATE DATABASE {name} OWNER operator")
            with (
                tempfile.TemporaryDirectory() as folder,
                Fleet(cluster, name, Path(folder)) as fleet,
            ):
                yield name, measure(fleet)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--piles", type=int, default=1000, help=f"a multiple of {DISTRICT}")
    parser.add_argument("--blocked", type=int, default=50_000, help="cards on the blocked list")
    parser.add_argument("--no-sites", action="store_true", help="send every debt to every pile")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.piles < DISTRICT or options.piles % DISTRICT or options.blocked < 1:
        parser.error(f"--piles must be a multiple of {DISTRICT}, and both numbers above 0")
    results = dict(_one_pile(options)) | growth(options.piles, sites=not options.no_sites)
    if options.json:
        print(json.dumps(results))
    else:
        for name, figures in results.items():
            print(name, *(f"  {k:26} {v}" for k, v in figures.items()), sep="\n")
    # Whoever reads the JSON judges the growth.
    if wrong := "; ".join(faults(results | {"growth": {}} if options.json else results)):
        raise SystemExit(wrong)


if __name__ == "__main__":
    main()
