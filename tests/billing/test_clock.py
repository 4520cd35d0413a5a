import pytest

from billing.metering import Usage
from billing.timeline import ClockWatch
from tests.billing.samples import HOUR, NOON, RULES, tariff_of

DAY_AND_NIGHT = tariff_of({"08:00": "2.00", "22:00": "0.50"})
DAY = 24 * HOUR
DECADE = 3653 * DAY


def hourly(*wall_ms):
    """1 kWh in each real hour, while the wall clock shows these times."""
    usage = Usage.begin(0, wall_ms[0])
    for hour, at_ms in enumerate(wall_ms[1:], 1):
        usage = usage.advance(hour * 10_000, at_ms, HOUR, DAY_AND_NIGHT, RULES)
    return usage


def test_field_case_20_a_clock_at_1970_gets_the_cheapest_band_until_it_is_set():
    usage = hourly(HOUR, 2 * HOUR, NOON, NOON + HOUR)
    assert usage.band_dwh == {"0.50": 20_000, "2.00": 10_000}
    assert (usage.duration_ms, usage.flags) == (3 * HOUR, ("clock_untrusted",))


def test_field_case_20_a_clock_that_stepped_back_is_trusted_once_it_passes_its_old_time():
    back = NOON - HOUR // 2
    usage = hourly(NOON - HOUR, NOON, back, back + HOUR, back + 2 * HOUR)
    assert usage.band_dwh == {"0.50": 15_000, "2.00": 25_000}
    assert (usage.duration_ms, usage.flags) == (4 * HOUR, ("clock_untrusted",))


def test_jitter_between_the_two_clocks_is_no_step():
    assert hourly(NOON, NOON + HOUR + 900, NOON + 2 * HOUR).flags == ()


@pytest.mark.parametrize("step_ms", [HOUR // 6, 5 * HOUR, 40 * DAY, DECADE, 10**15, -HOUR, -NOON])
def test_after_a_glitch_only_the_time_across_its_two_steps_is_cheap(step_ms):
    usage = hourly(NOON, NOON + HOUR + step_ms, *(NOON + n * HOUR for n in range(2, 6)))
    assert usage.band_dwh == {"0.50": 20_000, "2.00": 30_000}


def test_field_case_32_a_session_distrusts_a_clock_that_stays_ten_years_ahead():
    usage = hourly(NOON, NOON + HOUR, *(NOON + DECADE + n * HOUR for n in (2, 3, 4)))
    assert usage.band_dwh == {"2.00": 10_000, "0.50": 30_000}


def test_a_session_that_begins_on_a_doubted_clock_is_cheap_until_the_clock_comes_back():
    usage = Usage.begin(0, NOON + DECADE, trusted=False)
    assert usage.flags == ("clock_untrusted",)
    for hour, step_ms in enumerate((DECADE, DECADE, 0, 0), 1):
        at_ms, usage = NOON + hour * HOUR + step_ms, Usage.from_dict(usage.to_dict())
        usage = usage.advance(hour * 10_000, at_ms, HOUR, DAY_AND_NIGHT, RULES, trusted=not step_ms)
    assert usage.band_dwh == {"0.50": 30_000, "2.00": 10_000}


@pytest.mark.parametrize(
    ("wall_ms", "trusted"),
    [
        pytest.param([0, HOUR, NOON], [False, False, True], id="set from 1970"),
        pytest.param([NOON - 300 * DAY, NOON], [True, True], id="a stale date is corrected"),
        pytest.param(
            [NOON, NOON + DECADE, NOON + DECADE + HOUR, NOON + 3 * HOUR],
            [True, False, False, True],
            id="field case 32",
        ),
        pytest.param([NOON, 0, NOON + DECADE], [True, False, False], id="ahead by way of 1970"),
        pytest.param([NOON, NOON - 700 * DAY, NOON], [True] * 3, id="back from an old date"),
        pytest.param([NOON + DECADE, NOON], [True, True], id="started ahead"),
    ],
)
def test_the_watch_distrusts_an_unset_clock_and_a_step_of_years(wall_ms, trusted):
    watch = ClockWatch()
    assert [watch.trusts(at_ms, n * HOUR) for n, at_ms in enumerate(wall_ms)] == trusted


def test_years_of_running_are_no_step():
    watch = ClockWatch()
    assert watch.trusts(NOON, 0)
    assert watch.trusts(NOON + DECADE, DECADE)
