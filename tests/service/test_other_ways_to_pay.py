import pytest

from chargecard.cards.mifare import SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_KEYS, DirectBlocks, make_card, restore
from tests.service.support import balance, number


class TestPrepay:
    @pytest.fixture
    def site(self, make_site):
        return make_site(cards={"prepay_amount": "20.00"})

    @pytest.fixture
    def card(self):
        return make_card("purse-prepay")

    def test_the_unused_part_is_a_refund_due(self, site, card):
        site.start(card)
        assert site.meter(1000)["limit_wh"] == 20000
        site.stop(7500, after_s=600)
        session = site.last()
        assert (session["scheme"], session["state"]) == ("prepay", "settled")
        assert (session["debited"], session["amount"], session["refund_due"]) == (
            "20.00",
            "7.50",
            "12.50",
        )
        assert (balance(card), session["tac"]) == (180, card.memory.last_proof[-4:].hex().upper())

    def test_a_purse_with_a_grey_lock_still_uses_it(self, site):
        assert site.charge(make_card("purse"))["scheme"] == "grey_lock"

    def test_too_little_for_the_prepayment(self, site):
        site.plug()
        site.tap(make_card("purse-prepay", balance=1999))
        assert (site.refusals(), site.states()) == (["low_balance"], [])

    def test_a_torn_purchase_goes_on_when_the_card_returns(self, site, card):
        site.fault("pull_after", "8054")
        site.plug()
        site.tap(card)
        site.tap(card)
        assert (site.states(), balance(card)) == (["charging"], 180)

    def test_a_torn_purchase_that_returns_late_is_all_owed_back(self, site, card):
        site.fault("pull_after", "8054")
        site.plug()
        site.tap(card)
        site.run(40)
        site.tap(card)
        assert (site.states(), site.last()["refund_due"]) == (["settled"], "20.00")
        assert balance(card) == 180

    def test_a_purchase_that_never_ran_is_void(self, site, card):
        site.fault("pull_before", "8054")
        site.plug()
        site.tap(card)
        site.tap(card)
        assert (site.states(), balance(card)) == (["charging", "void"], 180)


def record_of(card):
    profile = MifareProfile()
    card.reset()
    return ValueCard(DirectBlocks(card), card.uid, SoftwareKeys(TEST_KEYS, profile), profile).read()


class TestStoredValue:
    @pytest.fixture
    def card(self):
        return make_card("m1-value")

    def test_one_record_locks_and_the_next_debits(self, site, card):
        site.start(card)
        assert record_of(card).locked
        site.stop(5000, after_s=600)
        site.tap(card)
        assert (site.last()["scheme"], site.last()["balance_after"]) == ("stored_value", "195.00")
        assert (record_of(card).balance, record_of(card).locked) == (19500, False)

    @pytest.mark.sampled
    @pytest.mark.parametrize("nth", [1, 2, 3, 4])
    @pytest.mark.parametrize("kind", ["torn_write", "pull_after", "reply_lost"])
    def test_a_tear_at_any_write_debits_once(self, site, card, kind, nth):
        site.fault(kind, operation="write", nth=nth)
        site.plug()
        while "charging" not in site.states():
            site.tap(card, hold_s=4)
        site.stop(5000, after_s=600)
        while site.last()["state"] != "settled":
            site.tap(card, hold_s=4)
        assert (record_of(card).balance, record_of(card).locked) == (19500, False)
        assert sum(site.faults.fired.values()) == 1

    def test_a_rolled_back_card_is_refused_even_after_a_restart(self, site, card):
        copy = restore(card.dump())
        site.charge(card)
        site.restart()
        site.plug()
        site.tap(copy)
        assert site.refusals() == ["rolled_back"]

    def test_a_copy_that_is_found_out_in_mid_charge_pays_and_is_then_refused(self, site, card):
        site.start(card)
        with site.pile.ledger.write() as transaction:
            transaction.raise_counter(number(card), 10)
        site.stop(5000, after_s=600)
        site.tap(card)
        assert (site.last()["debited"], record_of(card).balance) == ("5.00", 19_500)
        site.tap(card)
        assert (site.states(), site.refusals()) == (["settled"], ["rolled_back"])

    def test_it_stays_stored_value_when_it_is_also_allowed(self, site, card):
        site.put_on_list("allowed", number(card))
        site.fault("pull_before", operation="authenticate")
        site.plug()
        site.tap(card)
        assert site.charge(card)["scheme"] == "stored_value"
        assert site.states() == ["settled"]


class TestAccount:
    @pytest.fixture
    def card(self):
        return make_card("m1-blank")

    def test_a_listed_card_needs_no_sam_and_is_never_written(self, make_site, card):
        site = make_site(bench=Bench(), cards={"accept": ["account"]})
        site.put_on_list("allowed", number(card))
        site.start(card)
        assert site.meter(1000)["limit_wh"] is None
        site.tap(card)
        site.stop(5000, after_s=60)
        session = site.last()
        assert (session["state"], session["amount"], session["debited"]) == (
            "settled",
            "5.00",
            "0.00",
        )
        assert {each.name for each in site.operations} == {"activate"}
        assert site.get("health")["code"] == "ok"

    def ask(self, make_site, card, **account):
        site = make_site(cards={"account": {"ask_controller": True, **account}})
        site.plug()
        site.tap(card)
        (question,) = site.of_type("authorization_required")
        assert question["card"] == number(card)
        return site, question["request"]

    def test_the_controller_accepts_with_a_limit_after_the_card_has_left(self, make_site, card):
        site, request = self.ask(make_site, card)
        for _ in range(2):
            site.post("authorization", request=request, accept=True, limit="8.00")
            site.run(1)
        assert (site.states(), site.meter(100)["limit_wh"]) == (["charging"], 8000)

    def test_the_controller_declines(self, make_site, card):
        site, request = self.ask(make_site, card)
        site.post("authorization", request=request, accept=False)
        site.run(1)
        assert (site.refusals(), site.states()) == (["declined"], [])

    def test_silence_refuses_by_default(self, make_site, card):
        site, _ = self.ask(make_site, card)
        site.run(10)
        assert site.refusals() == ["no_answer"]

    def test_the_offline_rule_may_accept_up_to_its_limit(self, make_site, card):
        site, _ = self.ask(make_site, card, offline="accept", offline_limit="3.00")
        site.run(10)
        assert site.meter(100)["limit_wh"] == 3000

    def test_a_resting_card_that_was_accepted_does_not_stop_its_session(self, make_site, card):
        site = make_site(cards={"account": {"ask_controller": True, "offline": "accept"}})
        site.plug()
        site.tap(card, hold_s=20)
        assert (site.states(), len(site.of_type("authorization_required"))) == (["charging"], 1)
