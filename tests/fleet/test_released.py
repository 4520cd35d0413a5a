"""A centre that the first release wrote, and that release's own piles beside an upgraded centre."""

import gzip
import json
import os
import subprocess
import sys
import time
import tomllib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest
from sqlalchemy import Engine, event

from billing.books.reading import read_items
from billing.errors import LedgerError
from billing.fleet import central, link
from billing.fleet.enquiry import CardNews, Enquiries
from billing.fleet.sync import sync
from billing.ledger import migrate
from billing.ledger.chain import entry_hash
from billing.ledger.store import Ledger
from billing.session import Scheme
from billing.tariff import parse_tariff
from tests.books.support import figures
from tests.fleet.support import (
    TARIFF,
    Fleet,
    chain,
    charge,
    held_debts,
    owing,
    printed,
    store,
    versions,
)
from tests.issuing import support as issuing

pytestmark = pytest.mark.long

FIXTURE = Path(__file__).parent / "fixtures" / "v0.1"
FIRST_RELEASE = "356ffa5"
PLAIN = 'timezone = "Asia/Shanghai"\nbands.flat.electricity = "1.00"\n'
NOVELTIES = {
    "fees": PLAIN + 'fees.start = "0.50"',
    "decimals": PLAIN.replace("1.00", "0.12345678"),
    "negative": PLAIN.replace("1.00", "-0.10"),
    "dates": PLAIN + 'schedules = [{dates=["10-01"], periods=[{from="00:00", band="flat"}]}]',
    "later": PLAIN + 'changes = [{from="2030-01-01", fees={start="0.50"}}]',
}


@pytest.fixture
def old_centre(cluster, database):
    """As the first release left it. Gives the URL of its pile A."""
    with cluster.connect(database, "operator") as connection:
        connection.execute(gzip.decompress((FIXTURE / "central.sql.gz").read_bytes()))
    cluster.run(f"CREATE ROLE \"pile_A\" LOGIN PASSWORD '{cluster.password}'")
    return f"{cluster.url(database, 'pile_A')}?password_file={cluster.password_file}"


@pytest.fixture
def upgraded(cluster, database, tmp_path, old_centre):
    with Fleet(cluster, database, tmp_path) as made:
        yield made


@pytest.fixture
def expected():
    return json.loads((FIXTURE / "expected.json").read_text())


def test_a_released_centre_opens_whole(upgraded, expected):
    found = [each.view() for each in upgraded.centre.sessions(100).sessions]
    pairs = zip(found, expected["sessions"], strict=True)
    assert [{name: now[name] for name in then} for now, then in pairs] == expected["sessions"]
    report = issuing.Counter(upgraded.centre).audit()
    assert (report.view()["heads"], report.warnings.first) == (expected["heads"], [])
    assert upgraded.alarms() == []

    new, cards = upgraded.ledger("NEW"), {name: n for name, (n, _) in expected["cards"].items()}
    upgraded.sync(new)
    assert [name for name, card in cards.items() if new.debts(card)] == ["owing", "owing_value"]
    assert [name for name, card in cards.items() if new.running_lock(card)] == ["running"]
    assert (new.counter(cards["issued"]), new.counter(cards["owing_value"])) == (5, 1)
    assert new.listed("0A00B001") and new.tariff(TARIFF.digest) == TARIFF


def test_a_released_centres_debts_are_withdrawn_asked_for_and_moved(upgraded, expected):
    cards = {name: number for name, (number, _) in expected["cards"].items()}
    assert upgraded.query("SELECT count(*) FROM feed_items WHERE feed = 'debts'") == [(2,)]
    new = upgraded.ledger("NEW")
    assert upgraded.sync(new).pulled["debts"] == 2
    with link.connect(upgraded.url("NEW")) as connection:
        # As a pile that had pulled something, and was away during the upgrade.
        gone = [json.loads(i.body)["card"] for i in connection.pull("debts", 1, 9) if i.removed]
    assert gone == [cards[name] for name in ("collected", "unlocked", "unheard")]
    news = Enquiries(upgraded.url("NEW"), "NEW").about(cards["owing_value"], 30)
    assert ([debt.owed for debt in news.debts], news.counter) == ([5], 1)

    upgraded.sync(new, site="north")
    assert held_debts(new) == set()
    with upgraded.cluster.connect(upgraded.database, "pile_A") as connection:
        connection.execute("SELECT fleet_site('north')")
    upgraded.sync(new, site="north")
    assert len(held_debts(new)) == 2


def test_a_pile_with_a_site_takes_every_debt_until_its_centre_is_upgraded(
    cluster, database, tmp_path, old_centre, expected
):
    cluster.run(f"CREATE ROLE \"pile_NEW\" LOGIN PASSWORD '{cluster.password}'")
    cluster.run("INSERT INTO piles VALUES ('NEW', 'pile_NEW')", database)
    url = old_centre.replace("pile_A", "pile_NEW") + "&site=north"

    def held():
        with link.connect(url) as connection:
            assert sync(ledger, connection, 0).trouble is None
        return len(held_debts(ledger))

    with Ledger.open(f"sqlite:///{tmp_path}/new.db", "NEW") as ledger:
        assert held() == 2
        assert Enquiries(url, "NEW").about(expected["cards"]["owing"][0], 30) == CardNews()
        with Fleet(cluster, database, tmp_path):
            assert held() == 0


def test_a_released_centres_books_balance_and_agree_with_the_cards(upgraded, expected):
    changes = Counter()
    for item in read_items(upgraded.centre.database):
        for posting in item.postings:
            changes[posting.fact.card] += posting.card_change
    for card, left in expected["cards"].values():
        had = 0 if len(card) == 8 else 200  # a blank Mifare card, or a purse
        assert had + changes[card] == Decimal(left)
    assert figures(upgraded.centre) == {
        "revenue": "47.00",
        "taken_from_cards": "47.00",
        "loaded_to_cards": "215.50",
        "receivable": "15.00",
        "refunds_due": "15.00",
        "till": "215.50",
    }


def test_a_centre_is_upgraded_while_a_pile_pushes(cluster, database, tmp_path, old_centre):
    with link.connect(old_centre) as pile, ThreadPoolExecutor() as pool:
        head, pushes = pile.hello("A"), []
        entry = (0, "stop_conflict", "{}")
        rows = [(*entry, entry_hash(head.hash, "A", head.seq + 1, *entry))]

        def push_midway(_connection, _cursor, statement, *_):
            if "CREATE TABLE set_aside" in statement:
                pushes.append(pool.submit(pile.push, head.seq, rows))
                # The server looks for a deadlock once, after a second. A big centre takes longer.
                waiting = "SELECT 1 FROM pg_locks WHERE waitstart < now() - interval '1.1 s'"
                while not (cluster.run(waiting) or pushes[0].done()):
                    time.sleep(0.1)

        event.listen(Engine, "before_cursor_execute", push_midway)
        try:
            fleet = Fleet(cluster, database, tmp_path)
        finally:
            event.remove(Engine, "before_cursor_execute", push_midway)
        with fleet:
            # The old function must not store an entry that the new one never looks at.
            assert pushes[0].exception() is not None
            assert pile.push(head.seq, rows) == head.seq + 1
            assert fleet.query("SELECT max(last) FROM arrivals WHERE pile = 'A'") == [
                (head.seq + 1,)
            ]


def test_an_open_transaction_stops_an_upgrade_and_not_the_fleet(
    cluster, database, tmp_path, old_centre, monkeypatch
):
    monkeypatch.setattr(migrate, "_PILES_WAIT", "50ms")
    with cluster.connect(database, "pile_A") as faulty, faulty.transaction():
        faulty.execute("SELECT fleet_hello()")
        with pytest.raises(LedgerError, match="pile_A keeps a transaction open"):
            Fleet(cluster, database, tmp_path)
    with Fleet(cluster, database, tmp_path) as fleet:
        assert fleet.alarms() == []


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """Runs Python with the first release's code, which is taken from the history."""
    folder = tmp_path_factory.mktemp("released")
    packages = ["billing", "chargecard", "dcp_protocol", "migrations"]
    try:
        command = ["git", "archive", FIRST_RELEASE, *packages]
        archive = subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs git, and the history back to the first release")
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)

    def run(program, *arguments):
        environment = os.environ | {"PYTHONPATH": str(folder)}
        command = [sys.executable, "-c", program, *map(str, arguments)]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))

    return run


ROUND = """
import json, sys
from billing.fleet.link import connect
from billing.fleet.pull import TARIFF
from billing.fleet.sync import sync
from billing.ledger.migrate import REVISIONS
from billing.ledger.store import Ledger

path, url, *cards = sys.argv[1:]
assert REVISIONS[-1] == "0002"
with Ledger.open(f"sqlite:///{path}", "OLD") as ledger, connect(url) as link:
    with ledger.write() as transaction:
        transaction.append("stop_conflict", {}, 0)
    done = sync(ledger, link, 0)
    print(json.dumps({
        "trouble": done.trouble,
        "tariff": ledger.recall(TARIFF)["digest"],
        "debts": [[(d.state, str(d.owed), "gmac" in d.evidence) for d in ledger.debts(card)]
            for card in cards],
    }))
"""


def test_a_released_pile_syncs_and_is_sent_only_what_it_can_read(fleet, cli, released):
    new, old = fleet.ledger("NEW"), fleet.enrol("OLD").with_name("released.db")
    purse, mifare, newer = (list(versions("NEW", n))[4] for n in range(3))
    running = list(versions("NEW", 3))[2]
    store(new, [purse, replace(mifare, scheme=Scheme.STORED_VALUE), running])
    with new.write() as transaction:
        transaction.append("session", newer.to_dict() | {"discount": "1.00"}, 0)
    fleet.sync(new)
    central.publish_tariff(fleet.centre.database, TARIFF)
    arguments = (old, fleet.url("OLD"), purse.card, mifare.card, newer.card, running.card)
    debt = ["unsettled", "9.13"]
    debts = [[[*debt, True]], [[*debt, False]], [[*debt, True]], []]
    heard = {"trouble": None, "tariff": TARIFF.digest, "debts": debts}
    assert released(ROUND, *arguments) == heard

    (file := fleet.folder / "fees.toml").write_text(NOVELTIES["fees"])
    published = printed(fleet.run(cli, "central", "publish-tariff", file, "--json"))
    assert published["too_old"] == ["OLD"]
    assert released(ROUND, *arguments) == heard
    assert [entry[3] for entry in chain(fleet.centre, "OLD")].count("stop_conflict") == 2
    assert fleet.alarms() == [("OLD", "old_tariff")]

    with fleet.centre.open(f"sqlite:///{old}", "OLD") as upgraded_pile:
        assert fleet.sync(upgraded_pile).pulled["tariff"] == 1
        assert upgraded_pile.recall("fleet_tariff")["digest"] == published["digest"]
    assert fleet.alarms() == []


def test_a_released_pile_that_was_away_ends_with_the_debts_of_every_site(fleet, released):
    new, old = fleet.ledger("NEW"), fleet.enrol("OLD").with_name("released.db")
    central.publish_tariff(fleet.centre.database, TARIFF)
    steps = [list(versions("NEW", n)) for n in range(4)]

    def held():
        fleet.sync(new, site="north")
        heard = released(ROUND, old, fleet.url("OLD"), *(each[0].card for each in steps))
        return [len(debts) for debts in heard["debts"]]

    owing(new, 0, 1)
    assert held() == [1, 1, 0, 0]
    owing(new, 2, 3)
    fleet.sync(new, site="south")
    store(new, steps[0][5:] + steps[2][5:])
    assert held() == [0, 1, 0, 1]


@pytest.mark.parametrize("novelty", NOVELTIES)
def test_a_plain_tariff_after_a_new_one_reaches_every_pile(fleet, monkeypatch, novelty):
    old, new = fleet.ledger("OLD"), fleet.ledger("NEW")

    def tariffs_pulled():
        with monkeypatch.context() as patch:
            patch.setattr(link, "PROTOCOL", 1)
            fleet.sync(old)
        fleet.sync(new)
        return [(each.recall("fleet_tariff") or {}).get("digest") for each in (old, new)]

    novel = parse_tariff(tomllib.loads(NOVELTIES[novelty]))
    central.publish_tariff(fleet.centre.database, novel)
    assert (tariffs_pulled(), fleet.alarms()) == ([None, novel.digest], [("OLD", "old_tariff")])
    central.publish_tariff(fleet.centre.database, TARIFF)
    assert (tariffs_pulled(), fleet.alarms()) == ([TARIFF.digest] * 2, [])


def test_a_pile_that_cannot_read_the_tariff_keeps_its_own_and_says_so_once(fleet, cli):
    pile = fleet.ledger("A")
    central.publish_tariff(fleet.centre.database, TARIFF)
    fleet.sync(pile)
    fleet.query("""SELECT fleet_publish('tariff', '', '{"of_a_later_release": 1}')""")
    for number in (1, 2):
        charge(pile, number)
        assert "keeps its old one" in fleet.sync(pile).trouble
    assert chain(fleet.centre, "A") == chain(pile)
    assert [entry[3] for entry in chain(pile)].count("tariff_refused") == 1
    assert pile.recall("fleet_tariff")["digest"] == TARIFF.digest
    assert "A, tariff_refused: unknown key" in fleet.run(cli, "central", "status").out
    central.publish_tariff(fleet.centre.database, TARIFF)
    assert fleet.sync(pile).trouble is None
