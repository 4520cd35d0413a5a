import json
import tomllib
from decimal import Decimal

import pytest

from billing.errors import InputError
from billing.tariff import parse_tariff
from tests.billing.samples import TARIFF_TOML, at, refusal

SEASONAL = (
    TARIFF_TOML
    + """
[bands.sharp]
electricity = 1.5

[[schedules]]
weekdays = ["Sat", "周日"]
periods = [{ from = "0:00", band = "valley" }]

[[schedules]]
months = [7, 8]
periods = [{ from = 19:00:00, band = "SHARP" }, { from = "21:00", band = "peak" }]

[[changes]]
from = 2027-01-01
bands.peak.electricity = "2"

[[changes]]
from = "2027/6/1 8:00"
schedules = []
"""
)


def parsed(text):
    return parse_tariff(tomllib.loads(text, parse_float=Decimal))


@pytest.mark.parametrize(
    ("moment", "band"),
    [
        ("2026-03-02 07:59:59.999", "valley"),
        ("2026-03-02 08:00", "peak"),
        ("2026-03-07 12:00", "valley"),
        ("2026-07-01 00:00", "peak"),
        ("2026-07-01 19:00", "sharp"),
        ("2026-07-05 19:00", "valley"),
        ("2027-07-01 19:00", "peak"),
    ],
)
def test_the_first_schedule_that_covers_a_day_sets_its_bands(moment, band):
    tariff = parsed(SEASONAL)
    assert tariff.rates_at(at(moment)).band_at(at(moment), tariff.zone) == band


def test_a_change_replaces_only_what_it_names_from_its_date():
    tariff = parsed(SEASONAL)
    old, new = (tariff.in_force(at("2027-01-01") + offset) for offset in (-1, 0))
    assert old.rates.by_name["peak"].price == Decimal("1.825")
    assert new.rates.by_name["peak"].price == Decimal("2.8")
    assert new.rates.schedules == old.rates.schedules
    assert old.changes == new.changes == ()
    assert len({tariff.digest, old.digest, new.digest}) == 3


def test_a_tariff_survives_json():
    tariff = parsed(SEASONAL)
    assert parse_tariff(json.loads(json.dumps(tariff.to_dict(), sort_keys=True))) == tariff


def test_the_digest_ignores_spelling_and_never_changes():
    respelt = TARIFF_TOML.replace('"1.02500"', "1.025").replace("from", "From")
    respelt = respelt.replace("timezone", "TimeZone").replace("Asia/Shanghai", "asia/shanghai")
    assert parsed(respelt).digest == parsed(TARIFF_TOML).digest
    assert parsed(TARIFF_TOML).digest.startswith("b1dd51700b964eb6")


def test_a_day_holds_96_periods_and_no_more():
    periods = [{"from": f"{n // 6}:{n % 6}0", "band": "a"} for n in range(97)]
    document = {"timezone": "UTC", "bands": {"a": {"electricity": 1}}}
    assert len(parse_tariff(document | {"periods": periods[:96]}).rates.periods) == 96
    with pytest.raises(InputError, match="limit is 96"):
        parse_tariff(document | {"periods": periods})


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("Asia/Shanghai", "Beijing", "timezone: 'Beijing' is unknown"),
        ("Asia/Shanghai", "../x", "timezone: '../x' is unknown"),
        ('timezone = "Asia/Shanghai"', "", "timezone is missing"),
        ('"0.80000"', '"-1"', "bands.peak: service: '-1' is negative"),
        ('"1.02500"', "-1001", "bands.peak: electricity: -1001 is below -1000"),
        ('"1.02500"', "nan", "bands.peak: electricity: 'NaN' is not a number"),
        ('"1.02500"', "1.000000001", "more than 8 decimals"),
        ('service = "0.8', 'servise = "0.8', "bands.peak: unknown key 'servise'"),
        ("bands.sharp", "bands.PEAK", "bands.PEAK: it is given twice"),
        ('"22:00"', '"8:00"', "periods[2]: another period begins at 8:00"),
        ('"22:00"', '"24:00"', "periods[2]: from = '24:00' is not a time of day"),
        ('"SHARP"', '"sharq"', "schedules[2]: periods[1]: band 'sharq' is not one of"),
        ("[7, 8]", "[13]", "schedules[2]: months holds '13'"),
        ("months = [7, 8]", 'weekdays = ["sun"]', "schedules[2]: earlier schedules take all"),
        ("2027/6/1", "2026/6/1", "changes[2]: it is not later"),
        ("schedules = []", "periods = []", "changes[2]: periods is empty"),
    ],
)
def test_a_wrong_tariff_is_refused_naming_the_place(cli, tmp_path, right, wrong, message):
    path = tmp_path / "tariff.toml"
    path.write_text(SEASONAL.replace(right, wrong), "utf-8")
    line = refusal(cli("tariff", "check", path))
    assert message in line
    assert str(path) in line


def test_check_prints_each_day_as_it_was_understood(cli, tmp_path):
    path = tmp_path / "tariff.toml"
    path.write_text(SEASONAL, "gbk")
    text = " ".join(cli("tariff", "check", path).out.split())
    assert "Jul, Aug From Until Band Electricity Service Price 19:00 21:00 sharp 1.50000" in text
    assert "from 2027-06-01 08:00:00+08:00" in text
    assert "No day uses: sharp" in text
    report = json.loads(cli("tariff", "check", path, "--json").out)
    assert parse_tariff(report["tariff"]).digest == report["digest"]


FEES = (
    TARIFF_TOML
    + """
[fees]
start = "0.50"
per_minute = 0.03333333
idle = { per_minute = "0.10", grace_minutes = 30, maximum = "200.00" }
minimum = 1
maximum = "300.00"

[[changes]]
from = 2027-01-01
fees = { start = 0, idle.grace_minutes = 10, maximum = "none" }

[[changes]]
from = 2027-02-01
bands.peak.electricity = "-0.08"

[[changes]]
from = 2027-03-01
fees.idle = "None"
"""
)


def test_a_change_alters_or_removes_only_the_fees_that_it_names():
    tariff = parsed(FEES)
    assert parse_tariff(json.loads(json.dumps(tariff.to_dict(), sort_keys=True))) == tariff
    in_force = [tariff.in_force(at(f"2027-0{month}-01")).to_dict()["fees"] for month in (1, 2, 3)]
    kept = {"per_minute": "0.03333333", "minimum": "1.00"}
    idle = {"per_minute": "0.10", "grace_minutes": 10, "maximum": "200.00"}
    assert in_force == [kept | {"idle": idle}, kept | {"idle": idle}, kept]


def test_a_tariff_names_what_the_first_release_cannot_read_in_any_version():
    dated = SEASONAL.replace("months = [7, 8]", 'dates = ["07-15"]').replace('"2"', '"2.000001"')
    assert [parsed(text).needs for text in (SEASONAL, FEES, dated)] == [
        (),
        ("fees", "negative prices"),
        ("dates", "prices with more than 5 decimals"),
    ]


def test_a_tariff_that_uses_nothing_new_keeps_the_digest_of_the_first_release():
    assert parsed(SEASONAL).digest.startswith("700e0d6aea7c74a8")
    assert parsed(TARIFF_TOML + "[fees]\nstart = 0").digest == parsed(TARIFF_TOML).digest


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"0.50"', '"-0.50"', "fees: start: '-0.50' is negative"),
        ("minimum = 1", "minimum = 301", "fees: the minimum of 301 is above the maximum"),
        ('"300.00"', "0", "fees: maximum: 0 would make it free"),
        ("grace_minutes = 30", "grace = 30", "fees: idle: unknown key 'grace'"),
        ("grace_minutes = 30", "grace_minutes = 0.5", "grace_minutes: '0.5' is wrong"),
        ('per_minute = "0.10", ', "", "fees: idle: per_minute is missing"),
        ('"None"', '"0.10"', "changes[3]: fees: idle: expected a table"),
    ],
)
def test_a_wrong_fee_is_refused_naming_the_place(right, wrong, message):
    with pytest.raises(InputError) as refused:
        parsed(FEES.replace(right, wrong))
    assert message in str(refused.value)
