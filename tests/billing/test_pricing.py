import json
from collections import Counter
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from billing.metering import Usage
from billing.pricing import Bill, amount_of, headroom_dwh, price
from billing.tariff import parse_tariff
from tests.billing.samples import FEN, FLAT, HOUR, NOON, RULES, at, metered, tariff_of

DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
# Shortly before the clocks change, or a week or month ends.
STARTS = [
    ("Europe/Berlin", "2026-03-29 01:30"),
    ("Europe/Berlin", "2026-10-25 02:20"),
    ("America/Santiago", "2026-04-04 23:20"),
    ("America/Santiago", "2026-09-05 23:30"),
    ("Australia/Lord_Howe", "2026-10-04 01:40"),
    ("Asia/Shanghai", "2026-05-31 23:20"),
]


def yuan(least, most, decimals=8):
    steps = st.integers(least * 10**decimals, most * 10**decimals)
    return steps.map(lambda count: f"{Decimal(count).scaleb(-decimals):f}")


prices = st.fixed_dictionaries({"electricity": yuan(-2, 3), "service": yuan(0, 1)})
idle = st.fixed_dictionaries(
    {"per_minute": yuan(0, 1), "grace_minutes": st.integers(0, 40)},
    optional={"maximum": yuan(1, 20, 2)},
)
fees = st.fixed_dictionaries(
    {},
    optional={
        "start": yuan(0, 2, 5),
        "per_minute": yuan(0, 1),
        "idle": idle,
        "minimum": yuan(0, 20, 2),
        "maximum": yuan(20, 90, 2),
    },
)
# Each begins or ends at one of the starts.
dates = st.sampled_from(
    ["2026-06-01", "2026-03-20..2026-04-04", "2027-06-01", "09-06..05-31", "04-05..09-05", "10-25"]
)
minutes = st.integers(-90, 240).map(lambda minute: minute % 1440)
periods = st.dictionaries(minutes, st.sampled_from("abc"), min_size=1, max_size=12).map(
    lambda bands: [{"from": f"{m // 60:02}:{m % 60:02}", "band": b} for m, b in bands.items()]
)
schedule = st.fixed_dictionaries(
    {
        "months": st.sampled_from([[1, 6], [3, 4, 5, 7], list(range(1, 13))]),
        "weekdays": st.sampled_from([["sun"], ["mon", "sat"], DAYS]),
        "periods": periods,
    }
)
holiday = st.fixed_dictionaries(
    {"dates": st.lists(dates, min_size=1, max_size=1), "periods": periods}
)
documents = st.fixed_dictionaries(
    {
        "bands": st.fixed_dictionaries(dict.fromkeys("abc", prices)),
        "periods": periods,
        "schedules": st.tuples(st.lists(holiday, max_size=1), st.lists(schedule, max_size=1)).map(
            lambda kinds: kinds[0] + kinds[1]
        ),
        "fees": fees,
    }
)


def naive_covers(schedule, local):
    if "dates" not in schedule:
        return local.month in schedule["months"] and DAYS[local.weekday()] in schedule["weekdays"]
    first, last = (schedule["dates"][0].split("..") * 2)[:2]
    day = local.isoformat()[10 - len(first) : 10]
    return first <= day <= last if first <= last else not last < day < first


def naive_band(document, zone, second):
    local = datetime.fromtimestamp(second, zone)
    today = document["periods"]
    for each in reversed(document["schedules"]):
        if naive_covers(each, local):
            today = each["periods"]
    clock = f"{local.hour:02}:{local.minute:02}"
    begun = [period for period in today if period["from"] <= clock] or today
    return max(begun, key=lambda period: period["from"])["band"]


@pytest.mark.long
@given(
    document=documents,
    start=st.sampled_from(STARTS),
    delay_s=st.integers(0, 1200),
    steps=st.lists(
        st.tuples(st.integers(1, 3000), st.just(0) | st.integers(0, 10**6)), min_size=1, max_size=5
    ),
    unit=st.sampled_from([FEN, Decimal("0.0001")]),
)
def test_the_bill_matches_a_second_by_second_calculation(document, start, delay_s, steps, unit):
    zone = ZoneInfo(start[0])
    tariff = parse_tariff({"timezone": zone.key, **document})
    second = at(start[1], zone) // 1000 + delay_s
    usage = Usage.begin(0, second * 1000)
    kwh, flowing_s, still_s, idle_s = Counter(), 0, 0, 0
    fees, idle = document["fees"], document["fees"].get("idle", {})
    for seconds, load in steps:
        rise_dwh = seconds * load // 1000
        bands = Counter(naive_band(document, zone, second + each) for each in range(seconds))
        for band, count in bands.items():
            kwh[band] += Fraction(rise_dwh, 10_000 * seconds) * count
        for _ in range(seconds):
            flowing_s, still_s = (flowing_s + 1, 0) if rise_dwh else (flowing_s, still_s + 1)
            idle_s += still_s > idle.get("grace_minutes", 0) * 60
        second += seconds
        usage = usage.advance(
            usage.meter_dwh + rise_dwh, second * 1000, seconds * 1000, tariff, RULES
        )

    def exact(band, fee):
        return kwh[band] * Fraction(document["bands"][band][fee])

    total = sum(exact(band, fee) for band in "abc" for fee in ("electricity", "service"))
    exact_fees = {
        "start": Fraction(fees.get("start", 0)) if kwh.total() else 0,
        "per_minute": Fraction(fees.get("per_minute", 0)) * flowing_s / 60,
        "idle": min(
            Fraction(idle.get("per_minute", 0)) * idle_s / 60, Fraction(idle.get("maximum", 10**6))
        ),
    }
    least = Fraction(fees.get("minimum", 0)) if kwh.total() else 0
    total = min(max(total + sum(exact_fees.values()), least), Fraction(fees.get("maximum", 10**6)))
    bill = price(usage, tariff, unit)
    assert amount_of(usage, tariff, unit) == bill.amount
    charged = {fee.kind: Fraction(fee.amount) for fee in bill.fees}
    assert all(abs(charged.get(kind, 0) - fee) < unit for kind, fee in exact_fees.items())
    assert bill.amount == int(total / Fraction(unit) + Fraction(1, 2)) * unit
    assert sum(line.amount for line in (*bill.lines, *bill.fees)) == bill.amount
    assert sum(line.energy_dwh for line in bill.lines) == bill.energy_dwh == kwh.total() * 10_000
    for line in bill.lines:
        assert usage.band_dwh[line.band] == kwh[line.band] * 10_000
        assert abs(line.energy_dwh - kwh[line.band] * 10_000) < 1
        assert abs(Fraction(line.electricity_fee) - exact(line.band, "electricity")) < unit
        assert abs(Fraction(line.service_fee) - exact(line.band, "service")) < unit
    assert Bill.from_dict(json.loads(json.dumps(bill.to_dict()))) == bill


def test_field_case_21_a_session_across_midnight():
    tariff = tariff_of({"00:00": "0.80", "12:00": "0.50"})
    usage = metered([0, 6000], tariff=tariff, start_ms=at("2026-03-01 23:30"))
    bill = price(usage, tariff, FEN)
    assert [line.amount for line in bill.lines] == [Decimal("1.50"), Decimal("2.40")]
    assert bill.amount == Decimal("3.90")


@pytest.mark.parametrize(("day", "cheap_hours"), [("2026-03-29", 2), ("2026-10-25", 4)])
def test_field_case_21_bands_follow_local_time_and_durations_are_real(day, cheap_hours):
    tariff = tariff_of({"00:00": "0.50", "03:00": "0.80"}, "Europe/Berlin")
    usage = metered([0, 6000], 6 * HOUR, tariff, start_ms=at(day, tariff.zone))
    assert usage.band_dwh == {"0.50": cheap_hours * 10_000, "0.80": (6 - cheap_hours) * 10_000}


@pytest.mark.parametrize(("wh", "amount"), [(0, "0.00"), (4, "0.00"), (5, "0.01"), (25, "0.03")])
def test_the_total_is_rounded_half_up(wh, amount):
    assert price(metered([0, wh]), FLAT, FEN).view()["amount"] == amount


def test_a_session_keeps_the_version_that_it_began_with():
    change = {"from": "2026-03-02 12:30", "bands": {"1.00": {"electricity": "9"}}}
    tariff = tariff_of({"00:00": "1.00"}, changes=[change])
    assert price(metered([0, 1000], tariff=tariff), tariff, FEN).amount == 1
    assert price(metered([0, 1000], tariff=tariff, start_ms=NOON + HOUR), tariff, FEN).amount == 9


def test_field_case_17_five_yuan_buys_exactly_five_kilowatt_hours():
    budget = Decimal("5.00")
    left = [headroom_dwh(metered([0, wh]), FLAT, budget) for wh in (0, 1234, 5000, 6000)]
    assert left == [50_000, 37_660, 0, 0]


def test_free_energy_has_no_limit():
    assert headroom_dwh(Usage.begin(0, NOON), tariff_of({"00:00": "0"}), Decimal(0)) is None


def test_headroom_is_priced_in_the_dearest_band_of_the_next_day():
    saturday = {"weekdays": ["sat"], "periods": [{"from": "00:00", "band": "5"}]}
    bands = {name: {"electricity": name} for name in "125"}
    tariff = tariff_of({"00:00": "1", "20:00": "2"}, bands=bands, schedules=[saturday])
    moments = (NOON, at("2026-03-06 12:00"), 0)  # a Monday, a Friday, and a clock that is not set
    left = [headroom_dwh(Usage.begin(0, at_ms), tariff, Decimal(10)) for at_ms in moments]
    assert left == [50_000, 20_000, 20_000]


@pytest.mark.long
@given(documents, st.integers(0, 9000), st.integers(0, 10_000), st.integers(1, 24))
def test_using_all_the_headroom_never_costs_more_than_the_budget(document, wh, spare_fen, hours):
    untimed = {"fees": document["fees"] | {"per_minute": 0, "idle": "none"}}
    tariff = parse_tariff({"timezone": "Asia/Shanghai", **document, **untimed})
    usage = metered([0, wh], tariff=tariff, start_ms=at("2026-05-31 21:40"))
    budget = price(usage, tariff, FEN).amount + spare_fen * FEN
    more_dwh = headroom_dwh(usage, tariff, budget)
    meter_dwh = usage.meter_dwh + min(10**6 if more_dwh is None else more_dwh, 10**6)
    usage = usage.advance(meter_dwh, usage.at_ms + hours * HOUR, hours * HOUR, tariff, RULES)
    assert price(usage, tariff, FEN).amount <= budget
