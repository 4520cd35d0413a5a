"""Meters that step, lag and pause, on piles over their rating: billed in full, and no more."""

import random
from itertools import accumulate

import pytest

from billing.metering import MeterRules, Usage
from tests.billing.samples import FLAT, HOUR, NOON, metered

MINUTE = 60_000
SEVEN_KW = MeterRules(7)
PAUSE = [10_000, (11_000, 10 * MINUTE), *[(11_000, 15 * MINUTE)] * 12]


def outcome(readings, every_ms=MINUTE, rules=SEVEN_KW):
    usage = metered(readings, every_ms, rules=rules)
    assert Usage.from_dict(usage.to_dict()) == usage
    return usage.energy_dwh // 10, {u["cause"]: u["energy_wh"] for u in usage.unbilled_view()}


def test_a_pile_a_tenth_over_its_rating_is_billed_in_full_however_seldom_it_is_read():
    assert outcome(range(0, 7701, 1925), 15 * MINUTE) == (7700, {})
    assert outcome([0, 77_000], 10 * HOUR) == (77_000, {})


def test_field_case_31_a_meter_that_moves_in_whole_kilowatt_hours():
    usage = metered([(999 + 2 * s) // 1000 * 1000 for s in range(1502)], 1000, rules=SEVEN_KW)
    assert (usage.energy_dwh, usage.flags) == (40_000, ())


def test_field_case_31_a_meter_refreshed_each_minute_and_polled_each_second():
    usage = metered([s // 60 * 2100 for s in range(601)], 1000, rules=MeterRules(120))
    assert (usage.energy_dwh, usage.flags) == (210_000, ())


def test_a_late_reading_leaves_room_for_a_final_one_that_is_on_time():
    assert outcome([0, 30_000, 40_000, 90_000], 15 * MINUTE, MeterRules(120)) == (90_000, {})


def test_a_first_refresh_that_shows_only_a_sliver_leaves_room_for_the_rest():
    assert outcome([0, 306, (6128, 0)], rules=MeterRules(360)) == (6128, {})


def test_a_meter_that_runs_away_does_not_get_a_step_at_each_reading():
    assert outcome(range(0, 60_001, 1000), 1000)[0] == 1000


@pytest.mark.parametrize(
    ("after", "billed_wh", "jumped_wh"),
    [
        pytest.param([31_000], 1000, 20_000, id="the final reading"),
        pytest.param([31_000] * 600, 1000, 20_000, id="repeated for hours"),
        pytest.param([31_000, 31_100, 31_200], 1200, 20_000, id="the meter counts on"),
        pytest.param([*[31_000] * 600, 0, 31_000, 31_000], 1000, 20_000, id="a dropout between"),
        pytest.param([*[31_000] * 600, 31_100, 41_000], 1100, 29_900, id="a second jump"),
        pytest.param([(11_000, 5 * HOUR), 31_000, 31_100], 1100, 20_000, id="after a silence"),
        pytest.param([(31_000, 2 * HOUR), 31_000], 1000, 20_000, id="too much for the silence"),
        pytest.param([14_500] * 30, 1000, 3500, id="just over a quarter of an hour's worth"),
        pytest.param([31_000, 11_100], 1100, 0, id="the meter comes back"),
        pytest.param([12_900], 2900, 0, id="a quarter of an hour's worth"),
    ],
)
def test_field_case_30_a_pause_makes_no_room_for_a_jump(after, billed_wh, jumped_wh):
    unbilled = {"meter_jumped": jumped_wh} if jumped_wh else {}
    assert outcome([*PAUSE, *after]) == (billed_wh, unbilled)


def test_field_case_30_a_meter_that_reads_0_for_long_and_then_its_lifetime_total():
    assert outcome([*[0] * 600, 45_000, 45_000, 45_100]) == (100, {"meter_jumped": 45_000})


def test_energy_that_flows_during_a_long_dropout_is_billed():
    assert outcome([45_000, 45_100, *[0] * 120, 59_000]) == (14_000, {})


def test_a_slow_car_on_a_strong_pile_makes_no_room_for_a_jump():
    readings = [*[0] * 100, *range(0, 7001, 20), 27_000, 27_020]
    assert outcome(readings, 10_000, MeterRules(360)) == (7020, {"meter_jumped": 20_000})


def test_a_limit_counts_from_a_jump_but_not_from_a_dropout():
    assert metered([*PAUSE, (31_000, MINUTE)], rules=SEVEN_KW).limit_base_dwh == 310_000
    assert metered([*PAUSE, (0, MINUTE)], rules=SEVEN_KW).limit_base_dwh == 110_000


@pytest.mark.parametrize(
    ("readings", "billed_wh", "unbilled"),
    [
        ([1000, 3000, 2000], 1000, {"meter_fell": 1000}),
        ([1000, 3000, 2000, 2600], 1600, {"meter_fell": 400}),
        ([1000, 3000, 2000, 3100], 2100, {}),
        ([0, 6000, 0, 500, 1200], 6000, {"meter_reset": 1200}),
        ([0, 6000, 0, 6040], 6040, {}),
    ],
)
def test_what_a_meter_takes_back_or_counts_twice_is_recorded(readings, billed_wh, unbilled):
    assert outcome(readings, HOUR) == (billed_wh, unbilled)


def charge(dice):
    """The pile's rules, and an honest meter's readings as (second, tenths of a Wh)."""
    rating_kw = dice.choice([7, 22, 120, 360])
    poll_s = dice.choice([2, 10, 60, 900])
    step_dwh = dice.choice([1, 100, 1000, 10_000])
    refresh_s = dice.choice([1, 1, 60, 300])
    lag_s = dice.choice([0, 0, 30, 300])
    loads = [110, *dice.choices([0, 5, 50, 100, 110], k=3)]
    dice.shuffle(loads)
    per_second = [rating_kw * load for load in loads for _ in range(dice.randint(2, 100) * poll_s)]
    start_dwh = dice.choice([0, dice.randrange(10**8)])
    true = [start_dwh + total // 36 for total in accumulate(per_second, initial=0)]
    readings, taken_s = [], 0
    for second in range(0, len(true), poll_s):
        taken_s = max(taken_s, (second - dice.randint(0, lag_s)) // refresh_s * refresh_s)
        readings.append((second, true[taken_s] // step_dwh * step_dwh))
    readings.append((len(true), true[-1] // step_dwh * step_dwh))
    return MeterRules(rating_kw), readings


@pytest.mark.sampled
@pytest.mark.parametrize("glitches", ["none", "passing", "lasting"])
def test_a_real_meter_is_billed_in_full_and_its_glitches_are_not(glitches):
    for seed in range(60):
        dice = random.Random(seed)
        rules, readings = charge(dice)
        (last_s, start_dwh), *rest = readings
        usage, offset_dwh, lost_dwh = Usage.begin(start_dwh, NOON), 0, 0
        for index, (second, true_dwh) in enumerate(rest, 1):
            shown_dwh = true_dwh + offset_dwh
            if glitches != "none" and index < len(rest) - 1 and dice.random() < 0.02:
                far_dwh = 10**9 * index
                shown_dwh = dice.choice([0, shown_dwh + far_dwh])
                if glitches == "lasting":  # the rise in that interval is lost in the jump
                    offset_dwh += far_dwh
                    shown_dwh = true_dwh + offset_dwh
                    lost_dwh += true_dwh - readings[index - 1][1]
            at_ms, elapsed_ms = NOON + second * 1000, (second - last_s) * 1000
            usage, last_s = usage.advance(shown_dwh, at_ms, elapsed_ms, FLAT, rules), second
            assert usage.energy_dwh <= true_dwh - start_dwh, seed
        assert usage.energy_dwh == true_dwh - start_dwh - lost_dwh, seed
        assert sum(usage.unbilled_dwh.values()) == offset_dwh + lost_dwh, seed
