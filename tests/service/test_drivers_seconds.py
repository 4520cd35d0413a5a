"""Slow chips: what the driver is shown, how long the card is needed, and the SAM's probe."""

import pytest

from benchmarks.seconds import TIMES, tap
from chargecard.readers.registry import DRIVERS
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.judge import Judge
from tests.service.support import balance
from tests.service.test_other_ways_to_pay import record_of


def slow_site(make_site, driver="dcp", settings=None, **times):
    site = make_site(bench=Bench(driver, options=times, sams={1: make_sam()}), **(settings or {}))
    site.run(0.5)
    return site


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["purse", "m1-value"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_field_case_48_the_driver_is_told_to_hold_the_card_from_the_start(make_site, driver, kind):
    site, card = slow_site(make_site, driver, card_ms=300, sam_ms=400), make_card(kind)
    judge, shown = Judge(site.bench, site.clock), []

    def watch(operation):
        if operation.target == "card" and operation.name != "activate":
            beeped = bool(site.bay.beeps)
            shown.append(
                (site.bay.green and site.bay.red, beeped, bool(site.of_type("card_presented")))
            )

    site.bay.before.append(watch)
    site.plug()
    site.bay.beeps.clear()
    site.tap(card, hold_s=5)
    lights, beeped, announced = zip(*shown, strict=True)
    assert (site.states(), any(beeped), all(announced[1:])) == (["charging"], False, True)
    assert all(lights) == (driver in ("dcp", "pcsc"))  # the others lack two lights
    assert len(site.bay.beeps) == (driver not in ("zlg600a", "sam8"))
    assert set(judge.counts()) <= {"card_left_locked"}


def test_a_refused_card_that_rests_is_not_told_to_hold_again(site):
    site.plug()
    site.bay.present(make_card("purse-expired"))
    site.run(0.5)
    for _ in range(20):
        assert not site.bay.green
        site.run(0.25)


def test_a_mifare_card_is_needed_for_six_sam_commands_and_then_for_two(make_site):
    site, card = slow_site(make_site, **TIMES), make_card("m1-value")
    waits = []
    for _ in range(2):
        site.plug()
        site.run(0.1)
        waits.append(tap(site, card, 0.05))
        site.stop(0, after_s=10)
        site.run(0.1)
        waits.append(tap(site, card, 0.05))
        site.unplug()
        site.skip(120)
    first, paid, again, _ = waits
    assert (first.beep_s < 1.7, paid.beep_s < 1.3, again.state_s < 1.3) == (True, True, True)
    assert site.states() == ["settled", "settled"]


def lift_at_beep(site):
    site.bay.on_signal.append(lambda _: site.bay.remove())


def test_a_mifare_card_that_is_taken_at_the_beep_charges(site):
    card = make_card("m1-value")
    lift_at_beep(site)
    assert (site.charge(card)["state"], record_of(card).balance) == ("settled", 19500)
    assert [times for _, times in site.bay.beeps] == [1, 1]


@pytest.mark.parametrize(("fault", "nth"), [("wrong_mac", 2), ("restart_before", 3)])
def test_no_energy_flows_on_a_lock_whose_mac_was_not_made_twice(site, fault, nth):
    card = make_card("m1-value")
    lift_at_beep(site)
    site.fault(fault, "80FA05", nth=nth)
    site.plug()
    site.tap(card, hold_s=3)
    assert (site.states(), site.bay.beeps[-1][1]) == (["locking"], 3)
    assert len(site.of_type("present_again")) == 1
    site.tap(card)
    assert (site.states()[0], record_of(card).locked) == ("charging", True)


def test_a_debit_with_a_damaged_mac_is_written_again(site):
    card = make_card("m1-value")
    site.start(card)
    site.stop(5000, after_s=600)
    site.fault("wrong_mac", "80FA05")
    site.tap(card)
    assert (site.states(), record_of(card).balance) == (["settled"], 19500)


def test_a_damaged_sector_key_is_not_remembered(site):
    card = make_card("m1-value")
    usual = site.bay.sams[1].process

    def damaged_once(apdu):
        if not apdu.startswith(b"\x80\xfa\x00"):
            return usual(apdu)
        site.bay.sams[1].process = usual
        return bytes(16) + b"\x90\x00"

    site.bay.sams[1].process = damaged_once
    assert site.charge(card)["state"] == "settled"


def test_a_known_card_pays_and_starts_on_a_sam_that_has_lost_its_place(site):
    card = make_card("m1-value")
    site.start(card)
    site.stop(5000, after_s=600)
    site.bay.sams[1].reset()  # it keeps its power, so the probe notices nothing
    site.tap(card)
    assert (site.states(), record_of(card).balance) == (["settled"], 19500)
    site.unplug()
    site.skip(120)
    site.bay.sams[1].reset()
    site.start(card)
    assert (site.states(), site.refusals()) == (["charging", "settled"], [])


def test_the_probe_is_never_refused(site, card):
    site.start(card)
    site.operations.clear()
    site.run(10)
    answers = [each.answer[-2:] for each in site.operations if each.target == "sam"]
    assert (set(answers), len(answers) >= 4) == ({b"\x90\x00"}, True)


@pytest.mark.parametrize("restarts", ["nothing", "service", "reader"])
def test_a_sam_that_forgets_its_lock_at_a_probe_can_be_spared(make_site, card, restarts):
    site = make_site(cards={"purse": {"probe_locked_sam": False}})
    site.start(card)
    site.operations.clear()
    {"service": site.restart, "reader": site.bench.restart}.get(restarts, lambda: None)()
    site.run(10)
    assert [each for each in site.operations if each.target == "sam" and each.data] == []
    site.stop(5000, after_s=600)
    site.tap(card, hold_s=3)
    assert (site.states(), balance(card)) == (["settled"], 195)
