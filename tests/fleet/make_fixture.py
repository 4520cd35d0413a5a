"""Write a small central database with the real service and desk, for every later version to open.

    python tests/fleet/make_fixture.py tests/fleet/fixtures/v0.1

Run it once for each release, with that release's checkout as PYTHONPATH, into a new folder.
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from billing.fleet import central
from billing.lists import ListRow
from billing.lists_store import put_rows
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from tests.fleet.cluster import Cluster
from tests.fleet.support import TARIFF, Fleet
from tests.issuing.support import Counter, contents
from tests.ledger.make_fixture import drive_off
from tests.service.support import Site, number

KINDS = {
    **dict.fromkeys(["collected", "unlocked", "unheard", "owing", "running"], "purse"),
    **dict.fromkeys(["issued", "owing_value", "account"], "m1-blank"),
    "prepaid": "purse-prepay",
}


def write_fixture(folder):
    with tempfile.TemporaryDirectory() as work, Cluster(fsync="off") as cluster:
        cluster.run("CREATE DATABASE fleet OWNER operator")
        with Fleet(cluster, "fleet", Path(work)) as fleet:
            expected = live_a_day(fleet)
        options = ["--inserts", "--no-owner", "--no-comments", cluster.url("fleet")]
        environment = os.environ | {"PGPASSWORD": cluster.password}
        dumped = subprocess.check_output([cluster._programs / "pg_dump", *options], env=environment)
    lines = (line for line in dumped.splitlines(True) if not line.startswith((b"\\", b"--")))
    folder.mkdir(parents=True)
    (folder / "central.sql.gz").write_bytes(gzip.compress(b"".join(lines), mtime=0))
    (folder / "expected.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")


def live_a_day(fleet):
    first, second = (open_pile(fleet, name) for name in "AB")
    desk = Counter(fleet.ledger("DESK"), clock=first.clock, random=first.random)
    cards = {
        name: make_card(kind, uid=bytes([10, 0, 0, n]), random=first.random)
        for n, (name, kind) in enumerate(KINDS.items())
    }

    def sync_all():
        for ledger in [*map(fleet.open, "AB"), desk.ledger] * 2:
            fleet.sync(ledger)

    desk.run(cards["issued"], "issue", "50")
    desk.run(cards["owing_value"], "issue", "40")
    desk.run(cards["collected"], "top_up", "100")
    first.charge(cards["issued"])
    desk.run(cards["issued"], "top_up", "25.50")
    second.charge(cards["issued"], wh=7000)
    first.put_on_list("allowed", number(cards["account"]))
    for name in ("collected", "unlocked", "owing", "owing_value", "prepaid", "account"):
        drive_off(first, cards[name])
    sync_all()
    second.tap(cards["collected"])
    desk.run(cards["unlocked"], "unlock")
    drive_off(second, cards["unheard"])
    desk.run(cards["unheard"], "unlock", "5")
    second.start(cards["running"])
    with fleet.centre.database.write() as connection:
        put_rows(connection, [ListRow("0A00B001", "blocked")])
    central.publish_tariff(fleet.centre.database, TARIFF)
    sync_all()
    return {
        "sessions": [each.view() for each in fleet.centre.sessions(100).sessions],
        "heads": Counter(fleet.centre).audit().view()["heads"],
        "cards": {
            name: [number(card), contents(card)[0]]
            for name, card in cards.items()
            if name != "account"
        },
    }


def open_pile(fleet, name):
    bench = Bench(sams={1: make_sam(terminal_id=f"1100000000{ord(name)}")})
    settings = {"pile": {"id": name}, "cards": {"prepay_amount": "20"}}
    site = Site(fleet.enrol(name).parent, settings=settings, bench=bench, seed=ord(name))
    fleet.enter_context(site).skip(3 * 3600 * (ord(name) - ord("A")))
    site.run(0.5)
    return site


if __name__ == "__main__":
    write_fixture(Path(sys.argv[1]))
