"""A card that is left locked at pile A, with the real service on emulated readers."""

import socket
from dataclasses import replace
from decimal import Decimal

import pytest

from billing.fleet import central
from billing.movement import Action
from billing.session import State
from chargecard.issuing.desk import Desk, Request
from chargecard.issuing.journal import Journal
from chargecard.sim.builtin import TEST_KEYS, make_card
from tests.fleet.piles import leave_locked, ledgers, sync_all
from tests.fleet.support import PASSWORD, TARIFF, chain, printed, store
from tests.service.process import Service, wait_for
from tests.service.support import balance, number

pytestmark = pytest.mark.long


@pytest.fixture
def card():
    return make_card("purse")


@pytest.fixture
def piles(make_pile, card):
    """The card owes 5.00 at A, and B knows."""
    origin, other = make_pile("A"), make_pile("B")
    leave_locked(origin, card)
    origin.link.run_round()
    other.link.run_round()
    return origin, other


def assert_paid_once(fleet, cli, card, *ledgers):
    assert (balance(card), fleet.alarms(), fleet.centre.open_sessions()) == (195, [], [])
    for ledger in ledgers:
        assert ledger.open_sessions() == ledger.debts(number(card)) == []
        assert chain(ledger) == chain(fleet.centre, ledger.pile)
    report = cli("ledger", "totals", "--by", "pile", "--config", fleet.config, "--json")
    rows = printed(report)["totals"]
    sums = [sum(Decimal(row[name]) for row in rows) for name in ("energy_wh", "amount", "debited")]
    assert sums == [5000, 5, 5]
    verified = cli("ledger", "verify", "--config", fleet.config)
    assert verified.status == 0, verified


def test_the_card_settles_at_another_pile_and_both_ledgers_agree(fleet, cli, piles, card):
    origin, other = piles
    other.controller.plug(1, 0)
    other.tap(card)
    sync_all(other, origin)
    (session,), (collection,) = origin.sessions(), other.sessions()
    assert (session.amount, session.debited, session.flags) == (5, 0, ("settled_elsewhere",))
    assert (collection.amount, collection.debited, card.memory.locked) == (0, 5, False)
    assert (session.evidence["settled_in"], collection.evidence["collects"]) == (
        collection.id,
        session.id,
    )
    assert origin.of_type("session")[-1]["state"] == "settled"
    assert_paid_once(fleet, cli, card, *ledgers(*piles))


# Every command that the collecting pile sends: select, two lock proofs, debit, clear the flag.
STEPS = [("00A4", 1), ("E0CA00", 1), ("E0CA00", 2), ("E07E", 1), ("E0CA01", 1)]


@pytest.mark.parametrize("returns_to", ["origin", "collector"])
@pytest.mark.parametrize("tear", ["pull_before", "pull_after"])
@pytest.mark.parametrize(("apdu", "nth"), STEPS)
def test_a_tear_at_each_step(fleet, cli, piles, card, apdu, nth, tear, returns_to):
    origin, other = piles
    other.fault(tear, apdu, nth=nth)
    other.tap(card)
    assert other.faults.pending == []
    other.restart()
    other.run(1)
    sync_all(other, origin)
    site = origin if returns_to == "origin" else other
    if site.pile.store.open_session(number(card)) or card.memory.locked:
        site.tap(card)
    sync_all(origin, other)
    assert not card.memory.locked
    assert_paid_once(fleet, cli, card, *ledgers(*piles))


class PowerCut(BaseException):
    pass


@pytest.mark.parametrize("operations", range(1, 7))
def test_a_power_cut_after_each_step(fleet, cli, piles, card, operations):
    origin, other = piles
    other.operations.clear()

    def cut(_):
        if len(other.operations) == operations:
            raise PowerCut

    other.bay.after.append(cut)
    with pytest.raises(PowerCut):
        other.tap(card)
    other.bay.after.remove(cut)
    other.bay.remove()
    other.restart()
    other.run(1)
    if other.pile.store.open_session(number(card)) or card.memory.locked:
        other.tap(card)
    sync_all(other, origin)
    assert_paid_once(fleet, cli, card, *ledgers(*piles))


@pytest.mark.parametrize("tear", ["pull_before", "pull_after"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_torn_debit_and_a_tap_at_each_pile_with_no_network(fleet, cli, piles, card, tear, first):
    torn, next_one = piles[first], piles[1 - first]
    torn.fault(tear, "E07E")
    torn.tap(card)
    if next_one is piles[0] or card.memory.locked:
        next_one.tap(card)
    torn.tap(card)
    sync_all(*piles)
    assert_paid_once(fleet, cli, card, *ledgers(*piles))


def test_a_third_pile_that_rescues_the_tac_completes_a_torn_debit(fleet, make_pile, piles, card):
    origin, other = piles
    other.fault("pull_after", "E07E")
    other.tap(card)
    tac, third = card.memory.grey.proof[4:].hex().upper(), make_pile("C")
    third.start(card)
    sync_all(third, other, origin)
    assert [
        (each.state, each.debited, each.tac) for each in origin.sessions() + other.sessions()
    ] == [
        (State.SETTLED, 0, None),
        (State.SETTLED, 5, tac),
    ]
    assert (balance(card), fleet.alarms()) == (195, [])


def test_a_stale_debt_takes_nothing_and_is_dropped(fleet, piles, card):
    origin, other = piles
    origin.tap(card)
    assert len(other.pile.ledger.debts(number(card))) == 1
    assert other.charge(card, 1000)["debited"] == "1.00"
    assert (balance(card), other.runs_of("E07E")) == (194, 1)
    sync_all(origin, other)
    assert (other.pile.ledger.debts(number(card)), fleet.alarms()) == ([], [])


def test_a_gmac_that_the_card_refused_is_tried_at_no_other_pile(make_pile, card):
    origin, other, third = map(make_pile, "ABC")
    origin.fault("wrong_mac", "E044")
    origin.fault("wrong_mac", "E046")
    origin.bay.before.append(lambda _: origin.faults.fired.clear())  # so that both strike alike
    leave_locked(origin, card)
    sync_all(origin, other, third)
    other.tap(card)
    sync_all(other, third)
    third.tap(card)
    assert (other.refusals(), third.refusals()) == (["needs_unlock"], ["locked_elsewhere"])
    origin.tap(card)  # its SAM gives the GMAC again
    sync_all(origin, other)
    assert (balance(card), origin.states(), other.states()) == (195, ["settled"], ["settled"])


def test_two_ledgers_that_claim_one_payment_raise_an_alarm(fleet, piles, card):
    origin, other = piles
    other.tap(card)
    (session,) = origin.sessions()
    store(origin.pile.ledger, [replace(session, state=State.SETTLED, debited=session.amount)])
    sync_all(other, origin)
    assert fleet.alarms() == [("A", "paid_twice")]


def unlock_at_desk(ledger, site, card, amount=None):
    """With the reader of a pile that is not stepped meanwhile."""
    cards, journal = site.settings.cards, Journal(ledger, TARIFF, site.clock)
    desk = Desk(
        site.pile.hardware.reader, journal, TEST_KEYS, cards.purse, cards.mifare, b"\x77" * 6, str
    )
    site.bay.present(card)
    journal.shown(desk.serve(Request(Action.UNLOCK, amount)).movement)
    site.bay.remove()


@pytest.mark.parametrize("case", ["with its GMAC", "the SAM lost the lock", "stored value"])
def test_a_desk_learns_the_amount_and_the_pile_learns_of_the_unlock(fleet, cli, make_pile, case):
    origin, desk = make_pile("A"), fleet.ledger("desk")
    card = make_card("m1-value" if case == "stored value" else "purse")
    if case == "the SAM lost the lock":
        origin.fault("sam_loses_lock", "E044")
    leave_locked(origin, card)
    sync_all(origin)
    fleet.sync(desk)
    unlock_at_desk(desk, origin, card)
    fleet.sync(desk)
    assert fleet.sync(origin.pile.ledger).closed == 1  # as `ledger sync` beside the service
    (session,) = fleet.centre.sessions(state=State.SETTLED).sessions[-1:]
    assert (session.pile, session.debited, session.evidence["taken"]) == ("A", 0, "5.00")
    if case != "stored value":
        assert_paid_once(fleet, cli, card, desk, *ledgers(origin))
    assert origin.charge(card, 1000)["balance_after"] == "194.00"


def test_a_pile_that_was_offline_learns_of_an_unlock_for_a_given_amount(fleet, make_pile, card):
    origin, desk = make_pile("A"), fleet.ledger("desk")
    leave_locked(origin, card)
    unlock_at_desk(desk, origin, card, Decimal(4))
    fleet.sync(desk)
    sync_all(origin)
    (session,) = origin.sessions()
    assert (session.state, session.debited, session.evidence["taken"]) == ("settled", 0, "4.00")
    assert fleet.sync(desk).pulled["debts"] == 0


def test_the_fleets_tariff_and_blocked_cards_reach_a_running_pile(fleet, cli, make_pile, card):
    site = make_pile("A")
    from_file = site.pile.tariffs.current
    central.publish_tariff(fleet.centre.database, TARIFF)
    cli("lists", "add", number(card), "--list", "blocked", "--config", fleet.config)
    printed(cli("ledger", "sync", "--config", fleet.config_of("A"), "--json"))
    site.link.adopt_tariff()
    site.tap(card)
    assert site.refusals() == ["blocked"]
    assert site.charge(make_card("purse-b"), 2000)["amount"] == "3.65"
    site.restart()
    assert site.pile.tariffs.current == TARIFF

    site.pile.tariffs.replace(from_file)  # the last change wins
    sync_all(site)
    assert site.pile.tariffs.current == from_file
    central.publish_tariff(fleet.centre.database, TARIFF)
    sync_all(site)
    assert site.pile.tariffs.current == TARIFF


def test_a_pile_with_no_network_charges_and_warns(make_pile, card):
    with socket.socket() as closed:  # ours, and not listening
        closed.bind(("127.0.0.1", 0))
        site = make_pile("A", port=closed.getsockname()[1])
        site.link.run_round()
    assert "refused" in site.host.health().warnings["fleet"]
    assert site.charge(card)["state"] == "settled"


def test_the_service_syncs_by_itself_and_stops_cleanly(fleet, cli):
    config = fleet.enrol("A")
    config.write_text(config.read_text() + "interval_s = 0.1\n")
    with Service(config) as service:
        tariff = fleet.folder / "new.toml"
        tariff.write_text('timezone = "Asia/Shanghai"\nbands.flat.electricity = "2.00"\n')
        outcome = cli("ledger", "central", "publish-tariff", tariff, "--config", fleet.config)
        assert outcome.status == 0
        assert service.wait_for_event(type="tariff_changed")["digest"][:12] in outcome.out
        wait_for(lambda: chain(fleet.centre, "A"))
        service.process.terminate()
        assert service.process.wait(60) == 0
    assert PASSWORD not in service.log.read_text()
