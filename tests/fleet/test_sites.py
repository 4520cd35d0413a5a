"""Which debts a pile holds: by its site, and however long it has been away."""

import random
from contextlib import suppress

import pytest

from billing.fleet import pull
from billing.fleet.link import connect
from chargecard.errors import UsageError
from chargecard.settings import parse_settings
from chargecard.sim.builtin import make_card
from tests.books.support import adjust, figures
from tests.fleet.support import PASSWORD, held_debts, owing, printed, store, versions
from tests.issuing.support import Counter
from tests.issuing.test_owing import owe
from tests.service.support import number

pytestmark = pytest.mark.long


def pay(ledger, *numbers):
    store(ledger, [each for n in numbers for each in list(versions(ledger.pile, n))[5:]])


def test_a_pile_holds_the_debts_of_its_site_as_that_is_set_changed_and_removed(fleet):
    pile, debts = fleet.ledger("P"), {}
    for name, site in (("N", "north"), ("S", "南站"), ("X", None)):
        debts[site] = owing(ledger := fleet.ledger(name), 1)
        fleet.sync(ledger, site=site)
    for site in (None, "north", "南站", "north", None):
        fleet.sync(pile, site=site)
        assert held_debts(pile) == (debts[site] if site else set().union(*debts.values()))


def test_a_piles_debts_move_with_it_once_its_transaction_ends(fleet):
    mover, other, north, south = map(fleet.ledger, ("M", "O", "N", "S"))
    debts = owing(mover, 1)
    fleet.sync(mover, site="north")

    def held():
        fleet.sync(north, site="north")
        fleet.sync(south, site="south")
        return held_debts(north), held_debts(south)

    assert held() == (debts, set())
    with fleet.cluster.connect(fleet.database, "pile_M", PASSWORD) as slow, slow.transaction():
        slow.execute("SELECT fleet_site('south')")
        owing(other, 1)
        assert fleet.sync(other).pushed  # it is not held up
    assert held() == (set(), debts)


def test_other_sites_cost_a_pile_no_call_and_no_write(fleet, monkeypatch):
    pile, far = fleet.ledger("P"), fleet.ledger("F")
    fleet.sync(pile, site="north")
    owing(far, 1, 2)
    store(far, list(versions("F", 3))[:3])
    fleet.sync(far, site="south")
    pay(far, 1)
    fleet.sync(far, site="south")
    monkeypatch.setattr("billing.fleet.link.Link.pull", None)
    monkeypatch.setattr(pile, "write", None)
    assert fleet.sync(pile, site="north").pulled == {"debts": 0, "blocked": 0, "tariff": 0}


@pytest.mark.parametrize("analysed", [False, True])
def test_the_server_reads_no_more_for_a_pile_as_other_sites_fill_the_feeds(fleet, analysed):
    fleet.sync(fleet.ledger("P"), site="north")
    fleet.query("""
        INSERT INTO feed_items (feed, key, version, site)
        SELECT feed, n, n, CASE feed WHEN 'debts' THEN n END FROM generate_series(1, 500) AS n,
            unnest(ARRAY['debts', 'locks', 'counters@' || n, 'adjustments@' || n]) AS feed;
        INSERT INTO withdrawn_debts SELECT n, 1, n, n, n FROM generate_series(501, 1000) AS n
    """)
    if analysed:
        fleet.query("ANALYZE feed_items, withdrawn_debts")
    calls = "SELECT fleet_hello(), fleet_pull('debts@north', 1, 1000), fleet_card('01020304')"
    read = "SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class WHERE relname ~ %s"
    with fleet.cluster.connect(fleet.database, "pile_P", PASSWORD) as pile, pile.transaction():
        for _ in range(8):  # the server plans a statement anew after its fifth run
            pile.execute(calls)
        assert 0 < pile.execute(read, ["^(feed_items|withdrawn|debts_by)"]).fetchone()[0] < 100


@pytest.mark.parametrize("site", [None, "north"])
def test_a_withdrawal_reaches_only_the_piles_that_had_the_debt(fleet, monkeypatch, site):
    monkeypatch.setattr(pull, "PAGE", 2)
    origin, away, new = map(fleet.ledger, ("A", "AWAY", "NEW"))
    owing(origin, 0, 1, 2)
    fleet.sync(origin, site=site)
    fleet.sync(away, site=site)
    still_open = set()
    for month in range(1, 6):  # each leaves a debt for good, and pays those of the month before
        still_open |= owing(origin, 100 + month)
        owing(origin, *range(3 * month, 3 * month + 3))
        fleet.sync(origin, site=site)
        pay(origin, *range(3 * month - 3, 3 * month))
    pay(origin, 15, 16, 17)
    fleet.sync(origin, site=site)
    assert fleet.query("SELECT count(*) FROM feed_items WHERE feed = 'debts'") == [(5,)]
    assert [fleet.sync(each, site=site).pulled["debts"] for each in (away, new)] == [5 + 3, 5]
    assert held_debts(away) == held_debts(new) == still_open
    monkeypatch.setattr("billing.fleet.link.Link.pull", None)
    fleet.sync(new, site=site)


class Cut(Exception):
    pass


def test_any_order_of_debts_moves_and_cut_rounds_ends_with_the_right_debts(fleet, monkeypatch):
    monkeypatch.setattr(pull, "PAGE", 2)
    dice, places = random.Random(15), [None, "north", "south"]
    origins, piles = ([fleet.ledger(name) for name in names] for names in ("AB", "PQ"))
    sites = {each: dice.choice(places) for each in origins + piles}
    unpaid, numbers = {each: {} for each in origins}, iter(range(10_000))

    def change():
        origin = dice.choice(origins)
        paid = [n for n in unpaid[origin] if dice.random() < 0.3]
        pay(origin, *paid)
        unpaid[origin] = {n: ids for n, ids in unpaid[origin].items() if n not in paid}
        unpaid[origin] |= {n: owing(origin, n) for n in (next(numbers), next(numbers))}
        if dice.random() < 0.15:
            sites[origin] = dice.choice(places)
        fleet.sync(origin, site=sites[origin])

    def between_pages():
        if (roll := dice.random()) < 0.1:
            raise Cut
        if roll < 0.25:
            change()

    for _ in range(20):
        change()
        pile = dice.choice(piles)
        if dice.random() < 0.2:
            sites[pile] = dice.choice(places)
        with suppress(Cut):
            fleet.sync(pile, site=sites[pile], pause=between_pages)
        if dice.random() < 0.6:
            fleet.sync(pile, site=sites[pile])
            near = [each for each in origins if sites[pile] in (None, sites[each])]
            assert held_debts(pile) == {i for o in near for ids in unpaid[o].values() for i in ids}


def test_only_the_sessions_own_pile_is_sent_a_desks_refund(fleet, cli):
    pile, neighbour, card = fleet.ledger("A"), fleet.ledger("B"), make_card("purse")
    owe(pile, card)
    fleet.sync(pile, site="north")
    desk = Counter(fleet.ledger("D"), fleet=fleet.url("D", site="south"))
    fleet.run(cli, "central", "allow-desk", "D")
    adjust(desk, number(card), "refund")
    pulled = [fleet.sync(each, site="north").pulled for each in (pile, neighbour)]
    assert [each.get("adjustments") for each in pulled] == [1, None]
    heard = {"taken_from_cards": "30.00", "other_ledgers": "-30.00"}
    assert figures(pile) == heard
    assert (fleet.sync(pile).pulled["adjustments"], figures(pile)) == (1, heard)


def test_a_refund_of_a_session_that_the_centre_lacked_still_reaches_its_pile(fleet):
    pile, desk, card = fleet.ledger("A"), Counter(fleet.ledger("D")), make_card("purse")
    owe(pile, card)
    adjust(desk, number(card), "refund", "30", pile.sessions().sessions[0].id)
    fleet.sync(desk.ledger)
    fleet.sync(pile, site="north")
    assert figures(pile) == {"taken_from_cards": "30.00", "other_ledgers": "-30.00"}


def test_the_operator_sees_each_piles_site(fleet, cli):
    config = fleet.enrol("A")
    config.write_text(config.read_text() + 'site = "Ｎorth-1"\n', encoding="utf-8")
    assert fleet.run(cli, "sync", at="A").status == 0
    (status,) = printed(fleet.run(cli, "central", "status", "--json"))["piles"]
    assert status["site"] == "north-1"
    assert "north-1" in fleet.run(cli, "central", "status").out


def test_a_retired_pile_can_neither_ask_nor_move(fleet, cli):
    fleet.enrol("A")
    with connect(fleet.url("A")) as link:
        fleet.run(cli, "central", "retire", "A")
        for call in ("SELECT fleet_card('01020304')", "SELECT fleet_site('north')"):
            with pytest.raises(Exception, match="no pile's"):
                link._call(call)


@pytest.mark.parametrize(
    "keys",
    [{"site": ""}, {"site": "a b"}, {"site": "x" * 41}, {"url": "postgresql://p@h/d?site=north"}],
)
def test_a_bad_site_is_refused(tmp_path, keys):
    section = {"url": "postgresql://p@h/d"} | keys
    with pytest.raises(UsageError, match=f"fleet.{next(iter(keys))}"):
        parse_settings(
            {"reader": {"port": "tty"}, "tariff": {"file": "t"}, "fleet": section}, tmp_path
        )
