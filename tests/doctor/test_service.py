from dataclasses import replace
from datetime import UTC

import pytest
from pydantic import TypeAdapter

from billing.times import DAY_MS
from chargecard.diagnose.card_story import Witness
from chargecard.diagnose.examination import Examination
from chargecard.sim.builtin import make_card
from tests.doctor.support import bench_of, codes, failures, values, worded
from tests.service.support import Site, balance, number


def diagnose(site):
    """Through the API. The reader's thread takes a step for each job, as it would by itself."""
    pile = site.pile

    def submit(job):
        future = type(pile).submit(pile, job)
        site.step()
        return future

    pile.submit = submit
    return worded(TypeAdapter(Examination).validate_python(site.post("diagnosis")))


@pytest.mark.sampled
@pytest.mark.parametrize("driver", ["dcp", "zlg600a", "zsn603", "sam8", "pcsc"])
def test_an_idle_service_makes_every_check(tmp_path, driver):
    with Site(tmp_path, bench=bench_of(driver)) as site:
        site.run(1)
        report = diagnose(site)
        assert failures(report) == []
        assert {"service_runs", "line_ok", "sam_ok", "card_none"} <= set(codes(report))
        assert site.charge(make_card("purse"))["state"] == "settled"


@pytest.mark.sampled
@pytest.mark.parametrize("driver", ["dcp", "zlg600a", "sam8"])
@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_field_case_9_a_session_and_its_resting_card_are_not_disturbed(tmp_path, driver, kind):
    with Site(tmp_path, bench=bench_of(driver)) as site:
        site.plug()
        site.bay.present(card := make_card(kind))
        site.run(2)
        events, beeps = len(site.events), len(site.bay.beeps)
        site.operations.clear()

        report = diagnose(site)
        site.run(2)

        assert (report.card.number, report.card.lock.terminal) == (number(card), "110000000001")
        assert (len(site.events), len(site.bay.beeps)) == (events, beeps)
        assert not [op for op in site.operations if (op.name, op.slot) == ("power_on", 1)]
        site.lift()
        site.stop(5000, after_s=50)
        site.tap(card, 2)
        assert (site.last()["state"], site.last()["amount"]) == ("settled", "5.00")


@pytest.mark.long
def test_field_case_9_a_half_made_lock_is_left_alone(tmp_path):
    with Site(tmp_path) as site:
        site.plug()
        site.fault("pull_after", "E07C")
        site.tap(card := make_card("purse"))
        site.operations.clear()
        assert codes(diagnose(site))[-1] == "service_busy"
        assert not [op for op in site.operations if op.slot == 1]
        site.tap(card)
        assert (site.states(), balance(card)) == (["charging"], 200)


def test_no_beep_while_a_car_charges(tmp_path):
    with Site(tmp_path) as site:
        site.start(make_card("purse"))
        beeps = len(site.bay.beeps)
        assert {"signals_skipped", "sam_holds_lock"} <= set(codes(diagnose(site)))
        assert len(site.bay.beeps) == beeps


def test_a_service_with_the_wrong_driver_finds_the_right_one(tmp_path):
    with Site(tmp_path, bench=bench_of("sam8"), settings={"reader": {"driver": "dcp"}}) as site:
        report = diagnose(site)
        assert failures(report) == ["driver_mismatch"]
        assert values(report, "driver_mismatch") == {"configured": "dcp", "driver": "sam8"}


def test_a_service_without_a_sam(tmp_path):
    with Site(tmp_path, bench=bench_of(slots=())) as site:
        site.run(1)
        assert failures(diagnose(site)) == ["sam_missing"]


def test_a_service_whose_ledger_did_not_open(tmp_path):
    (tmp_path / "ledger.db").write_text("no ledger")
    with Site(tmp_path) as site:
        (finding,) = site.post("diagnosis")["findings"]
        assert (finding["code"], finding["values"]["part"]) == ("service_fault", "ledger")


def test_the_diagnosis_needs_the_token(tmp_path):
    with Site(tmp_path) as site:
        answer = site.http.post("/v1/diagnosis", json={}, headers={"Authorization": "Bearer no"})
        assert answer.status_code == 401


def test_field_case_32_a_block_outlasts_a_clock_that_the_service_doubts(tmp_path):
    with Site(tmp_path) as site:
        card, now_ms = make_card("purse"), site.clock.wall_ms()
        site.put_on_list("blocked", number(card), expires_ms=now_ms + DAY_MS)
        site.run(1)
        site.clock.set_wall(now_ms + 3650 * DAY_MS)
        site.bay.present(card)
        site.run(2)
        seen = diagnose(site)
        witness = Witness(site.settings.cards, site.pile.ledger, site.clock.wall_ms(), UTC)
        assert "card_on_blocked" not in [each.code for each in witness.about_card(seen.card)]
        told = replace(witness, clock_doubted=seen.clock_doubted).about_card(seen.card)
        assert site.refusals() == ["blocked"] and "card_on_blocked" in [each.code for each in told]
