import json
from decimal import Decimal
from itertools import accumulate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from billing.metering import MeterRules, Usage
from billing.pricing import price
from tests.billing.samples import FEN, FLAT, HOUR, NOON, RULES, at, metered, tariff_of

DAY_AND_NIGHT = tariff_of({"08:00": "2.00", "22:00": "0.50"})
WRAPPING = MeterRules(360, wrap_dwh=1_000_000)


def stored(usage):
    return Usage.from_dict(json.loads(json.dumps(usage.to_dict(), sort_keys=True)))


def test_honest_readings_raise_no_flag():
    usage = metered([1000, 2000, 2000, 4200])
    assert (usage.energy_dwh, usage.duration_ms, usage.flags) == (32_000, 3 * HOUR, ())
    assert (usage.start_dwh, usage.meter_dwh, usage.at_ms) == (10_000, 42_000, NOON + 3 * HOUR)


def test_field_case_18_a_reading_of_zero_is_a_glitch_if_the_meter_comes_back():
    assert metered([50_000, 56_000, 0]).meter_dwh == 560_000
    usage = metered([50_000, 56_000, 0, 56_040])
    assert (usage.energy_dwh, usage.flags) == (60_400, ("meter_fell",))


def test_field_case_18_an_impossible_jump_is_never_billed():
    usage = metered([0, 7_000_000], every_ms=10_000)
    assert (usage.energy_dwh, usage.meter_dwh, usage.flags) == (0, 0, ("meter_jumped",))
    later = metered([0, (7_000_000, 10_000), *range(7_000_010, 7_000_500, 10)])
    assert (later.energy_dwh, later.meter_dwh) == (4900, 70_004_900)


def test_a_rise_is_believed_up_to_a_tenth_over_the_rating_and_one_step():
    assert metered([0, 2200], every_ms=10_000).energy_dwh == 22_000
    assert metered([0, 2201], every_ms=10_000).energy_dwh == 0
    assert metered([0, 9350], rules=MeterRules(Decimal("7.5"))).energy_dwh == 93_500


@pytest.mark.parametrize(
    ("readings", "billed_wh"),
    [
        pytest.param([1000, 2000, 9_000_000, 2100], 1100, id="impossible spike"),
        pytest.param([1000, 2000, 30_000, 2100], 1100, id="plausible spike"),
        pytest.param([1000, 2000, 30_000, 30_000, 2100, 2200], 1200, id="repeated spike"),
        pytest.param([1000, 2000, 30_000, 2000, 2000], 1000, id="spike on an idle meter"),
        pytest.param([1000, 2000, 3000, 2000], 2000, id="late repeat"),
        pytest.param([0, 6000, 0, 0, 6040], 6040, id="zeros on a new meter"),
        pytest.param([50_000, 56_000, 0, 10, 20, 56_040], 6040, id="several low readings"),
        pytest.param([50_000, 56_000, 0, 10, 20, 30, 40, 50, 56_040], 6040, id="many of them"),
        pytest.param([50_000, 56_000, 0, 9_000_000, 56_040], 6040, id="two glitches"),
        pytest.param([50_000, 56_000, 0, 10, 9_000_000, 56_040], 6040, id="three tracks"),
        pytest.param([50_000, 56_000, 0, 56_040, 0], 6040, id="ends on a glitch"),
        pytest.param([50_000, 56_000, 0, 500, 55_000], 6500, id="stale from the old meter"),
        pytest.param([50_000, 56_000, 0, 500, 56_000, 900], 6900, id="repeat from the old meter"),
        pytest.param([1000, 2000, 990, 2100], 1100, id="stale from before the start"),
    ],
)
def test_where_two_explanations_fit_the_smaller_is_billed(readings, billed_wh):
    usage = metered(readings)
    assert usage.energy_dwh == billed_wh * 10
    assert usage.flags
    assert stored(usage) == usage


def test_field_case_19_billing_goes_on_from_a_replaced_meter():
    usage = metered([50_000, 56_000, 0, 500, 1000])
    assert (usage.energy_dwh, usage.meter_dwh) == (70_000, 10_000)
    assert usage.flags == ("meter_fell", "meter_rebased")


def test_a_new_meter_may_count_past_the_old_ones_value():
    assert metered([1000, 6000, *range(0, 8001, 500)]).energy_dwh == 130_000


def test_field_case_19_a_wrap_is_billed_only_if_configured_and_plausible():
    usage = metered([99_000, 99_900, 400, 900], rules=WRAPPING)
    assert (usage.energy_dwh, usage.flags) == (19_000, ("meter_wrapped",))
    assert metered([99_000, 99_900, 400, 900]).energy_dwh == 14_000
    assert metered([50_000, 50_900, 400, 900], 10_000, rules=WRAPPING).energy_dwh == 14_000


def test_a_glitch_that_looked_like_a_wrap_is_taken_back():
    assert metered([98_000, 99_000, 0, 99_100], rules=WRAPPING).energy_dwh == 11_000


def test_a_small_fall_is_not_nearly_a_whole_turn_of_the_meter():
    assert metered([50_000, 56_000, 49_990, 49_990], rules=WRAPPING).energy_dwh == 60_000


def test_readings_delivered_in_a_burst_are_billed_once_they_continue():
    readings = [0, (20_000, 1_800_000), 60_000, 100_000, 140_000, 180_000]
    billed = [metered(readings[:count], every_ms=0).energy_dwh for count in range(2, 7)]
    assert billed == [200_000, 200_000, 1_000_000, 1_400_000, 1_800_000]
    assert "readings_late" in metered(readings, every_ms=0).flags


def test_a_burst_cannot_hold_more_than_the_whole_time_allows():
    usage = metered([0, (1000, 10_000), 9000, 17_000, 25_000], every_ms=0)
    assert usage.energy_dwh == 10_000


def test_a_long_session_without_silences_does_not_make_a_jump_plausible():
    readings = [*range(0, 30_001, 100), 530_000, 530_100, 530_200]
    assert metered(readings, every_ms=60_000).energy_dwh == 302_000


@pytest.mark.long
@settings(max_examples=300)
@given(
    start_dwh=st.sampled_from([0, 500, 999_000]),
    steps=st.lists(
        st.tuples(st.sampled_from([0, 1000, 10_000, 90_000]), st.integers(0, 100)), max_size=12
    ),
    wraps=st.booleans(),
    random=st.randoms(use_true_random=False),
)
def test_repeats_and_reordering_never_change_or_exceed_the_true_energy(
    start_dwh, steps, wraps, random
):
    rules = WRAPPING if wraps else RULES
    times = list(accumulate((gap for gap, _ in steps), initial=0))
    energies = list(accumulate((gap * load // 100 for gap, load in steps), initial=0))
    if wraps and energies[-1] * 2 >= rules.wrap_dwh:
        rules = RULES  # over half a turn, ahead and behind cannot be told apart
    deliveries = []
    for index, taken_ms in enumerate(times):
        if random.random() < 0.8:
            deliveries.append((taken_ms, index))
        for _ in range(random.randrange(3)):
            deliveries.append((taken_ms + random.randrange(200_000), index))
    # A late reading is stale: one at least as new has come on time.
    on_time = {index for at_ms, index in deliveries if at_ms == times[index]} | {len(times) - 1}
    deliveries = [
        (max(at_ms, times[min(i for i in on_time if i >= index)]), index not in on_time, index)
        for at_ms, index in [*deliveries, (times[-1], len(times) - 1)]
    ]
    deliveries.sort()
    deliveries.append((deliveries[-1][0], False, len(times) - 1))
    usage, true_dwh = Usage.begin(start_dwh, NOON), 0
    for at_ms, _, index in deliveries:
        meter_dwh = (start_dwh + energies[index]) % (rules.wrap_dwh or 10**9)
        usage = usage.advance(meter_dwh, NOON + at_ms, at_ms - usage.duration_ms, FLAT, rules)
        true_dwh = max(true_dwh, energies[index])
        assert usage.energy_dwh <= true_dwh
    assert usage.energy_dwh == energies[-1]


@pytest.mark.long
@given(
    st.lists(
        st.tuples(
            st.integers(0, 20_000) | st.integers(0, 2_000_000),
            st.sampled_from([0, 5000, HOUR, 10**15]),
            st.sampled_from([0, 0, 0, -HOUR, -NOON, 10**18]),
        ),
        max_size=20,
    ),
    st.sampled_from([RULES, WRAPPING]),
)
def test_any_readings_give_a_bill_that_adds_up_and_survives_storage(readings, rules):
    usage = Usage.begin(5000, NOON)
    for meter_dwh, elapsed_ms, step_ms in readings:
        at_ms = usage.at_ms + elapsed_ms + step_ms
        usage = usage.advance(meter_dwh, at_ms, elapsed_ms, DAY_AND_NIGHT, rules)
        assert stored(usage) == usage
        assert price(stored(usage), DAY_AND_NIGHT, FEN) == price(usage, DAY_AND_NIGHT, FEN)
        assert sum(usage.band_dwh.values()) == usage.energy_dwh
        assert all(dwh > 0 for dwh in usage.band_dwh.values())
        assert usage.energy_dwh <= rules.most_dwh(usage.duration_ms) + 11_000 + len(readings)


def test_energy_across_a_glitch_is_spread_from_the_last_believed_reading():
    usage = metered([5000, 0, 7000], tariff=DAY_AND_NIGHT, start_ms=at("2026-03-02 21:00"))
    assert usage.band_dwh == {"2.00": 10_000, "0.50": 10_000}


def test_the_stored_form_stays_small_however_many_readings_cross_bands():
    tariff = tariff_of({f"{n // 4}:{n % 4 * 15:02}": f"1.{n % 2}" for n in range(96)})
    readings = [0, *((n * 7, 900_001 + n) for n in range(1, 1500))]
    usage = metered(readings, tariff=tariff)
    assert len(json.dumps(usage.to_dict())) < 1800
    assert sum(usage.band_dwh.values()) == usage.energy_dwh == 1499 * 70


def test_the_first_stored_form_is_read_whole_and_carries_on():
    document = {
        "v": 1,
        "start": 500000,
        "last": 520000,
        "time": [
            1772459998000,
            1772460001000,
            1772460001000,
            3000,
            3000,
            [["2.00", 2000], ["0.50", 1000]],
        ],
        "bands": ["2.00", "0.50"],
        "tracks": [
            [520000, ["20/3", "10/3"], [2000, 1000], 0, 0, 3000, 0],
            [500010, ["20/3", "10/3"], [2000, 1000], 10, 1, 3000, 0],
        ],
        "before": None,
        "jump": [19990, 3990, 3000],
        "flags": ["meter_jumped"],
    }
    usage = Usage.from_dict(document)
    assert (usage.energy_dwh, usage.meter_dwh, usage.unbilled_dwh) == (10, 500_010, {})
    assert usage.to_dict() == document
    # The session carries on: the jump is borne out a minute later.
    usage = usage.advance(521_000, usage.at_ms + 60_000, 60_000, DAY_AND_NIGHT, RULES)
    assert (usage.energy_dwh, usage.flags) == (21_000, ("meter_jumped", "readings_late"))
    assert usage.to_dict().keys() == document.keys()
