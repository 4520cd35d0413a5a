"""Which readings reach the flash, and what a crash can lose or change because of the rest."""

from decimal import Decimal

import pytest

from billing.times import parse_time
from tests.service.support import before_each_statement

pytestmark = pytest.mark.sampled

TWO_BANDS = """\
timezone = "Asia/Shanghai"
bands = { peak = { electricity = "2.00" }, valley = { electricity = "0.50" } }
periods = [{ from = "08:00", band = "peak" }, { from = "22:00", band = "valley" }]
"""
IDLE_FEE = """\
timezone = "Asia/Shanghai"
bands.flat.electricity = "1.00"
fees.idle = { per_minute = "0.06", grace_minutes = 1 }
"""
SELDOM = {"reading_interval_s": 15}


def commits(site, readings_wh, every_s=1):
    """Send the readings, and count the transactions."""
    statements = []
    with before_each_statement(lambda _, statement: statements.append(statement)):
        for wh in readings_wh:
            site.skip(every_s)
            site.controller.meter(1, wh * 10)
    return statements.count("BEGIN IMMEDIATE")


def stored_wh(site):
    return site.sessions()[0].energy_dwh / 10


def set_clock(site, time):
    zone = site.pile.tariffs.current.zone
    site.clock.step_wall(parse_time(f"2026-06-01 {time}", zone) - site.clock.wall_ms())


def test_by_default_each_changed_reading_is_stored_before_it_is_answered(site, card):
    site.start(card)
    assert commits(site, range(1, 21)) == 20
    site.restart()
    assert site.get("connectors/1")["energy_wh"] == 20


@pytest.mark.parametrize("ledger", [{}, SELDOM])
def test_a_standing_meter_is_stored_once_in_five_minutes(make_site, card, ledger):
    site = make_site(ledger=ledger)
    site.start(card)
    site.meter(1000)
    assert commits(site, [1000] * 9) == 0
    assert commits(site, [1000] * 290) == 1  # that it has begun to stand
    assert commits(site, [1000] * 602) == 2


def test_a_meter_that_stands_after_a_jump_writes_nothing_either(site, card):
    site.start(card)
    assert commits(site, [10, *[900_000] * 50]) == 3


def test_the_stored_reading_is_never_older_than_the_interval(make_site, card):
    site = make_site(ledger=SELDOM)
    site.start(card)
    site.meter(0)
    count = 0
    for wh in range(1, 151):
        count += commits(site, [wh])
        assert wh - 15 < stored_wh(site) <= wh
    assert count == 10


def test_the_api_shows_a_reading_that_waits_and_the_pile_stores_it_unasked(make_site, card):
    site = make_site(ledger=SELDOM)
    site.start(card)
    site.meter(1000)
    session = site.meter(1100, after_s=1)["session"]
    assert site.last() == site.get(f"sessions/{session}")
    assert (site.last()["energy_wh"], stored_wh(site)) == (1100, 1000)
    site.run(14.5)
    assert stored_wh(site) == 1100


@pytest.mark.parametrize(("stop_wh", "amount"), [(None, "1.00"), (1500, "1.50")])
def test_a_crash_loses_a_reading_only_if_no_later_one_comes(make_site, card, stop_wh, amount):
    site = make_site(ledger=SELDOM, pile={"controller_timeout_s": 2})
    site.start(card)
    site.meter(1000)
    site.meter(1400, after_s=14)
    site.restart()
    if stop_wh:
        site.stop(stop_wh)
    site.run(3)
    assert (site.last()["state"], site.last()["amount"]) == ("unsettled", amount)


def test_a_clean_stop_of_the_service_loses_no_reading(make_site, card):
    site = make_site(ledger=SELDOM)
    site.start(card)
    site.meter(1000)
    site.meter(1100, after_s=1)
    site.pile.close()
    assert stored_wh(site) == 1100
    site.meter(1200, after_s=1)  # it was on its way
    assert stored_wh(site) == 1200


@pytest.mark.parametrize(
    "wh", [pytest.param(900, id="taken back"), pytest.param(1500, id="limit"), 0, 900_000]
)
def test_a_reading_that_is_no_plain_rise_is_stored_at_once(make_site, card, wh):
    site = make_site(ledger=SELDOM)
    site.start(card, target={"energy_wh": 1500})
    site.meter(1000)
    assert commits(site, [wh]) == 1
    assert site.sessions()[0].usage.last_dwh == wh * 10


def test_a_reading_after_a_step_of_the_clock_is_stored_at_once(site, card):
    site.start(card)
    for _ in range(2):  # only the first sets a flag
        site.clock.step_wall(3_600_000)
        assert commits(site, [0]) == 1


@pytest.mark.parametrize(("still_s", "down_s"), [(4 * 3600 + 290, 1), (290, 1), (3600, 45)])
def test_unstored_readings_make_no_room_for_a_jump(make_site, card, still_s, down_s):
    site = make_site(pile={"max_power_kw": 60})
    site.start(card)
    commits(site, [0] * (still_s // 10), every_s=10)
    site.restart(down_s)
    # A quarter of an hour and the outage at 66 kW, and a step of the meter, are 18.5 kWh at most.
    assert site.stop(19_000)["energy_wh"] == 0


def test_a_long_outage_after_a_standstill_is_billed_in_full(make_site, card):
    site = make_site(pile={"max_power_kw": 60})
    site.start(card)
    commits(site, [0] * 360, every_s=10)
    site.restart(3600)
    assert site.stop(66_000)["energy_wh"] == 66_000


@pytest.mark.parametrize(
    ("began", "still_s"),
    [
        pytest.param("21:50:10", 580, id="the outage spans the change"),
        pytest.param("21:58:00", 150, id="the standstill does"),
    ],
)
def test_a_car_that_waited_for_the_valley_pays_no_peak_after_a_crash(
    make_site, card, began, still_s
):
    site = make_site(tariff=TWO_BANDS)
    set_clock(site, began)
    site.start(card)
    commits(site, [0] * still_s)
    site.restart(30)
    assert site.stop(2000, after_s=10)["amount"] == "1.00"


@pytest.mark.parametrize("every_s", [1, 10])
def test_nor_does_one_that_paused_just_before_the_valley(make_site, card, every_s):
    site = make_site(tariff=TWO_BANDS)
    set_clock(site, "21:50:00")
    site.start(card)
    site.meter(5000, after_s=300)
    commits(site, [5000] * (290 // every_s), every_s)
    site.restart(100)
    assert site.stop(8000)["amount"] == "11.50"


def test_an_idle_fee_is_stored_as_it_grows(make_site, card):
    site = make_site(tariff=IDLE_FEE)
    site.start(card)
    site.meter(1000)
    assert commits(site, [1000] * 60) == 1
    assert commits(site, [1000] * 100) == 10  # one for each fen
    site.restart()
    assert site.sessions()[0].amount == Decimal("1.10")
