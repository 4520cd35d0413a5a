from decimal import Decimal

import pytest

from chargecard.cards.profile import PurseProfile
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_PIN, make_card, make_sam, restore
from tests.service.support import balance, number


def test_tap_charge_tap_stop_takes_the_amount_once(site, card):
    site.start(card, wh=1000)
    assert card.memory.locked
    answer = site.meter(4200.5)
    assert (answer["continue"], answer["amount"], answer["limit_wh"]) == (True, "3.20", 201000)

    site.bay.present(card)
    site.run(1)
    assert site.meter(4300, after_s=1)["continue"] is False
    assert site.stop(4350, after_s=1)["amount"] == "3.35"
    site.run(5)

    session = site.last()
    assert (session["state"], session["energy_wh"], session["card"]) == (
        "settled",
        3350,
        number(card),
    )
    assert (session["balance_before"], session["balance_after"]) == ("200.00", "196.65")
    assert session["tac"] == card.memory.grey.proof[4:].hex().upper()
    assert (balance(card), card.memory.locked, card.memory.grey.status) == (
        Decimal("196.65"),
        False,
        0,
    )
    moves = [each["state"] for each in site.of_type("session")]
    assert moves == ["locking", "charging", "stopping", "unsettled", "settling", "settled"]


def test_a_lock_takes_seven_exchanges(site, card):
    site.plug()
    site.operations.clear()
    site.bay.present(card)
    site.run_until(lambda: site.states() == ["charging"])
    sent = [each.data[:2].hex() or each.name for each in site.operations]
    assert sent == ["activate", "00a4", "e0ca", "e07a", "e040", "e07c", "e042"]


def test_the_gmac_frees_the_sam_and_the_debt_waits_for_the_card(site, card):
    site.start(card)
    site.stop(5000, after_s=600)
    site.unplug()
    other = make_card("purse-b")
    assert site.charge(other, 1000)["state"] == "settled"

    site.plug(9000)
    site.tap(card, hold_s=5)
    assert site.states() == ["settled", "settled"]  # and it started nothing
    assert (balance(card), balance(other)) == (195, 199)


@pytest.mark.parametrize(
    "profile",
    [
        {"lock_type": "92", "debit_type": "94", "unlock_type": "96", "application": "3F01"},
        {"unit": "0.0001", "balance_mask": "7FFFFFFF", "sam_counter_step": 0},
        {"cipher": "sm4", "diversification": ["serial", "issuer"]},
        {"mutual_authentication": True},
    ],
)
def test_other_issuers_profiles(make_site, profile):
    parsed = PurseProfile.model_validate(profile)
    bench = Bench(sams={1: make_sam(profile=parsed)}, t0=True)
    site = make_site(bench=bench, cards={"purse": profile})
    card = make_card("purse", profile=parsed)
    assert site.charge(card)["balance_after"] == "195.00"
    assert card.memory.balance * parsed.unit == 195


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("purse-foreign", "foreign_card"),
        ("m1-blank", "foreign_card"),
        ("purse-expired", "expired"),
        ("purse-empty", "low_balance"),
        ("purse-forged", "forged_card"),
        ("purse-other-keys", "forged_card"),
        ("purse-prepay", "no_grey_lock"),
        ("purse-locked", "locked_elsewhere"),
    ],
)
def test_a_bad_card_is_refused_by_name_and_the_next_works(site, card, kind, reason):
    site.plug()
    site.tap(make_card(kind), hold_s=3)
    assert site.refusals() == [reason]
    assert "charging" not in [each["state"] for each in site.of_type("session")]
    assert site.bay.beeps[-1][1] == 3
    assert site.charge(card)["state"] == "settled"


def test_a_card_locked_elsewhere_is_told_where_and_when(site):
    site.tap(make_card("purse-locked"))
    (refusal,) = site.of_type("card_refused")
    assert (refusal["terminal"], refusal["locked_at"]) == ("990000000099", "2024-05-01T08:30:00")


def test_a_lost_lock_reply_is_resolved_from_the_proof(site, card):
    site.fault("reply_lost", "E07C")
    site.plug()
    site.tap(card, hold_s=5)
    assert (site.states(), site.runs_of("E07C")) == (["charging"], 1)


@pytest.mark.sampled
@pytest.mark.parametrize("apdu", ["E044", "E07E", "E0CA01"])
@pytest.mark.parametrize("kind", ["reply_lost", "command_lost", "restart_after", "pull_after"])
def test_a_fault_while_settling_debits_once(site, card, kind, apdu):
    site.start(card)
    site.fault(kind, apdu)
    site.bay.present(card)
    site.run(1)
    site.stop(5000, after_s=50)
    site.run(10)
    site.lift()
    if site.states() != ["settled"]:
        site.tap(card, hold_s=5)
    assert (site.states(), balance(card), site.runs_of("E07E")) == (["settled"], 195, 1)
    assert site.runs_of("E044") == 1
    assert site.last()["tac"] == card.memory.grey.proof[4:].hex().upper()


def test_a_torn_lock_keeps_the_sam_and_asks_for_the_card_again(site, card):
    site.fault("pull_after", "E07C")
    site.plug()
    site.tap(card)
    assert (site.states(), len(site.of_type("present_again"))) == (["locking"], 1)
    site.tap(make_card("purse-b"))
    assert site.refusals() == ["connector_busy"]
    site.tap(card)
    assert site.states() == ["charging"]


def test_a_torn_lock_that_returns_late_is_released_for_nothing(site, card):
    site.fault("pull_after", "E07C")
    site.plug()
    site.tap(card)
    site.run(40)
    site.tap(card)
    assert (site.states(), balance(card), card.memory.locked) == (["settled"], 200, False)


@pytest.mark.parametrize(("kind", "end"), [("pull_after", "needs_unlock"), ("pull_before", "void")])
def test_a_torn_lock_gives_way_to_the_next_driver(site, card, kind, end):
    site.fault(kind, "E07C")
    site.plug()
    site.tap(card)
    site.run(40)
    site.start(make_card("purse-b"))
    site.tap(card)
    assert (site.states(), balance(card)) == (["charging", end], 200)


def test_after_a_lost_verdict_the_card_is_released_for_0_and_locked_again(site, card):
    site.fault("reply_lost", "E042")
    site.plug()
    site.tap(card, hold_s=6)
    new, old = site.sessions()
    assert (new.state, old.state, old.debited) == ("charging", "settled", 0)
    assert (new.flags, old.flags, site.runs_of("E07C")) == ((), ("proved_again",), 2)
    site.stop(5000, after_s=600)
    site.tap(card)
    assert (balance(card), card.locked) == (195, False)


def test_a_sam_that_lost_its_lock_leaves_the_amount_for_an_online_unlock(site, card):
    site.start(card)
    site.bay.sams[1].lose_lock()
    site.stop(5000, after_s=600)
    site.tap(card)
    assert (site.last()["state"], site.last()["amount"]) == ("needs_unlock", "5.00")
    assert site.of_type("card_refused")[0]["amount"] == "5.00"
    assert (balance(card), site.runs_of("E07E")) == (200, 0)


def test_a_gmac_damaged_twice_alike_is_fetched_again_and_never_sent_twice(site, card):
    site.fault("wrong_mac", "E044")
    site.fault("wrong_mac", "E046")
    site.bay.before.append(lambda _: site.faults.fired.clear())  # so that both strike alike
    assert site.charge(card)["flags"] == ["gmac_mended"]
    assert (balance(card), site.runs_of("E07E")) == (195, 2)


def test_a_copy_from_before_the_lock_does_not_cancel_the_debt(site, card):
    copy = restore(card.dump())
    site.start(card)
    site.stop(5000, after_s=600)
    site.tap(copy)
    assert (site.refusals(), site.states()) == (["rolled_back"], ["unsettled"])
    site.tap(card)
    assert balance(card) == 195


def test_field_case_12_a_frame_with_no_status_word(site, card):
    site.fault("no_status_word", target="card", times=5)
    site.plug()
    site.tap(make_card("purse-b"), hold_s=3)
    assert site.refusals() == ["card_error"]
    assert site.charge(card)["state"] == "settled"


class TestPin:
    @pytest.fixture
    def site(self, make_site):
        site = make_site(cards={"purse": {"needs_pin": True}})
        site.plug()
        return site

    def enter(self, site, pin):
        request = site.of_type("pin_required")[-1]["request"]
        for _ in range(2):
            site.post("pin", request=request, pin=pin)
            site.run(0.5)

    def test_a_wrong_pin_costs_one_try_however_often_it_is_posted(self, site):
        card = make_card("purse-pin")
        site.bay.present(card)
        site.run(1)
        self.enter(site, "000000")
        assert (site.of_type("pin_required")[-1]["tries_left"], card.memory.pin_tries) == (2, 2)
        self.enter(site, TEST_PIN)
        site.stop(5000, after_s=600)
        site.run(1)
        assert (site.states(), balance(card)) == (["settled"], 195)
        shown = str(site.events) + "".join(frame.hex() for frame in site.pile.frames)
        assert TEST_PIN not in shown and "12 34 56" not in shown

    def test_three_wrong_pins_block_it(self, site):
        site.bay.present(make_card("purse-pin"))
        site.run(1)
        for _ in range(3):
            self.enter(site, "000000")
        assert site.refusals() == ["pin_blocked"]

    def test_the_card_may_be_lifted_while_the_pin_is_typed(self, site):
        card = make_card("purse-pin")
        site.tap(card)
        self.enter(site, TEST_PIN)
        site.tap(card)
        assert site.states() == ["charging"]

    def test_no_pin_in_time(self, site):
        site.tap(make_card("purse-pin"), hold_s=70)
        assert (site.refusals(), len(site.of_type("pin_required"))) == (["pin_timeout"], 1)
        request = site.of_type("pin_required")[0]["request"]
        assert site.post("pin", 409, request=request, pin=TEST_PIN)["code"] == "no_such_request"

    def test_a_card_that_guards_its_debit_is_asked_again(self, site):
        card = make_card("purse-pin", guards_debit=True)
        site.bay.present(card)
        site.run(1)
        self.enter(site, TEST_PIN)
        site.lift()
        site.stop(5000, after_s=600)
        site.bay.present(card)
        site.run(1)
        self.enter(site, TEST_PIN)
        assert (site.states(), balance(card)) == (["settled"], 195)
