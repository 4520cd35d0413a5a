"""Cards that are held up together are one tap, which does one thing."""

import itertools

import pytest

from chargecard.sim.builtin import make_card
from tests.service.support import number
from tests.service.test_other_ways_to_pay import record_of
from tests.service.ways import card, charging, fill_up, make_pile, way

pytestmark = pytest.mark.sampled

__all__ = ["card", "make_pile", "way"]  # fixtures


class TestWallet:
    @pytest.mark.parametrize("order", [1, -1])
    def test_field_case_25_two_cards_start_one_session_and_end_it(self, make_pile, card, order):
        site, wallet = make_pile(connectors=2), [card, make_card("purse-b")]
        site.plug(n=1)
        site.plug(n=2)
        site.bay.present(*wallet)
        site.run(20)
        site.lift()
        assert (site.states(), site.refusals()) == (["charging"], [])
        site.bay.present(*wallet[::order])
        site.run(3)
        site.stop(1000, after_s=10)
        site.run(5)
        assert (site.states(), site.refusals(), charging(site)) == (["settled"], [], [])

    def test_the_idle_card_does_not_take_the_place_of_a_receipt(self, make_pile, card):
        site, idle = make_pile(connectors=2), make_card("purse-b")
        fill_up(site, card)
        site.tap(idle, hold_s=4, beside=[card])
        assert (site.states(), idle.locked) == (["settled"], False)

    @pytest.mark.parametrize("outage", [False, True])
    def test_a_card_that_has_just_left_does_not_pass_for_the_second(self, make_pile, card, outage):
        site, idle = make_pile(connectors=2), make_card("purse-b")
        site.start(card)
        site.plug(n=2)
        site.bay.present(make_card("purse-expired"))
        site.run(1)
        site.bay.remove()
        site.skip(30) if outage else site.step()
        site.tap(idle, hold_s=4, beside=[card])
        assert (site.states(), idle.locked) == (["stopping"], False)

    def test_after_a_restart_the_unread_card_does_not_hide_the_one_that_acted(
        self, make_pile, card
    ):
        site, idle = make_pile(), make_card("purse-b")
        site.plug()
        site.bay.present(card)
        site.run_until(lambda: charging(site))
        site.bay.present(idle, card)
        site.restart()
        site.run(5)
        assert site.states() == ["charging"]

    def test_a_refused_card_leaves_the_turn_to_the_other(self, make_pile, card):
        site = make_pile()
        site.plug()
        site.tap(make_card("purse-expired"), hold_s=5, beside=[card])
        assert site.states() == ["charging"]

    @pytest.mark.parametrize("pairing", ["first", "strict"])
    def test_it_leaves_its_connector_too(self, make_pile, card, pairing):
        """The first card is refused only after its session has used up the selection."""
        site = make_pile(connectors=2, pairing=pairing)
        site.plug(n=2)
        site.post("connectors/1/select")
        site.fault("wrong_mac", "8070")
        first = make_card("purse-prepay", uid="0A00B009", serial="86000000000000000099")
        site.tap(first, hold_s=8, beside=[card])
        assert (site.refusals(), charging(site)) == (["forged_card"], [])
        assert site.plug()["continue"] is True

    @pytest.mark.parametrize("order", [1, -1])
    def test_the_idle_card_does_not_start_the_car_beside_the_drivers(self, make_pile, card, order):
        site = make_pile(connectors=2, pairing="strict")
        first, second = [card, make_card("purse-b")][::order]
        fill_up(site, card)
        site.tap(card)
        site.skip(70)
        site.plug(n=2)
        site.tap(first, hold_s=4, beside=[second])
        assert (charging(site), sorted(site.refusals())) == ([], ["choose_connector", "one_card"])

    def test_a_refused_card_that_is_left_there_chooses_for_no_one(self, make_pile, card):
        site = make_pile(connectors=2)
        site.plug()
        site.bay.present(make_card("purse-empty"))
        site.run(5)
        site.unplug()
        site.plug(n=2)
        site.bay.add(card)
        site.run(5)
        assert (site.refusals(), charging(site)) == (["low_balance"], [2])

    def test_a_second_card_beside_a_resting_one_is_asked_to_come_alone(self, make_pile, card):
        site = make_pile(connectors=2)
        site.plug()
        site.bay.present(card)
        site.run(5)
        site.plug(n=2)
        site.bay.add(make_card("purse-b"))
        site.run(5)
        site.restart()
        site.run(5)
        assert (site.states(), site.refusals()) == (["charging"], ["one_card"])

    def test_a_card_that_takes_anothers_place_is_served(self, make_pile, card):
        site = make_pile(connectors=2)
        site.plug()
        site.bay.present(card)
        site.run(5)
        site.plug(n=2)
        site.bay.present(make_card("purse-b"))
        site.run(2)
        assert charging(site) == [1, 2]


def test_field_case_25_two_cards_of_one_group_keep_charging(make_site):
    site, wallet = make_site(pile={"connectors": 2}), [make_card("purse"), make_card("purse-b")]
    for each in wallet:
        site.put_on_list("allowed", number(each), group_name="buses")
    site.plug()
    site.bay.present(*wallet)
    site.run(20)
    assert site.states() == ["charging"]


@pytest.mark.parametrize("order", [1, -1])
def test_field_case_25_a_type_b_purse_beside_a_phone_keeps_charging(site, order):
    purse, phone = make_card("purse", type_b=True), make_card("purse-foreign", uid="085C19E2")
    serials = itertools.count()

    def redraw(operation):
        if operation.name == "activate":
            phone.uid = b"\x08" + next(serials).to_bytes(3)

    site.bay.before.append(redraw)
    site.plug()
    site.bay.present(*[purse, phone][::order])
    site.run(20)
    assert (purse.locked, site.states()) == (True, ["charging"])
    assert len(site.refusals()) <= 1


def test_a_stranger_beside_a_card_that_times_out_keeps_the_chosen_connector(make_site):
    pile, cards = {"connectors": 2, "pairing": "strict"}, {"account": {"ask_controller": True}}
    site = make_site(pile=pile, cards=cards)
    site.plug(n=1)
    site.plug(n=2)
    site.post("connectors/1/select")
    site.bay.present(make_card("m1-blank"))
    site.run(2)
    site.post("connectors/2/select")
    site.bay.add(make_card("purse"))
    site.run(15)
    assert charging(site) == [2]


def test_a_colleague_stops_the_charge_though_an_empty_purse_is_in_the_wallet(make_site):
    site, own, colleague = make_site(pile={"connectors": 2}), *map(make_card, ("purse", "m1-value"))
    for name in (number(own), record_of(colleague).number):
        site.put_on_list("allowed", name, group_name="buses")
    site.start(own)
    site.tap(make_card("purse-empty"), hold_s=5, beside=[colleague])
    assert site.states() == ["stopping"]
