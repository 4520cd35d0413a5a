import json
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest

from billing.errors import InputError
from billing.pricing import headroom_dwh, price
from billing.tariff import load_tariff, parse_tariff
from tests.billing.samples import FEN, HOUR, at, metered, refusal, tariff_of

PROVINCIAL = Path(__file__).parents[2] / "examples" / "tariff-provincial.toml"
BANDS = {name: {"electricity": name} for name in ("1.10", "0.15", "5")}


def special(*dates, band="0.15", **more):
    return {"dates": list(dates), "periods": [{"from": "00:00", "band": band}], **more}


def with_schedules(*schedules):
    return tariff_of({"00:00": "1.10"}, bands=BANDS, schedules=schedules)


def test_field_case_50_a_running_session_crosses_into_a_holiday():
    tariff = with_schedules(special("2027-10-01..2027-10-07"))
    readings = [0, (0, 2 * HOUR), 7000, 14_000]
    usage = metered(readings, tariff=tariff, start_ms=at("2027-09-30 22:00"))
    assert price(usage, tariff, FEN).amount == Decimal("2.10")


def test_the_cut_off_sees_a_dear_date_coming():
    tariff = with_schedules(special("07-15", band="5"))
    usages = (metered([0], start_ms=at(f"2027-07-{day} 22:00")) for day in (13, 14))
    assert [headroom_dwh(usage, tariff, Decimal(11)) for usage in usages] == [100_000, 22_000]


@pytest.mark.parametrize(
    ("dates", "inside", "outside"),
    [
        ("2027-01-01", ["2027-01-01"], ["2026-12-31", "2027-01-02", "2028-01-01"]),
        ("2027-12-30..2028-01-02", ["2027-12-30", "2028-01-02"], ["2027-01-01", "2028-01-03"]),
        ("07-15..08-31", ["2027-07-15", "2031-08-31"], ["2027-07-14", "2027-09-01"]),
        ("12-15..02-29", ["2027-12-15", "2027-01-01", "2027-02-28"], ["2027-03-01", "2027-12-14"]),
        ("02-29", ["2028-02-29"], ["2027-02-28", "2027-03-01"]),
        ("７月15日 至 8月1日", ["2027-07-15", "2027-08-01"], ["2027-08-02"]),
        ("2027/2/5～2027.2.12", ["2027-02-05", "2027-02-12"], ["2027-02-13"]),
        (tomllib.loads("day = 2027-05-01")["day"], ["2027-05-01"], ["2027-05-02"]),
    ],
)
def test_dates_count_both_ends_and_recur_without_a_year(dates, inside, outside):
    tariff = with_schedules(special(dates))
    assert parse_tariff(json.loads(json.dumps(tariff.to_dict()))) == tariff
    for day in inside + outside:
        for moment in (at(day), at(f"{day} 23:59:59.999")):
            assert (tariff.rates.band_at(moment, tariff.zone) == "0.15") == (day in inside)


def test_a_make_up_working_day_goes_before_the_weekends():
    weekend = {"weekdays": ["sat", "sun"], "periods": [{"from": "00:00", "band": "0.15"}]}
    working = special("2027-10-09", band="1.10")
    tariff = with_schedules(working, weekend)
    bands = [tariff.rates.band_at(at(f"2027-10-{day}"), tariff.zone) for day in ("09", "10")]
    assert bands == ["1.10", "0.15"]
    with pytest.raises(InputError, match=r"schedules\[2\]: earlier schedules take all its days"):
        with_schedules(weekend, working)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (special("2027-02-29"), "dates: '2027-02-29' is not on the calendar"),
        (special("15-07"), "give month, then day"),
        (special("1/10/2027"), "is not a date"),
        (special("10-01..10-03..10-07"), "is not a date"),
        (special("0000-01-01"), "check the year"),
        (special("2027-10-01..10-07"), "a year at one end only"),
        (special("2027-10-07..2027-10-01"), "ends before it begins"),
        (special("10-07..10-01"), "would cover nearly the whole year"),
        (special(), "dates must be a list"),
        (special() | {"dates": "2027-10-01"}, "dates must be a list"),
        (special(*["01-01"] * 201), "the limit is 200"),
        (special("07-15", months=[8]), "none of its dates is in its months"),
    ],
)
def test_wrong_dates_are_refused_with_the_cause(schedule, message):
    with pytest.raises(InputError, match=message):
        with_schedules(schedule)


@pytest.mark.parametrize(
    ("moment", "band"),
    [
        ("2027-04-01 12:00", "平段"),
        ("2027-07-14 20:30", "高峰"),
        ("2027-07-15 20:30", "尖峰"),
        ("2028-01-24 18:00", "尖峰"),
        ("2028-01-25 12:00", "深谷"),
        ("2028-01-25 02:00", "低谷"),
    ],
)
def test_the_provincial_example_has_five_bands_seasons_and_holidays(moment, band):
    tariff = load_tariff(PROVINCIAL)
    assert tariff.rates_at(at(moment)).band_at(at(moment), tariff.zone) == band


def test_check_shows_each_day_as_a_strip_and_lists_the_coming_special_dates(cli):
    text = cli("tariff", "check", PROVINCIAL, "--from", "2027-10-03").out
    assert f"{'2' * 16}{'3' * 6}{'1' * 8}{'3' * 18}  1 深谷  2 低谷  3 平段\n" in text
    assert "0.16846875" in text
    assert "a minute, after 30 minutes with no energy, up to 60.00" in text
    assert "2028-01-25 Tue  2028-02-01 Tue  00:00 低谷, 08:00 平段" in text
    report = json.loads(cli("tariff", "check", PROVINCIAL, "--from", "2027-10-03", "--json").out)
    assert [tuple(each.values()) for each in report["special_dates"][:3]] == [
        ("2027-10-01", "2027-10-07"),
        ("2027-12-15", "2028-01-24"),
        ("2028-01-25", "2028-02-01"),
    ]
    assert report["special_dates"][-1] == {"from": "2028-10-01", "to": "2028-10-07"}  # not cut off
    assert "--from" in refusal(cli("tariff", "check", PROVINCIAL, "--from", "9999-12-30"))


def test_the_strip_has_colours_on_a_terminal(cli, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    assert "\x1b[30;41m5" in cli("tariff", "check", PROVINCIAL).out
