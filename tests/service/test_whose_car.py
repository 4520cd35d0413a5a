"""Real drivers' habits, under every way to pay: a card pays only for its own driver's car."""

import re
from contextlib import ExitStack
from pathlib import Path

import pytest

from chargecard.sim.builtin import make_card
from chargecard.sim.registry import DRIVERS
from tests.service.support import disk_full, number
from tests.service.ways import card, charging, fill_up, make_pile, way

pytestmark = pytest.mark.sampled

__all__ = ["card", "make_pile", "way"]  # fixtures

CASES = sorted(Path(__file__).with_name("cases").glob("*.scenario"))


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("for_minutes", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_reported_cases_on_every_reader(cli, driver, for_minutes):
    waits = re.compile(r"^wait \d+[mh]\b", re.M)
    cases = [each for each in CASES if bool(waits.search(each.read_text())) == for_minutes]
    outcome = cli("rig", "run", "--driver", driver, *cases)
    assert (outcome.status, "0 failed" in outcome.out, len(CASES) >= 11) == (0, True, True), (
        outcome.out
    )


class TestClosingTap:
    @pytest.mark.parametrize("restart", [False, True])
    def test_after_hours_at_a_full_car_it_starts_no_strangers_car(self, make_pile, card, restart):
        site = make_pile(connectors=2)
        fill_up(site, card)
        site.skip(5 * 3600)
        if restart:
            site.restart()
        site.plug(n=2)
        site.tap(card)
        assert (site.states(), site.refusals(), charging(site)) == (["settled"], [], [])
        assert site.bay.beeps[-1][1] == 1

    def test_it_shows_the_bill_where_there_is_nothing_to_take(self, make_pile, card, way):
        site = make_pile()
        fill_up(site, card)
        site.tap(card)
        shown = [(each["amount"], each["refund_due"]) for each in site.of_type("receipt")]
        assert shown == {"prepay": [("5.00", "45.00")], "account": [("5.00", "0.00")]}.get(way, [])

    def test_the_next_tap_starts_the_same_car_again(self, make_pile, card):
        site = make_pile(connectors=2)
        fill_up(site, card, n=2)
        site.tap(card)
        site.tap(card)
        assert charging(site) == [2]

    def test_it_holds_for_a_minute_after_the_unplug(self, make_pile, card):
        site = make_pile(connectors=2)
        fill_up(site, card)
        site.unplug()
        site.plug(n=2)
        site.skip(55)
        site.tap(card)
        assert site.states() == ["settled"]

    @pytest.mark.parametrize("way", ["prepay", "account"])
    @pytest.mark.parametrize(("wait_s", "n"), [(61, 2), (1, 1)])
    def test_a_later_tap_or_a_new_car_there_starts_at_once(self, make_pile, card, wait_s, n):
        site = make_pile(connectors=2)
        fill_up(site, card)
        site.unplug()
        site.skip(wait_s)
        site.start(card, wh=5000, n=n)

    def test_a_card_lifted_before_the_controller_stopped_comes_back_to_finish(
        self, make_pile, card
    ):
        site = make_pile()
        site.start(card)
        site.tap(card)
        site.stop(1000, after_s=20)
        site.tap(card)
        assert site.states() == ["settled"]

    def test_a_card_that_lay_there_all_the_time_still_gets_its_receipt(self, make_pile, card):
        site = make_pile()
        site.plug()
        site.bay.present(card)
        site.run(3)
        site.stop(5000, after_s=600)
        site.run(3)
        site.lift()
        site.tap(card)
        assert (site.states(), len(site.of_type("receipt"))) == (["settled"], 1)

    def test_a_controller_that_plugs_the_full_car_again_changes_nothing(self, make_pile, card):
        site = make_pile()
        fill_up(site, card)
        site.skip(3600)
        site.plug(5002, request_id="boot2-1")
        site.tap(card)
        assert site.states() == ["settled"]

    def test_a_connector_chosen_to_stop_is_not_the_next_drivers(self, make_pile, card):
        site = make_pile(connectors=2)
        fill_up(site, card)
        site.post("connectors/1/select")
        site.tap(card)
        site.start(make_card("purse-b"), n=2)


class TestExtraTap:
    @pytest.mark.parametrize("restart", [False, True])
    @pytest.mark.parametrize("select", [False, True])
    def test_it_is_not_locked_for_the_next_car(self, make_pile, card, restart, select):
        site = make_pile()
        fill_up(site, card)
        site.unplug()
        site.tap(card)
        if restart:
            site.restart(down_s=5)
        if select:
            site.post("connectors/1/select")
        site.tap(card)
        assert (site.plug(5000)["continue"], site.states()) == (False, ["settled"])
        assert site.of_type("receipt")[-1]["amount"] == "5.00"

    def test_after_a_minute_a_card_may_come_before_its_car(self, make_pile, card):
        site = make_pile()
        fill_up(site, card)
        site.unplug()
        site.tap(card)
        site.skip(30)
        site.tap(card)
        site.skip(30)
        site.tap(card)
        assert site.plug(5000)["continue"] is True

    @pytest.mark.parametrize("unplugged", [False, True])
    def test_it_does_not_start_the_car_that_queued_beside_it(self, make_pile, card, unplugged):
        site = make_pile(connectors=2)
        fill_up(site, card)
        site.plug(n=2)
        site.tap(card)
        if unplugged:
            site.unplug()
        site.tap(card)
        assert (site.states(), site.refusals()) == (["settled"], ["choose_connector"])
        site.post("connectors/2/select")
        site.tap(card)
        assert charging(site) == [2]

    @pytest.mark.parametrize("way", ["grey_lock", "stored_value"])
    def test_yesterdays_debt_does_not_delay_todays_car(self, make_pile, card):
        site = make_pile(connectors=2)
        fill_up(site, card)
        site.unplug()
        site.skip(86_400)
        site.plug(n=2)
        site.tap(card)
        site.tap(card)
        assert charging(site) == [2]


class TestColleague:
    @pytest.fixture
    def cards(self):
        return [make_card("m1-blank"), make_card("purse")]

    def depot(self, make_site, cards, **pile):
        site = make_site(pile=pile)
        for each in cards:
            site.put_on_list("allowed", number(each), group_name="buses")
        return site

    @pytest.mark.parametrize("unplugged", [False, True])
    def test_a_tap_for_a_full_car_starts_nothing(self, make_site, cards, unplugged):
        site = self.depot(make_site, cards)
        fill_up(site, cards[0])
        if unplugged:
            site.unplug()
        site.tap(cards[1])
        site.tap(cards[0])
        assert (site.states(), len(site.of_type("receipt"))) == (["settled"], 2)

    def test_nor_does_one_for_a_car_that_is_stopping(self, make_site, cards):
        site = self.depot(make_site, cards, connectors=2)
        site.start(cards[0])
        site.tap(cards[0])
        site.tap(cards[1])
        assert (site.states(), site.refusals()) == (["stopping"], [])

    @pytest.mark.parametrize("full", [False, True])
    def test_a_strict_pile_asks_when_another_car_waits(self, make_site, cards, full):
        site = self.depot(make_site, cards, connectors=2, pairing="strict")
        fill_up(site, cards[0]) if full else site.start(cards[0])
        site.plug(n=2)
        site.tap(cards[1])
        assert (len(site.states()), site.refusals()) == (1, ["choose_connector"])


def test_the_next_drivers_card_may_follow_at_once(make_site):
    site = make_site(pile={"connectors": 2})
    site.plug(n=1)
    site.plug(n=2)
    site.bay.present(make_card("purse"))
    site.run_until(lambda: site.states())
    site.bay.remove()
    site.run(0.4)
    site.tap(make_card("purse-b"), hold_s=2)
    assert charging(site) == [1, 2]


class TestStrictPairing:
    @pytest.fixture
    def site(self, make_pile):
        return make_pile(connectors=2, pairing="strict")

    def test_a_card_before_its_car_needs_a_selection(self, site, card):
        site.tap(card)
        assert (site.refusals(), site.states()) == (["choose_connector"], [])
        site.post("connectors/2/select")
        site.tap(card)
        assert (site.plug(n=1)["continue"], site.plug(n=2)["continue"]) == (False, True)

    def test_a_car_whose_wait_has_run_out_still_counts(self, site, card):
        site.plug(n=1)
        site.skip(400)
        site.plug(n=2)
        site.tap(card)
        assert site.refusals() == ["choose_connector"]

    @pytest.mark.parametrize("together", [False, True])
    def test_a_drivers_second_card_does_not_go_to_a_waiting_stranger(self, site, card, together):
        site.plug(n=1)
        site.post("connectors/2/select")
        site.tap(make_card("purse-expired"), hold_s=5, beside=[card] * together)
        if not together:
            site.tap(card)
        assert (charging(site), site.plug(n=2)["continue"]) == ([], together)

    def test_a_refused_drivers_selection_is_not_the_next_drivers(self, site, card):
        site.plug(n=1)
        site.plug(n=2)
        site.post("connectors/1/select")
        site.tap(make_card("purse-empty"))
        site.tap(card)
        assert site.refusals() == ["low_balance", "choose_connector"]

    @pytest.mark.parametrize(
        ("way", "kind", "apdu"),
        [
            ("grey_lock", "reply_lost", "E042"),
            ("grey_lock", "command_lost", "E07C"),
            ("prepay", "reply_lost", "8072"),
            ("prepay", "command_lost", "8054"),
        ],
    )
    def test_a_second_try_is_for_the_selected_car(self, site, card, kind, apdu):
        site.plug(n=1)
        site.plug(n=2)
        site.post("connectors/2/select")
        site.fault(kind, apdu)
        site.tap(card, hold_s=8)
        assert (charging(site), site.bay.beeps[-1][1]) == ([2], 1)


class TestExtraTapUnderStrictPairing:
    @pytest.fixture
    def site(self, make_pile, card):
        site = make_pile(connectors=2, pairing="strict")
        fill_up(site, card)
        return site

    def test_a_car_that_comes_to_the_other_connector(self, site, card):
        site.tap(card)
        site.unplug()
        site.plug(n=2)
        site.tap(card)
        assert (site.states(), site.refusals()) == (["settled"], ["choose_connector"])

    def test_a_strangers_selection(self, site, card):
        site.plug(n=2)
        site.post("connectors/2/select")
        site.tap(card)
        site.tap(card)
        assert (site.states(), site.refusals()) == (["settled"], ["choose_connector"])


def test_a_card_whose_car_is_still_here_waits_for_no_other(make_pile, card):
    site = make_pile(connectors=2)
    fill_up(site, card)
    site.skip(3600)
    site.tap(card)
    site.skip(65)
    site.tap(card)
    assert (site.states(), site.refusals()) == (["settled"], ["not_plugged"])


def test_health_warns_of_guessed_pairing(make_site):
    def warnings(**pile):
        return list(make_site(pile=pile).get("health")["warnings"])

    assert warnings(connectors=2) == ["pairing"]
    assert warnings(connectors=2, pairing="strict") == warnings() == []


def test_an_unplug_is_stored_with_the_end_of_its_session(make_pile, card):
    site, batches = make_pile(), []
    site.start(card)
    site.host.listeners.append(batches.append)
    site.unplug(meter_wh=100)
    (batch,) = batches
    assert (batch[0]["state"], batch[-1]["type"]) == ("unsettled", "unplugged")


def test_a_plug_during_the_tap_gets_the_card(make_site):
    site = make_site(pile={"connectors": 2})
    site.bay.after.append(lambda op: op.data[:2] == b"\xe0\x7a" and site.controller.plug(2, 0))
    site.tap(make_card("purse"))
    assert (charging(site), site.plug(n=1)["continue"]) == ([2], False)


def test_a_second_lock_is_not_made_for_the_car_that_came_next(site):
    def swap_cars(operation):
        if operation.data[:2] == b"\xe0\x7e":
            site.controller.unplug(1)
            site.controller.plug(1, 10)

    card = make_card("purse")
    site.bay.after.append(swap_cars)
    site.fault("reply_lost", "E042")
    site.plug()
    site.tap(card, hold_s=6)
    assert (site.states(), site.refusals(), card.locked) == (["settled"], ["not_plugged"], False)


def test_a_question_that_cannot_be_stored_is_not_answered_later(make_site):
    site = make_site(cards={"account": {"ask_controller": True, "offline": "accept"}})
    site.plug()
    with ExitStack() as stack:
        ask = site.pile.questions.ask
        site.pile.questions.ask = lambda *what: stack.enter_context(disk_full()) or ask(*what)
        site.tap(make_card("m1-blank"))
    site.run(12)
    assert (site.states(), site.refusals()) == ([], ["ledger_fault"])


@pytest.mark.parametrize("tap_first", [False, True])
def test_a_late_authorisation_is_not_for_the_car_that_came_next(make_site, tap_first):
    site = make_site(cards={"account": {"ask_controller": True}})
    steps = [site.plug, lambda: site.tap(make_card("m1-blank"))]
    for step in reversed(steps) if tap_first else steps:
        step()
    site.unplug()
    site.plug(10)
    site.post(
        "authorization", request=site.of_type("authorization_required")[0]["request"], accept=True
    )
    site.run(1)
    assert (site.states(), site.refusals()) == ([], ["not_plugged"])


@pytest.mark.parametrize("accept", [True, False, None])
def test_a_late_authorisation_does_not_stop_a_session_that_began_meanwhile(make_site, accept):
    site, card = make_site(cards={"account": {"ask_controller": True}}), make_card("m1-blank")
    site.plug()
    site.tap(card)
    site.put_on_list("allowed", number(card))
    site.tap(card)
    if accept is not None:
        [question] = site.of_type("authorization_required")
        site.post("authorization", request=question["request"], accept=accept)
    site.run(11)
    assert (site.states(), site.refusals()) == (["charging"], [])
