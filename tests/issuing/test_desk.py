from decimal import Decimal

import pytest
from sqlalchemy import insert

from billing.ledger.chain import to_json
from billing.ledger.schema import debts
from billing.lists import ListRow
from billing.lists_store import put_rows
from chargecard.cards.keys import KEY_NAMES, Keys
from chargecard.errors import Failure, UsageError
from chargecard.readers.registry import DRIVERS
from chargecard.sim.builtin import TEST_KEYS, make_card
from chargecard.sim.faults import Fault
from tests.issuing.support import Counter, contents, copy_of

pytestmark = pytest.mark.sampled

OTHER_KEYS = Keys({name: bytes(range(16)) for name in KEY_NAMES})
both_kinds = pytest.mark.parametrize("kind", ["purse", "m1-value"])


def tear(desk, card, action, amount=None, *, reached=True):
    """Pull the card away at the command that moves the money."""
    kind = "pull_after" if reached else "pull_before"
    if hasattr(card, "memory"):
        desk.faults.inject(Fault(kind, b"\xe0\x7e" if action == "unlock" else b"\x80\x52"))
    else:
        desk.faults.inject(Fault(kind, operation="write", nth=2))
    with pytest.raises(Failure, match="run the same command again"):
        desk.run(card, action, amount)


def leave_unsettled(site, card, wh=5000):
    site.start(card)
    site.stop(wh, after_s=600)
    site.run(1)
    site.unplug()
    return site.sessions()[0]


@pytest.mark.parametrize("driver", DRIVERS)
def test_every_driver_issues_tops_up_and_unlocks(ledger, driver):
    desk, blank, purse = Counter(ledger, driver), make_card("m1-blank"), make_card("purse-locked")
    desk.run(blank, "issue", "10")
    desk.run(blank, "top_up", "2.50")
    desk.run(purse, "unlock", "7")
    desk.run(purse, "top_up", "0.01")
    assert (contents(blank), contents(purse)) == (("12.50", False), ("193.01", False))
    assert desk.audit().tacs_checked == 1


@pytest.mark.parametrize(
    "profile",
    [
        {"cipher": "sm4"},
        {"account": "deposit", "mutual_authentication": True},
        {"balance_mask": "7FFFFFFF", "diversification": ["serial", "issuer"]},
    ],
)
def test_the_profile_is_followed(ledger, profile):
    desk = Counter(ledger, **profile)
    card = make_card("purse-locked", profile=profile, guards_debit=True)
    desk.run(card, "unlock", "1")
    tear(desk, card, "top_up", "5")
    assert desk.run(card, "top_up", "5").earlier
    assert contents(card) == ("204.00", False)
    assert desk.audit().tacs_checked == 1


def test_an_issued_card_pays_at_a_pile(site, desk):
    card = make_card("m1-blank")
    desk.run(card, "issue", "20")
    assert site.charge(card)["balance_after"] == "15.00"


def test_a_card_is_issued_once_and_a_blank_copy_of_it_never(desk):
    card = make_card("m1-blank")
    desk.run(card, "issue", "20")
    for balance in ("20", "30"):
        with pytest.raises(Failure, match="already issued"):
            desk.run(card, "issue", balance)
    with pytest.raises(Failure, match="a copy"):
        desk.run(make_card("m1-blank"), "issue", "20")
    assert len(desk.movements()) == 2


@both_kinds
def test_two_finished_top_ups_both_count(desk, kind):
    card = make_card(kind)
    assert [desk.run(card, "top_up", "50").earlier for _ in range(2)] == [False, False]
    assert contents(card) == ("300.00", False)


@both_kinds
def test_another_request_after_a_tear_only_records_the_first(desk, kind):
    card = make_card(kind)
    tear(desk, card, "top_up", "50")
    assert "waits for card" in desk.audit().warnings.first[0].message
    with pytest.raises(Failure, match=r"top-up of 50\.00.*is now recorded"):
        desk.run(card, "top_up", "20")
    assert contents(card) == ("250.00", False)
    desk.run(card, "top_up", "20")
    assert [each["amount"] for each in desk.movements("done")] == ["50.00", "20.00"]


@pytest.mark.parametrize("kind", ["purse", "purse-prepay", "m1-value"])
@pytest.mark.parametrize("reached", [True, False])
def test_a_torn_top_up_is_resolved_after_the_card_has_charged(make_site, desk, kind, reached):
    site, card = make_site(cards={"prepay_amount": "5"}), make_card(kind)
    tear(desk, card, "top_up", "50", reached=reached)
    site.start(card)
    site.stop(5000, after_s=600)
    if kind != "purse-prepay":
        site.tap(card)
    receipt = desk.run(card, "top_up", "50")
    in_doubt = reached and kind == "m1-value"  # the charge has overwritten its mark
    assert (receipt.earlier, "presumed" in receipt.movement.flags) == (reached, in_doubt)
    assert contents(card) == ("245.00", False)
    assert len(desk.movements("done")) == 1


@both_kinds
@pytest.mark.parametrize(("amount", "balance"), [("7", "257.00"), ("50", "300.00")])
def test_another_desks_top_up_is_not_taken_for_the_torn_one(
    desk, other_desk, kind, amount, balance
):
    card = make_card(kind)
    tear(desk, card, "top_up", "50", reached=False)
    other_desk.run(card, "top_up", amount)
    assert not desk.run(card, "top_up", "50").earlier
    assert contents(card) == (balance, False)


def test_an_equal_top_up_whose_mark_is_gone_is_not_booked_as_sure(site, desk, other_desk):
    card = make_card("m1-value")
    tear(desk, card, "top_up", "50", reached=False)
    other_desk.run(card, "top_up", "50")
    site.charge(card)
    assert desk.run(card, "top_up", "50").movement.flags == ("presumed",)


@pytest.mark.parametrize(("action", "balance"), [("top_up", "300.00"), ("reversal", "200.00")])
def test_a_torn_movement_with_no_mark_is_found_on_the_card(desk, monkeypatch, action, balance):
    card, amount = make_card("m1-value"), ["50"] * (action == "top_up")
    desk.run(card, "top_up", "50")
    with monkeypatch.context() as older:
        older.setattr("chargecard.issuing.stored_value._MARKED", {})
        older.setattr("chargecard.issuing.stored_value._as_written", lambda _, record: record)
        tear(desk, card, action, *amount, reached=True)
    assert desk.run(card, action, *amount).earlier
    assert contents(card) == (balance, False)


def test_another_desks_equal_reversal_is_not_taken_for_the_torn_one(desk, other_desk):
    card = make_card("m1-value")
    for each in (desk, other_desk):
        each.run(card, "top_up", "50")
    tear(desk, card, "reversal", reached=False)
    other_desk.run(card, "reversal")
    assert not desk.run(card, "reversal").earlier
    assert contents(card) == ("200.00", False)


@both_kinds
def test_a_card_that_has_moved_on_too_far_is_not_loaded_again(desk, other_desk, kind):
    card = make_card(kind)
    tear(desk, card, "top_up", "50")
    for _ in range(10):
        other_desk.run(card, "top_up", "1")
    assert desk.run(card, "top_up", "50").movement.flags == ("presumed",)
    assert contents(card) == ("260.00", False)


def test_a_card_swapped_in_midway_gets_nothing(desk):
    card, other = make_card("purse"), make_card("purse-b")
    desk.faults.inject(Fault("swap", b"\x80\x52", card=other))
    with pytest.raises(Failure, match="taken its place"):
        desk.run(card, "top_up", "50")
    desk.run(card, "top_up", "50")
    assert (contents(card)[0], contents(other)[0]) == ("250.00", "200.00")


def test_a_rolled_back_card_is_refused_by_desk_and_pile(site, pile_desk):
    card = make_card("m1-value")
    old = copy_of(card)
    pile_desk.run(card, "top_up", "1")
    with pytest.raises(Failure, match="rolled back"):
        pile_desk.run(old, "top_up", "1")
    site.plug()
    site.tap(old)
    assert site.refusals() == ["rolled_back"]


@pytest.mark.parametrize(
    ("kind", "action", "amount", "options", "words"),
    [
        ("purse-locked", "top_up", "1", {}, "is locked"),
        ("purse-expired", "top_up", "1", {}, "expired on 2019-12-31"),
        ("purse-forged", "top_up", "1", {}, "MAC1 is wrong"),
        ("purse-foreign", "top_up", "1", {}, "no such file or application"),
        ("purse", "top_up", "0.001", {}, "steps of 0.01"),
        ("purse", "top_up", "42949672", {}, "cannot hold"),
        ("purse", "top_up", "1", {"keys": Keys({"load": TEST_KEYS["load"]})}, "no tac key"),
        ("purse", "issue", "1", {}, "is a purse"),
        ("purse", "unlock", "1", {}, "not locked"),
        ("purse-locked", "unlock", None, {}, "990000000099 .* --amount"),
        ("purse-locked", "unlock", "200.01", {}, "cannot pay"),
        ("purse-locked", "unlock", "1", {"keys": OTHER_KEYS}, "MAC1 is wrong"),
        ("m1-value", "top_up", "1", {"keys": OTHER_KEYS}, "check the key file"),
        ("m1-value", "top_up", "167772", {}, "167772.15 at most"),
        ("m1-value", "unlock", "1", {}, "not locked"),
        ("m1-blank", "top_up", "1", {}, "issue the card"),
    ],
)
def test_a_refusal_changes_nothing(desk, kind, action, amount, options, words):
    card = make_card(kind)
    before = card.dump()
    with pytest.raises((Failure, UsageError), match=words):
        desk.run(card, action, amount, **options)
    assert (card.dump(), desk.movements()) == (before, [])


@pytest.mark.parametrize(
    ("kind", "serial"), [("purse", "86001234000000000042"), ("m1-value", "1234000000000042")]
)
@pytest.mark.parametrize("name", ["uid", "serial", "printed"])
def test_a_card_that_is_blocked_by_any_number_is_not_topped_up(desk, kind, serial, name):
    card = make_card(kind, uid="0A00B001", serial=serial)
    listed = {"uid": "0A00B001", "serial": serial, "printed": serial[-16:]}[name]
    with desk.ledger.write() as transaction:
        put_rows(transaction.connection, [ListRow(listed, "blocked")])
    with pytest.raises(Failure, match="blocked"):
        desk.run(card, "top_up", "1")


def test_a_wrong_pin_costs_one_try_even_if_the_answer_is_lost(desk):
    card = make_card("purse")
    with pytest.raises(Failure, match="tries left: 2"):
        desk.run(card, "top_up", "1", pin="0000")
    desk.faults.inject(Fault("reply_lost", b"\x00\x20"))
    with pytest.raises(Failure, match="PIN was lost"):
        desk.run(card, "top_up", "1", pin="0000")
    assert card.memory.pin_tries == 1


@both_kinds
@pytest.mark.parametrize("torn", [None, True, False])
def test_an_unlock_takes_the_sessions_amount_and_closes_it(site, pile_desk, kind, torn):
    card = make_card(kind)
    leave_unsettled(site, card)
    with pytest.raises(UsageError, match=r"owes 5\.00"):
        pile_desk.run(card, "unlock", "4")
    if torn is not None:
        tear(pile_desk, card, "unlock", reached=torn)
        assert site.states() == ["unsettled"]
    pile_desk.run(card, "unlock")
    closed = site.last()
    assert (closed["state"], closed["debited"]) == ("settled", "5.00")
    assert "unlocked_online" in closed["flags"]
    assert site.charge(card)["balance_after"] == "190.00"
    assert pile_desk.audit().warnings.first == []


def test_a_lock_that_the_sam_lost_is_cleared(site, pile_desk):
    card = make_card("purse")
    site.fault("sam_loses_lock", "E044")
    assert leave_unsettled(site, card).state == "needs_unlock"
    assert pile_desk.run(card, "unlock").movement.amount == 5
    assert (site.states(), contents(card)) == (["settled"], ("195.00", False))
    pile_desk.audit()


def test_a_debit_that_was_torn_before_it_ran_is_finished(site, pile_desk):
    card = make_card("purse")
    leave_unsettled(site, card)
    site.fault("pull_before", "E07E")
    site.tap(card)
    assert site.states() == ["settling"]
    pile_desk.run(card, "unlock")
    assert (site.states(), contents(card)) == (["settled"], ("195.00", False))
    pile_desk.audit()


def test_a_torn_lock_is_released_for_nothing(site, pile_desk):
    card = make_card("purse")
    site.plug()
    site.fault("pull_after", "E07C")
    site.tap(card)
    assert (site.states(), contents(card)) == (["locking"], ("200.00", True))
    pile_desk.run(card, "unlock")
    assert (site.states(), contents(card)) == (["settled"], ("200.00", False))
    site.skip(60)
    site.run(1)
    site.unplug()
    assert site.charge(card)["balance_after"] == "195.00"
    pile_desk.audit()


@both_kinds
def test_a_card_that_is_charging_is_not_unlocked(site, pile_desk, kind):
    card = make_card(kind)
    site.start(card)
    with pytest.raises(Failure, match="is charging; stop it first"):
        pile_desk.run(card, "unlock", "0")
    assert contents(card) == ("200.00", True)


@both_kinds
@pytest.mark.parametrize("reached", [True, False])
def test_a_torn_unlock_and_the_pile_take_the_money_once(site, pile_desk, kind, reached):
    card = make_card(kind)
    leave_unsettled(site, card)
    tear(pile_desk, card, "unlock", reached=reached)
    site.tap(card)
    if reached:
        assert pile_desk.run(card, "unlock").earlier
    else:
        with pytest.raises(Failure, match="not locked"):
            pile_desk.run(card, "unlock")
    taken = [Decimal(each["amount"]) for each in pile_desk.movements("done")]
    assert sum(taken) + site.sessions()[0].debited == 5
    assert contents(card) == ("195.00", False)
    pile_desk.audit()


@both_kinds
def test_another_piles_debt_is_collected(site, desk, kind):
    card = make_card(kind)
    debt = leave_unsettled(site, card)
    with desk.ledger.write() as transaction:
        row = {"card": debt.card, "session": debt.id, "body": to_json(debt.to_dict())}
        transaction.connection.execute(insert(debts), row)
    receipt = desk.run(card, "unlock")
    view = desk.ledger.session(receipt.movement.session).view()
    assert (view["state"], view["collects"], view["debited"]) == ("settled", debt.id, "5.00")
    assert contents(card) == ("195.00", False)
    desk.audit()
