"""The fleet's books, and desks that act on them."""

import json
from decimal import Decimal

import pytest

from billing.errors import LedgerError
from billing.fleet import central
from billing.lists import ListRow
from billing.lists_store import put_rows
from chargecard.errors import Failure, UsageError
from chargecard.issuing import open_items
from chargecard.issuing.open_items import OpenItems
from chargecard.sim.builtin import make_card
from tests.books.support import adjust, billed, books, close, figures, revenue_by_day
from tests.fleet.piles import leave_locked, ledgers, sync_all
from tests.fleet.support import Relay, printed
from tests.fleet.test_faulty_piles import push
from tests.issuing.support import Counter, contents
from tests.issuing.test_owing import owe
from tests.service.support import number

pytestmark = pytest.mark.long


@pytest.fixture
def allowed_desk(fleet, cli):
    def make(name):
        ledger = fleet.ledger(name)
        assert fleet.run(cli, "central", "allow-desk", name).status == 0
        return Counter(ledger, fleet=fleet.url(name))

    return make


@pytest.fixture
def owed(fleet):
    """Pile A, and a purse to which it owes a refund of 30.00."""
    pile, card = fleet.ledger("A"), make_card("purse")
    owe(pile, card)
    fleet.sync(pile)
    return pile, card


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_field_case_36_an_unlock_of_an_unheard_lock_counts_once(
    fleet, cli, make_pile, make_desk, kind
):
    site, desk, card = make_pile("A"), make_desk(), make_card(kind)
    site.start(card)
    site.stop(30_000, after_s=600)
    site.run(1)
    desk.run(card, "unlock", "30")
    fleet.sync(desk.ledger)
    assert figures(fleet.centre) == {"taken_from_cards": "30.00", "other_ledgers": "-30.00"}
    sync_all(site)
    assert site.states() == ["settled"]
    assert figures(fleet.centre) == {"revenue": "30.00", "taken_from_cards": "30.00"}
    assert figures(*ledgers(site)) == {"revenue": "30.00", "other_ledgers": "30.00"}
    totals = printed(fleet.run(cli, "totals", "--by", "pile", "--json"))["totals"]
    assert [(row["pile"], row["debited"]) for row in totals] == [("A", "0.00"), ("DESK", "30.00")]
    rows = map(json.loads, fleet.run(cli, "settlement", "--json").out.splitlines())
    assert [(row["event"], row["amount"]) for row in rows] == [("unlock", "30.00")]


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_field_case_35_the_shortfall_of_an_unlock_is_receivable(
    fleet, make_pile, allowed_desk, kind
):
    site, desk, card = make_pile("A"), allowed_desk("DESK"), make_card(kind)
    site.start(card)
    desk.run(card, "unlock", "0")
    site.stop(80_000, after_s=1800)
    site.run(1)
    fleet.sync(desk.ledger)
    sync_all(site)
    unpaid = {"revenue": "80.00", "receivable": "80.00"}
    assert figures(fleet.centre) == figures(*ledgers(site)) == unpaid
    adjust(desk, number(card), "collect")
    assert figures(fleet.centre) == {"revenue": "80.00", "collected": "80.00", "till": "80.00"}


def test_a_debt_that_is_paid_at_another_pile_is_in_the_statement_once(fleet, cli, make_pile):
    origin, other, card = make_pile("A"), make_pile("B"), make_card("purse")
    leave_locked(origin, card)
    sync_all(origin, other)
    other.tap(card)
    sync_all(other, origin)
    assert figures(fleet.centre) == {"revenue": "5.00", "taken_from_cards": "5.00"}
    shown = printed(fleet.run(cli, "statement", card.uid.hex(), "--json"))
    assert (shown["balance"], shown["owes"]) == (contents(card)[0], "0.00")
    assert [line["pile"] for line in shown["lines"] if line["change"]] == ["B"]


def test_a_pile_that_syncs_after_the_close_counts_on_the_next_day(fleet, cli):
    a, b, new = fleet.ledger("A"), fleet.ledger("B"), fleet.ledger("NEW")
    for ledger in (a, b):
        billed(ledger, 1, "2026-03-02 12:00")
        fleet.sync(ledger)
    assert fleet.run(cli, "close", "2026-03-03").status == 0
    closed = books(fleet.centre, None, "2026-03-03")
    for ledger in (b, new):
        billed(ledger, 2, "2026-03-02 13:00")
        fleet.sync(ledger)
    close(fleet.centre, "2026-03-04", "2026-03-05 08:00")
    assert books(fleet.centre, None, "2026-03-03") == closed
    assert revenue_by_day(fleet.centre, "B") == {"2026-03-02": "7.30", "2026-03-04": "7.30"}
    assert revenue_by_day(fleet.centre, "NEW") == {"2026-03-04": "7.30"}
    assert revenue_by_day(b) == {"2026-03-02": "14.60"}


@pytest.mark.parametrize("how", ["onto the card", "in cash"])
def test_one_desk_of_a_fleet_pays_a_refund_and_its_pile_hears(fleet, owed, allowed_desk, how):
    (pile, card), one, other = owed, allowed_desk("D1"), allowed_desk("D2")
    adjust(one, number(card), "refund") if how == "in cash" else one.run(card, "refund")
    with pytest.raises(Failure, match="no refund due"):
        adjust(other, number(card), "refund")
    fleet.sync(pile)
    assert figures(pile) == {"taken_from_cards": "30.00", "other_ledgers": "-30.00"}
    shown = figures(fleet.centre)
    assert (shown["refunds_paid"], shown.keys() & {"refunds_due", "other_ledgers"}) == (
        "30.00",
        set(),
    )


@pytest.mark.parametrize("moment", ["to_pay", "confirm"])
def test_of_two_desks_at_once_one_pays(fleet, owed, allowed_desk, monkeypatch, moment):
    (_, card), desks = owed, [allowed_desk("D1"), allowed_desk("D2")]
    step, declined = getattr(OpenItems, moment), []

    def attempt():
        try:
            adjust(desks.pop(), number(card), "refund")
        except Failure as error:
            declined.append(error)

    def overtaken(*arguments):
        monkeypatch.setattr(OpenItems, moment, step)
        result = step(*arguments)
        attempt()
        return result

    monkeypatch.setattr(OpenItems, moment, overtaken)
    attempt()
    paid = {"taken_from_cards": "30.00", "refunds_paid": "30.00", "till": "-30.00"}
    assert (len(declined), figures(fleet.centre)) == (1, paid)


def test_a_desk_reads_the_fleets_books_with_its_own_settings(fleet, cli, owed, allowed_desk):
    (_, card), desk = owed, allowed_desk("DESK")
    desk.run(card, "top_up", "5")
    options = ("--config", fleet.config_of("DESK"), "--json")
    assert printed(cli("ledger", "outstanding", *options))["items"] == []
    (item,) = printed(cli("ledger", "outstanding", "--fleet", *options))["items"]
    assert (item["pile"], item["state"], item["amount"]) == ("A", "refund_due", "30.00")
    assert (
        printed(cli("card", "refund", number(card), "--by", "cash", *options))["amount"] == "30.00"
    )
    shown = printed(cli("ledger", "statement", number(card)[-16:], "--fleet", *options))
    assert (shown["owes"], {line["pile"] for line in shown["lines"]}) == ("0.00", {"A", "DESK"})
    assert printed(cli("ledger", "statement", number(card)[-4:], "--fleet", *options)) == shown


def test_a_desk_that_cannot_see_the_fleets_books_pays_nothing(fleet, owed):
    (_, card), ledger = owed, fleet.ledger("D1")
    with pytest.raises(Failure, match="allow-desk D1"):
        Counter(ledger, fleet=fleet.url("D1")).run(card, "refund")
    central.allow_desk(fleet.centre.database, "D1")
    with Relay(fleet.cluster.port, lambda: 0) as relay, pytest.raises(LedgerError):
        Counter(ledger, fleet=fleet.url("D1", relay.port)).run(card, "refund")
    assert (contents(card)[0], figures(ledger)) == ("200.00", {})
    central.retire_pile(fleet.centre.database, "D1")
    assert fleet.query("SELECT has_table_privilege('pile_D1', 'entries', 'SELECT')") == [(False,)]


def test_a_desk_on_a_fleets_pile_does_not_pay_from_that_ledger_alone(fleet, owed, allowed_desk):
    pile, card = owed
    allowed_desk("D1").run(card, "refund")
    with pytest.raises(Failure, match="syncs with a fleet"):
        Counter(pile).run(card, "refund")
    assert contents(card)[0] == "230.00"


def test_a_collection_at_a_desk_frees_the_cards_credit_at_its_pile(fleet, make_pile, allowed_desk):
    site, desk, card = make_pile("A"), allowed_desk("DESK"), make_card("m1-blank")
    (ledger,) = ledgers(site)
    with ledger.write() as transaction:
        put_rows(transaction.connection, [ListRow(number(card), "allowed")])
    leave_locked(site, card)
    sync_all(site)
    adjust(desk, number(card), "collect", "3")
    fleet.enrol("BAD")
    push(fleet, "BAD", [("adjustment", '{"id":"A1","shares":7}'), ("day_closed", "[")])
    for _ in range(2):
        sync_all(site)
        assert ledger.owed(number(card)) == Decimal(2)
        central.resend(fleet.centre.database)
    assert [books(each)["receivable"] for each in (ledger, fleet.centre)] == ["2.00", "2.00"]


def test_the_most_sessions_that_one_command_takes_reach_the_centre(fleet, owed, allowed_desk):
    (pile, card), desk = owed, allowed_desk("DESK")
    for _ in range(open_items.MAX_SHARES):
        owe(pile, card, "1")
    fleet.sync(pile)
    most = f"{29 + open_items.MAX_SHARES}.00"
    with pytest.raises(UsageError, match=f"give --amount {most}"):
        adjust(desk, number(card), "refund")
    adjust(desk, number(card), "refund", most, reason="退" * 200)
    assert figures(fleet.centre)["refunds_due"] == "1.00"
