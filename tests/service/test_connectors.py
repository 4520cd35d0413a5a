from concurrent.futures import ThreadPoolExecutor

import pytest

from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from tests.service.support import balance, number


@pytest.fixture
def other():
    return make_card("purse-b")


@pytest.fixture
def twin(make_site):
    return make_site(pile={"connectors": 2})


def cards_by_connector(site):
    return {each["connector"]: each["card"] for each in site.get("sessions")["sessions"]}


def test_two_cars_charge_at_once(twin, card, other):
    twin.start(card, wh=100, n=2)
    twin.start(other, wh=200, n=1)
    assert (twin.meter(3100, n=2)["amount"], twin.meter(7200, n=1)["amount"]) == ("3.00", "7.00")
    twin.tap(card)
    assert [each["continue"] for each in twin.get("connectors")["connectors"]] == [True, False]
    twin.stop(3100, n=2)
    twin.stop(8200, n=1, after_s=30)
    twin.tap(other)
    twin.tap(card)
    assert (twin.states(), balance(card), balance(other)) == (["settled"] * 2, 197, 192)


def test_one_sam_refuses_a_second_lock(make_site, card, other):
    site = make_site(bench=Bench(sams={1: make_sam()}), pile={"connectors": 2})
    assert site.get("health")["code"] == "ok"
    site.start(card)
    site.plug(n=2)
    site.tap(other)
    assert (site.refusals(), other.memory.locked) == (["sam_busy"], False)
    site.stop(1000, after_s=60)
    site.start(other, n=2)


def test_the_controller_may_choose_the_connector(twin, card, other):
    twin.plug(n=1)
    twin.plug(n=2)
    twin.post("connectors/2/select")
    twin.tap(card)
    twin.tap(other)
    assert cards_by_connector(twin) == {2: number(card), 1: number(other)}


def test_tap_then_plug_follows_the_car_and_leaves_a_sam_for_the_next(twin, card, other):
    twin.tap(card)
    assert twin.meter(0, after_s=0)["continue"] is False
    twin.tap(other)
    assert twin.refusals() == ["not_plugged"]
    assert twin.plug(500, n=2)["continue"] is True
    twin.start(other, n=1)
    assert cards_by_connector(twin) == {2: number(card), 1: number(other)}
    assert twin.stop(1500, n=2, after_s=60)["amount"] == "1.00"
    twin.tap(card)
    assert balance(card) == 199


def test_a_finished_car_is_not_charged_on_a_strangers_card(twin, card, other):
    twin.start(card)
    twin.stop(1000, after_s=60)
    twin.tap(other)
    assert twin.get("connectors/1")["status"] == "Finishing"
    assert (twin.last()["connector"], twin.last()["state"]) == (2, "locking")


def test_tap_first_can_be_turned_off(make_site, card):
    site = make_site(pile={"plug_timeout_s": 0})
    site.tap(card)
    assert (site.refusals(), card.memory.locked) == (["not_plugged"], False)


def test_a_plug_waits_only_so_long_for_a_card(site, card):
    site.plug()
    site.skip(301)
    site.tap(card)
    assert site.refusals() == ["not_plugged"]
    site.start(card)


def test_field_case_6_unplugging_without_a_tap_ends_the_authorisation(site, card):
    site.start(card)
    site.meter(2000)
    site.unplug()
    assert site.plug(2000)["continue"] is False
    assert site.meter(3000)["continue"] is False
    site.tap(card)
    assert (site.states(), site.last()["reason"]) == (["settled"], "EVDisconnected")
    assert balance(card) == 198


def test_field_case_6_a_plug_after_the_timeout_needs_a_new_tap(site, card):
    site.tap(card)
    site.run(61)
    assert site.plug()["continue"] is False
    site.tap(card)
    assert (site.states(), balance(card), card.memory.locked) == (["settled"], 200, False)


def test_field_case_14_a_repeated_stop_is_one_debit_and_a_changed_one_a_conflict(site, card):
    site.start(card)
    first = site.stop(5000, after_s=600)
    assert site.stop(5000) == first
    site.tap(card)
    site.restart()
    assert site.stop(5000) == first
    for _ in range(2):
        assert site.stop(6000, status=409)["code"] == "stop_conflict"
    assert [each["meter_wh"] for each in site.of_type("stop_conflict")] == [6000]
    assert (site.last()["amount"], balance(card), site.runs_of("E07E")) == ("5.00", 195, 1)


def test_field_case_15_racing_requests_make_one_session(twin, card):
    twin.tap(card)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: twin.controller.plug(n, 0), [1, 2] * 8))
        assert twin.states() == ["charging"]
        connector = twin.last()["connector"]
        twin.skip(600)
        stops = pool.map(lambda _: twin.controller.stop(connector, 50000, "Local").id, range(16))
        assert len(set(stops)) == 1
    twin.tap(card)
    assert (twin.states(), balance(card)) == (["settled"], 195)


def test_field_case_15_an_unplug_during_the_lock_gives_no_energy(site, card):
    site.plug()
    site.bay.after.append(lambda each: each.data[:2] == b"\xe0\x7c" and site.controller.unplug(1))
    site.tap(card)
    assert "charging" not in [each["state"] for each in site.of_type("session")]
    assert (site.states(), balance(card), card.memory.locked) == (["settled"], 200, False)


def test_delayed_requests_do_not_reach_the_next_session(site, card, other):
    site.start(card, request_id="plug-1")
    first = site.stop(5000, after_s=600)
    site.plug(0)
    site.tap(other)
    assert site.meter(6000)["amount"] == "1.00"
    assert site.stop(5000) == first
    assert site.meter(4000, status=409, session=first["session"])["code"] == "session_ended"
    site.unplug(request_id="unplug-1")
    assert site.plug(0, request_id="plug-1")["plugged"] is False
    site.tap(card)
    site.start(card, wh=6000)
    assert site.unplug(request_id="unplug-1")["continue"] is True
