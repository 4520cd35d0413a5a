"""A card whose proof was lost is proved again: by a new lock, or by a purchase of 0."""

from decimal import Decimal

import pytest

from chargecard.sim.builtin import make_card
from tests.service.support import balance
from tests.service.ways import charging

pytestmark = pytest.mark.sampled


class TestLockAgain:
    """The SAM's verdict is lost, and the card leaves before it can be locked again."""

    @pytest.fixture
    def site(self, make_site, card):
        site = make_site(pile={"connectors": 2})
        site.plug()
        site.fault("reply_lost", "E042")
        site.bay.present(card)
        site.run_until(lambda: site.runs_of("E042"))
        site.lift()
        site.run(3)
        assert (site.states(), site.last()["flags"]) == (["unsettled"], ["unconfirmed"])
        return site

    @pytest.mark.parametrize("restarts", [False, True])
    def test_its_next_tap_charges_the_car_that_still_waits(self, site, card, restarts):
        if restarts:
            site.restart()
        site.tap(card, hold_s=3)
        assert [each.flags for each in site.sessions()] == [(), ("proved_again",)]
        assert (charging(site), balance(card)) == ([1], 200)

    @pytest.mark.parametrize("since", ["another car", "no unplug", "another choice", "a long wait"])
    def test_otherwise_that_tap_only_releases_the_card(self, site, card, since):
        if since == "another car":
            site.unplug()
            site.plug(10)
        elif since == "no unplug":
            site.skip(3 * 3600)
            site.plug(10, request_id="next-car")
        elif since == "another choice":
            site.post("connectors/2/select")
        else:
            site.skip(3600)
        site.tap(card, hold_s=3)
        assert (site.states(), card.locked, balance(card)) == (["settled"], False, 200)


class TestPurchaseOfNothing:
    @pytest.fixture
    def site(self, make_site):
        site = make_site(cards={"prepay_amount": "50.00"})
        site.plug()
        site.fault("reply_lost", "8072")
        return site

    @pytest.mark.parametrize("second", [None, "reply_lost", "command_lost"])
    def test_it_takes_one_prepayment_and_keeps_its_tac(self, site, second):
        card = make_card("purse-prepay")
        if second:
            site.fault(second, "8054", nth=2)
        site.tap(card, hold_s=10)
        site.stop(5000, after_s=600)
        first = next(each.answer for each in site.operations if each.data[:2] == b"\x80\x54")
        session = site.last()
        assert (balance(card), session["refund_due"]) == (Decimal(150), "45.00")
        assert (session["tac"], session["flags"]) == (first[:4].hex().upper(), ["proved_again"])

    @pytest.mark.parametrize(("kind", "refund"), [("purse", "50.00"), ("purse-forged", "0.00")])
    def test_a_card_that_returns_late_is_proved_before_its_refund(self, site, kind, refund):
        card = make_card(kind, grey_lock=False)
        site.faults.clear()
        site.fault("pull_after", "8054")
        site.tap(card)
        site.run(40)
        site.tap(card)
        assert (site.states(), site.last()["refund_due"]) == (["settled"], refund)
        assert ("unconfirmed" in site.last()["flags"], site.runs_of("8054")) == (False, 2)

    def test_a_forged_card_fails_it_too(self, site):
        site.tap(make_card("purse-forged", grey_lock=False), hold_s=10)
        assert "charging" not in [each["state"] for each in site.of_type("session")]
        assert site.last()["flags"] == ["mac2_wrong", "proved_again"]
