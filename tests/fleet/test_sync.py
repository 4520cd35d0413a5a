import sqlite3
from contextlib import closing

import pytest

from billing.errors import LedgerError
from billing.fleet import central, pull
from billing.fleet import sync as syncing
from billing.fleet.link import Link
from billing.ledger.store import Listing
from billing.lists import ListRow
from billing.lists_store import count_rows, put_rows
from tests.billing.samples import HOUR, NOON, refusal
from tests.fleet.support import TARIFF, Relay, chain, charge, printed, store, versions

pytestmark = pytest.mark.sampled


def block(fleet, cli, cards, *options):
    path = fleet.folder / "blocked.csv"
    path.write_text("card,expires\n" + "".join(f"{card}\n" for card in cards))
    arguments = ("lists", "import", path, "--list", "blocked", "--config", fleet.config)
    return printed(cli(*arguments, "--json", *options))


def test_the_centre_gets_each_entry_and_derives_the_same_sessions(fleet, monkeypatch):
    monkeypatch.setattr(syncing, "BATCH", 4)  # so that sessions straddle batches
    pile = fleet.ledger("A")
    charge(pile, 1, 2, 3)
    done = fleet.sync(pile)
    assert (done.pushed, done.synced_to, done.alarm) == (22, 22, None)
    assert chain(fleet.centre, "A") == chain(pile)
    assert fleet.centre.sessions().sessions == pile.sessions().sessions
    assert fleet.centre.tariff(TARIFF.digest) == TARIFF
    assert fleet.sync(pile).pushed == 0


@pytest.mark.long
def test_a_cut_at_any_point_loses_and_doubles_nothing(fleet, cli, monkeypatch):
    monkeypatch.setattr(syncing, "BATCH", 3)
    monkeypatch.setattr(pull, "PAGE", 4)
    pile = fleet.ledger("A")
    charge(pile, *range(6))
    block(fleet, cli, [f"{n:08X}" for n in range(150)])
    budgets, failures = iter(range(0, 10**6, 211)), 0
    with Relay(fleet.cluster.port, lambda: next(budgets)) as relay:
        for _ in range(200):
            try:
                fleet.sync(pile, relay.port)
                break
            except LedgerError:
                failures += 1
    assert 20 < failures < 200
    assert chain(fleet.centre, "A") == chain(pile)
    assert (count_rows(pile)["blocked"], fleet.alarms()) == (150, [])


def test_a_batch_whose_answer_was_lost_is_not_sent_again(fleet, monkeypatch):
    pile, push = fleet.ledger("A"), Link.push
    charge(pile, 1)

    def lose_the_answer(*arguments):
        push(*arguments)
        raise LedgerError("cut")

    with monkeypatch.context() as patch, pytest.raises(LedgerError):
        patch.setattr(Link, "push", lose_the_answer)
        fleet.sync(pile)
    assert fleet.sync(pile).pushed == 0
    assert chain(fleet.centre, "A") == chain(pile)


@pytest.mark.parametrize("at_pause", range(1, 8))
def test_two_syncs_at_once_do_no_harm(fleet, cli, monkeypatch, at_pause):
    monkeypatch.setattr(syncing, "BATCH", 5)
    monkeypatch.setattr(pull, "PAGE", 1)
    pile, pauses = fleet.ledger("A"), []
    charge(pile, 1)
    block(fleet, cli, ["11111111", "22222222", "33333333"])

    def overtake():
        pauses.append(1)
        if len(pauses) == at_pause:
            block(fleet, cli, ["44444444"], "--replace")
            fleet.sync(pile)

    assert fleet.sync(pile, pause=overtake).alarm is None
    assert chain(fleet.centre, "A") == chain(pile)
    assert count_rows(pile)["blocked"] == len(pile.listed("44444444")) == 1


def test_the_ledger_is_free_during_every_call_and_untouched_when_nothing_is_new(
    fleet, cli, monkeypatch
):
    pile, call, calls = fleet.ledger("A"), Link._call, []
    charge(pile, 1)
    block(fleet, cli, ["11111111"])
    central.publish_tariff(fleet.centre.database, TARIFF)
    with closing(sqlite3.connect(pile.database.path, timeout=0)) as tap:

        def write_as_a_tap(*arguments):
            tap.execute("BEGIN IMMEDIATE")
            tap.rollback()
            calls.append(arguments[1])
            return call(*arguments)

        monkeypatch.setattr(Link, "_call", write_as_a_tap)
        assert fleet.sync(pile).pulled == {"debts": 0, "blocked": 1, "tariff": 1}
        calls.clear()
        before = tap.execute("PRAGMA data_version").fetchone()
        fleet.sync(pile)
        assert tap.execute("PRAGMA data_version").fetchone() == before
    assert calls == ["SELECT fleet_hello()"]


def test_only_changes_to_the_blocked_list_are_pulled(fleet, cli):
    pile, cards = fleet.ledger("A"), [f"{n:08X}" for n in range(2500)]
    with pile.database.write() as connection:
        put_rows(connection, [ListRow(cards[0], "blocked")])
    block(fleet, cli, cards)
    assert fleet.sync(pile).pulled["blocked"] == 2500

    block(fleet, cli, [*cards[2:-1], f"{cards[-1]},2026-03-02 12:00", "AAAAAAAA"], "--replace")
    assert fleet.sync(pile).pulled["blocked"] == 4
    assert [len(pile.listed(card)) for card in (*cards[:3], "AAAAAAAA")] == [1, 0, 1, 1]
    assert pile.listed(cards[-1]) == [Listing("blocked", None, NOON)]

    for command in ("remove AAAAAAAA blocked", "add BBBBBBBB blocked", "add CCCCCCCC master"):
        verb, card, name = command.split()
        assert cli("lists", verb, card, "--list", name, "--config", fleet.config).status == 0
    assert fleet.sync(pile).pulled["blocked"] == 2
    assert [len(pile.listed(letter * 8)) for letter in "ABC"] == [0, 1, 0]


def test_after_a_resend_a_pile_drops_what_the_centre_has_lost(fleet, cli):
    pile = fleet.ledger("A")
    block(fleet, cli, ["11111111", "22222222"])
    fleet.sync(pile)
    fleet.query("DELETE FROM feed_items WHERE key = '11111111'")  # as in an older backup
    printed(cli("ledger", "central", "resend", "--config", fleet.config, "--json"))
    fleet.sync(pile)
    assert [len(pile.listed(digit * 8)) for digit in "12"] == [0, 1]


@pytest.mark.parametrize("reason", ["a\0b", "\ud83d", "停电 🔌", "\\u0000", "100%"])
def test_no_text_from_a_controller_stops_the_sync(fleet, reason):
    pile = fleet.ledger("A")
    *before, last = versions("A", 1)
    store(pile, [*before[:-1], before[-1].changed(reason=reason)])
    assert fleet.sync(pile).alarm is None
    assert fleet.centre.session(last.id).reason == reason


def test_the_reports_work_on_the_centre(fleet, cli):
    first, second = fleet.ledger("A"), fleet.ledger("B")
    for number in range(3):
        charge(first, number, at_ms=NOON + number * HOUR, wh=1000)
    charge(second, 9, at_ms=NOON + 24 * HOUR, wh=2000)
    charge(second, 8, at_ms=NOON + HOUR, wh=2000)
    for pile in (first, second):
        printed(cli("ledger", "sync", "--config", fleet.config_of(pile.pile), "--json"))

    def ledger(*arguments):
        return cli("ledger", *arguments, "--config", fleet.config)

    listed, more = [], ()
    for _ in range(3):
        page = printed(ledger("list", "--limit", 2, *more, "--json"))
        listed += [each["id"][1] + each["id"][-1] for each in page["sessions"]]
        more = ("--before", page["next"])
    assert (listed, page["next"]) == (["B9", "A2", "B8", "A1", "A0"], None)
    assert "B/1" in ledger("list").out
    assert ledger("export").out.count("settled") == 5
    totals = printed(ledger("totals", "--by", "pile", "--json"))["totals"]
    assert [(row["date"][-1], row["pile"], row["debited"]) for row in totals] == [
        ("2", "A", "5.49"),
        ("2", "B", "3.65"),
        ("3", "B", "3.65"),
    ]
    assert printed(ledger("verify", "--json"))["sessions"] == 5
    piles = printed(ledger("central", "status", "--json"))["piles"]
    assert [(each["pile"], each["entries"]) for each in piles] == [("A", 22), ("B", 15)]
    assert ledger("central", "status", "--alarms").out == "No pile matches.\n"


@pytest.mark.parametrize(
    ("old", "new", "status", "words"),
    [
        ("[fleet]", "[fleet]\nintervals = 1", 2, "did you mean interval_s"),
        ("pile_A@", "pile_A:hunter2@", 2, "move that to the file"),
        ("postgresql://", "mysql://hunter2", 2, "write it like postgresql://"),
        ("pile.password", "missing", 2, "cannot read"),
        ("pile.password", "tariff.toml", 2, "just the password"),
        ("pile.password", "wrong", 1, "password authentication failed"),
        ('id = "A"', 'id = "B"', 2, "the role of pile A"),
    ],
)
def test_wrong_settings_get_one_line_without_the_password(fleet, cli, old, new, status, words):
    config = fleet.enrol("A")
    (fleet.folder / "wrong").write_text("hunter2")
    config.write_text(config.read_text().replace(old, new))
    line = refusal(cli("ledger", "sync", "--config", config), status)
    assert words in line
    assert "hunter2" not in line
