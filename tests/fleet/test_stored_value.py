"""Field case 38: a Mifare card that is left locked at pile A, and comes to pile B."""

from dataclasses import replace
from decimal import Decimal

import pytest

from billing.ledger.chain import to_json
from chargecard.errors import Failure
from chargecard.sim.builtin import make_card
from chargecard.sim.faults import Fault, FaultKind
from tests.fleet.piles import leave_locked, ledgers, sync_all
from tests.fleet.support import printed
from tests.issuing.support import contents, copy_of
from tests.service.support import number

pytestmark = pytest.mark.long


@pytest.fixture
def card():
    return make_card("m1-value")


@pytest.fixture
def piles(make_pile, card):
    origin, other = make_pile("A"), make_pile("B")
    leave_locked(origin, card)
    sync_all(origin, other)
    return origin, other


def assert_paid_once(fleet, cli, card, piles):
    sync_all(*piles)
    assert (contents(card), fleet.alarms()) == (("195.00", False), [])
    assert [each.open_sessions() + each.debts(number(card)) for each in ledgers(*piles)] == [[], []]
    debits = [each.debited for each in fleet.centre.sessions().sessions if each.debited]
    books = printed(fleet.run(cli, "books", "--json"))
    assert (debits, books["taken_from_cards"], books["receivable"]) == ([5], "5.00", "0.00")
    assert printed(fleet.run(cli, "verify", "--json"))["warnings"] == []


def test_field_case_38_it_settles_at_the_other_pile_and_starts_nothing(fleet, cli, piles, card):
    origin, other = piles
    other.controller.plug(1, 0)
    other.tap(card)
    assert (other.states(), other.last()["collects"]) == (["settled"], origin.last()["id"])
    assert_paid_once(fleet, cli, card, piles)


@pytest.mark.parametrize("block", [1, 2])  # the last block of a record completes it
@pytest.mark.parametrize("tear", ["pull_before", "pull_after"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_torn_debit_is_finished_at_the_other_pile(fleet, cli, piles, card, first, tear, block):
    torn, next_one = piles[first], piles[1 - first]
    torn.faults.inject(Fault(FaultKind(tear), operation="write", nth=block))
    torn.tap(card)
    assert (torn.faults.pending, torn.states()) == ([], ["settling"])
    if next_one is piles[0] or contents(card)[1]:
        next_one.tap(card)
    if torn is piles[0]:  # only its own lock's record tells the origin of its own debit
        torn.tap(card)
    assert_paid_once(fleet, cli, card, piles)


@pytest.mark.parametrize("first", [0, 1])
def test_a_presumed_debit_is_no_second_payment(fleet, cli, piles, card, make_desk, first):
    origin, other = piles
    origin.faults.inject(Fault(FaultKind.PULL_BEFORE, operation="write"))
    origin.tap(card)
    other.tap(card)
    desk = make_desk()
    desk.run(card, "top_up", "10")
    origin.tap(card)
    assert origin.last()["flags"] == ["debit_presumed"]
    fleet.sync(desk.ledger)
    sync_all(piles[first], piles[1 - first])
    books = printed(fleet.run(cli, "books", "--json"))
    assert (books["taken_from_cards"], books["disputed"], fleet.alarms()) == ("5.00", "0.00", [])


def test_a_desks_torn_unlock_does_not_claim_the_other_piles_debit(
    fleet, cli, piles, card, make_desk
):
    desk = make_desk()
    fleet.sync(desk.ledger)
    desk.faults.inject(Fault(FaultKind.PULL_BEFORE, operation="write"))
    with pytest.raises(Failure, match="may have been changed"):
        desk.run(card, "unlock")
    piles[1].tap(card)
    with pytest.raises(Failure, match="is not locked"):
        desk.run(card, "unlock")
    fleet.sync(desk.ledger)
    assert_paid_once(fleet, cli, card, piles)


def test_an_old_image_of_the_locked_card_is_refused(piles, card):
    other = piles[1]
    image = copy_of(card)
    other.tap(card)
    other.skip(120)
    other.controller.plug(1, 0)
    other.tap(image)
    assert (other.refusals(), len(other.sessions())) == (["rolled_back"], 1)


@pytest.mark.parametrize("change", [{"balance_before": Decimal(900)}, {"unit": Decimal(1)}])
def test_a_debt_that_disagrees_with_the_card_takes_nothing(fleet, piles, card, change):
    other = piles[1]
    (debt,) = other.pile.ledger.debts(number(card))
    with other.pile.ledger.database.write() as connection:
        body = to_json(replace(debt, **change).to_dict())
        connection.exec_driver_sql("UPDATE debts SET body = ?", (body,))
    fleet.query(f"UPDATE feed_items SET body = '{body}' WHERE feed = 'debts'")
    other.controller.plug(1, 0)
    other.tap(card)
    assert (other.refusals(), contents(card)) == (["locked_elsewhere"], ("200.00", True))
