"""Write a small ledger with the real service, for every later version to open.

    python -m tests.ledger.make_fixture tests/ledger/fixtures/v0.1

Run it once for each release, into a new folder. A released folder is never written again.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
import tomllib
from contextlib import closing, suppress
from pathlib import Path

from billing.ledger.migrate import copy_file
from billing.lists_store import find_rows
from billing.session import Scheme, State
from billing.tariff import parse_tariff
from chargecard.errors import Failure
from chargecard.sim.builtin import make_card
from chargecard.sim.faults import Fault
from tests.issuing.support import Counter
from tests.service.support import Site, number

SETTINGS = {"pile": {"connectors": 3, "sam_slots": [1, 2, 1]}, "cards": {"prepay_amount": "20"}}
# The simulated clock starts at 10:00, so a session crosses these bands.
BANDED = """\
timezone = "Asia/Shanghai"
bands.peak = { electricity = "1.02500", service = "0.80000" }
bands.valley = { electricity = "0.31000", service = "0.40000" }
periods = [{ from = "00:00", band = "peak" }, { from = "11:00", band = "valley" }]
"""
KINDS = {
    **dict.fromkeys(["paid", "void", "lost", "unlocked", "owing", "torn_debit"], "purse"),
    **dict.fromkeys(["running", "torn_lock", "torn_load"], "purse"),
    "low": "purse-low",
    "prepaid": "purse-prepay",
    "stranger": "purse-locked",
    "issued": "m1-blank",
    "account": "m1-blank",
    "stopping": "m1-value",
}


def write_fixture(folder):
    with tempfile.TemporaryDirectory() as work, Site(Path(work), settings=SETTINGS) as site:
        cards = {
            name: make_card(kind, uid=bytes([10, 0, 0, n]), random=site.random)
            for n, (name, kind) in enumerate(KINDS.items())
        }
        ledger = site.pile.ledger
        desk = Counter(ledger, clock=site.clock, random=site.random)
        site.run(0.5)
        finish_sessions(site, desk, cards)
        leave_sessions_open(site, desk, cards)
        assert {each.state for each in site.sessions()} == set(State)
        assert {each.scheme for each in site.sessions()} == set(Scheme)
        folder.mkdir(parents=True, exist_ok=True)
        copy_file(ledger.database.path, folder / "ledger.db")
        shutil.copy(Path(work, "tariff.toml"), folder)
        world = {
            "settings": SETTINGS,
            "wall_ms": site.clock.wall_ms(),
            "cards": {number(card): card.dump() for card in cards.values()},
            "sams": {slot: sam.dump() for slot, sam in site.bay.sams.items()},
        }
        expected = views(ledger)
    with closing(sqlite3.connect(folder / "ledger.db")) as connection:
        connection.execute("VACUUM")
    for name, value in (("world", world), ("expected", expected)):
        (folder / f"{name}.json").write_text(json.dumps(value, indent=1) + "\n", encoding="utf-8")


def views(ledger):
    """What must never change. Making them also verifies the ledger, with its TACs."""
    sessions, report = ledger.sessions(1000).sessions, Counter(ledger).audit().view()
    counted = ("entries", "sessions", "movements", "tacs_checked", "heads")
    return {
        "verified": {name: report[name] for name in counted},
        "sessions": [each.view() for each in sessions],
        "lists": [stored.row._asdict() for stored in find_rows(ledger, 1000)],
        "counters": {each.card: ledger.counter(each.card) for each in sessions},
        "events": ledger.events(0, 1000),
    }


def finish_sessions(site, desk, cards):
    site.put_on_list("allowed", number(cards["account"]), group_name="公交", note="Depot")
    site.put_on_list("blocked", "0A00B001", expires_ms=4_102_444_800_000)
    site.put_on_list("master", "00000001")
    desk.run(cards["issued"], "issue", "50")
    desk.run(cards["issued"], "top_up", "25.50")
    desk.run(cards["paid"], "top_up", "100")
    desk.run(cards["stranger"], "unlock", "3.21")
    site.charge(cards["issued"])
    site.charge(cards["low"], wh=5100)
    drive_off(site, cards["prepaid"])
    site.start(cards["account"])
    site.stop(5000, after_s=600)
    site.stop(6000, status=409)
    site.unplug()
    site.pile.tariffs.replace(parse_tariff(tomllib.loads(BANDED)))
    site.start(cards["paid"])
    site.meter(7001, after_s=1800)
    site.stop(9003, after_s=600)
    site.tap(cards["paid"])
    site.unplug()
    site.plug()
    site.fault("pull_before", "E07C")
    site.tap(cards["void"])
    site.unplug()
    site.skip(120)
    site.tap(cards["void"])  # shows that it was never locked, and locks it with no car there
    site.tap(cards["void"])
    drive_off(site, cards["unlocked"])
    desk.run(cards["unlocked"], "unlock")


def leave_sessions_open(site, desk, cards):
    desk.faults.inject(Fault("pull_after", b"\x80\x52"))
    with suppress(Failure):
        desk.run(cards["torn_load"], "top_up", "10")
    site.fault("sam_loses_lock", "E044")
    drive_off(site, cards["lost"])
    drive_off(site, cards["owing"])
    drive_off(site, cards["torn_debit"])
    site.fault("pull_after", "E07E")
    site.tap(cards["torn_debit"])
    site.start(cards["running"], n=1)
    site.start(cards["stopping"], n=3)
    site.meter(3200, n=1)
    site.meter(1500, n=3, after_s=0)
    site.tap(cards["stopping"])
    site.plug(n=2)
    site.fault("pull_after", "E07C")
    site.tap(cards["torn_lock"])


def drive_off(site, card):
    site.start(card)
    site.stop(5000, after_s=600)
    site.run(1)
    site.unplug()


if __name__ == "__main__":
    write_fixture(Path(sys.argv[1]))
