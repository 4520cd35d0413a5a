"""Many piles sync into one PostgreSQL server of this script's own, which keeps failing.

Run it from the checkout: python -m benchmarks.fleet [--piles 1000] [--json]
"""

import argparse
import json
import random
import statistics
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from billing.errors import LedgerError
from billing.export import Selection, stream_sessions
from billing.export_totals import daily_totals
from billing.fleet.link import connect
from billing.fleet.sync import BATCH, sync
from billing.ledger.store import Ledger
from billing.lists import ListName
from billing.lists_import import import_file
from billing.lists_store import count_rows
from tests.billing.samples import HOUR, NOON, SHANGHAI
from tests.fleet.cluster import Cluster
from tests.fleet.support import Fleet, Relay, chain, charge, store, versions

WORKERS = 4
MAX_TRIES = 200
_SUMMED = ("sessions", "energy_wh", "amount", "unsettled", "debited")


def storm(fleet, piles, sessions, restarts, seed=1):
    """Each pile charges and syncs twice. The totals to expect come from no ledger."""
    names = [f"P{number:05}" for number in range(piles)]
    expected = {name: Counter() for name in names}
    for name in names:
        fleet.enrol(name)
    dice, server_up = random.Random(seed), threading.Event()

    def budget():
        return dice.randrange(2500 * sessions + 4000) if dice.random() < 0.5 else 1 << 60

    def visit(name, half):
        """Returns the number of failed rounds, and the end of the pile's chain."""
        with Ledger.open(f"sqlite:///{fleet.folder}/{name}/ledger.db", name) as ledger:
            store(ledger, _half_day(name, sessions, half, seed, expected[name]))
            for failures in range(MAX_TRIES):
                server_up.wait()
                try:
                    assert fleet.sync(ledger, relay.port).alarm is None
                    return failures, chain(ledger)[-1]
                except LedgerError as error:
                    last_error = error
            raise last_error

    started_s, failures, heads, restarted = time.perf_counter(), 0, {}, 0
    every = 2 * piles // (restarts + 1)
    server_up.set()
    with Relay(fleet.cluster.port, budget) as relay, ThreadPoolExecutor(WORKERS) as pool:
        for half in (0, 1):
            results = pool.map(visit, names, [half] * piles)
            for done, (failed, head) in enumerate(results, half * piles + 1):
                failures, heads[head[0]] = failures + failed, (head[1], head[-1])
                if done % every == 0 and restarted < restarts:
                    server_up.clear()
                    try:
                        fleet.cluster.kill()
                        fleet.cluster.start()
                    finally:
                        server_up.set()
                    restarted += 1
    seconds = time.perf_counter() - started_s

    found = {name: Counter() for name in names}
    everything = stream_sessions(fleet.centre, Selection(), lambda *_: None)
    for row in daily_totals(everything, SHANGHAI, ["pile"]):
        found[row["pile"]].update({name: Decimal(row[name]) for name in _SUMMED})
    ends = fleet.query(
        "SELECT DISTINCT ON (pile) pile, count(*) OVER (PARTITION BY pile), hash FROM entries"
        " ORDER BY pile, seq DESC"
    )
    return {
        "piles": piles,
        "entries": sum(count for count, _ in heads.values()),
        "connections_cut": relay.cuts,
        "server_restarts": restarted,
        "failed_rounds": failures,
        "seconds": round(seconds, 1),
        "yuan_at_piles": str(sum(each["amount"] for each in expected.values())),
        "yuan_at_centre": str(sum(each["amount"] for each in found.values())),
        "totals_match": found == expected,
        "chains_match": heads == {pile: (count, digest) for pile, count, digest in ends},
        "alarms": len(fleet.alarms()),
    }


def _half_day(pile, sessions, half, seed, totals):
    """One pile in twenty ends each half with a debt. The morning's is paid in the afternoon."""
    dice, steps = random.Random(f"{seed}{pile}"), []
    for number in range(sessions):
        wh = dice.randrange(1, 90_000)
        steps += versions(pile, number, wh, NOON + number * HOUR)
        if half:
            fen = (wh * 1825 + 5000) // 10_000  # 1.825 yuan a kWh, rounded half up
            owing = number == sessions - 1 and int(pile[1:]) % 20 == 0
            totals.update(sessions=1, energy_wh=wh, amount=Decimal(fen) / 100)
            totals["unsettled" if owing else "debited"] += Decimal(fen) / 100
    unpaid = 2 if int(pile[1:]) % 20 == 0 else 0
    noon = sessions // 2 * 7 - unpaid
    return steps[noon : len(steps) - unpaid] if half else steps[:noon]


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


def traffic(fleet, blocked):
    """Bytes both ways, without TLS, and the time that a long blocked list takes."""
    origin, other = fleet.ledger("W1"), fleet.ledger("W2")
    with Relay(fleet.cluster.port, lambda: 1 << 60) as relay:

        def carried(ledger):
            before = relay.carried
            fleet.sync(ledger, relay.port)
            return relay.carried - before

        idle = carried(origin)
        charge(origin, *range(100))
        per_session = (carried(origin) - idle) // 100
        store(origin, [step for n in range(100, 200) for step in list(versions("W1", n))[:5]])
        fleet.sync(origin)
        per_debt = (carried(other) - idle) // 100

        path, dice = fleet.folder / "blocked.csv", random.Random(1)
        path.write_text("".join(f"{dice.getrandbits(80):020X}\n" for _ in range(blocked)))
        started_s = time.perf_counter()
        import_file(fleet.centre, path, ListName.BLOCKED, SHANGHAI)
        imported_s = time.perf_counter()
        per_card = (carried(other) - idle) // blocked
        pulled_s = time.perf_counter()
    assert count_rows(other)["blocked"] == blocked
    idle_rounds = []
    for _ in range(20):
        with _rate(idle_rounds, [None]):
            fleet.sync(other)
    return {
        "idle_round_bytes": idle,
        "idle_round_ms": round(1000 / statistics.median(idle_rounds), 1),
        "bytes_per_session": per_session,
        "bytes_per_debt": per_debt,
        "bytes_per_blocked_card": per_card,
        "blocked_cards": blocked,
        "blocked_import_s": round(imported_s - started_s, 1),
        "blocked_pull_s": round(pulled_s - imported_s, 1),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--piles", type=int, default=1000)
    parser.add_argument("--blocked", type=int, default=1_000_000)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    parts = {
        "throughput": lambda fleet: throughput(fleet, sessions=2000, rounds=5),
        "traffic": lambda fleet: traffic(fleet, options.blocked),
        "storm": lambda fleet: storm(fleet, options.piles, sessions=10, restarts=3),
    }
    results = {}
    with Cluster() as cluster:
        for name, measure in parts.items():
            cluster.run(f"CREATE DATABASE {name} OWNER operator")
            with (
                tempfile.TemporaryDirectory() as folder,
                Fleet(cluster, name, Path(folder)) as fleet,
            ):
                results[name] = measure(fleet)
            if not options.json:
                print(name, *(f"  {k:26} {v}" for k, v in results[name].items()), sep="\n")
    if options.json:
        print(json.dumps(results))
    outcome = results["storm"]
    if outcome["alarms"] or not (outcome["totals_match"] and outcome["chains_match"]):
        raise SystemExit("the centre does not agree with the piles")


if __name__ == "__main__":
    main()
