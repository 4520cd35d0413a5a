import json

import pytest

from tests.billing.samples import TARIFF_TOML, refusal

PLAIN = "time,meter_wh\n2026-03-01 21:30,1000\n2026-03-01 22:30,7000.5\n"


@pytest.fixture
def quote(cli, tmp_path):
    def run(text, *options, encoding="utf-8", tariff=TARIFF_TOML):
        (tmp_path / "tariff.toml").write_text(tariff)
        (tmp_path / "readings.csv").write_bytes(text.encode(encoding))
        return cli("tariff", "quote", tmp_path / "tariff.toml", tmp_path / "readings.csv", *options)

    return run


def test_a_quote_shows_each_band_and_the_total(quote):
    rows = [line.split() for line in quote(PLAIN).out.splitlines()]
    assert rows[1:] == [
        ["peak", "3.0003", "1.02500", "0.80000", "3.08", "2.40", "5.48"],
        ["valley", "3.0002", "0.31000", "0.40000", "0.93", "1.20", "2.13"],
        ["Total", "6.0005", "4.01", "3.60", "7.61"],
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace(",", ";").replace(".", ","), "utf-8"),
        (PLAIN.replace("\n", "\r").upper(), "utf-8"),
        (PLAIN.replace("7000.5", '"7,000.5"').replace("1000", '"1,000"'), "utf-8"),
        (PLAIN.partition("\n")[2], "utf-8"),
        ("Pile 7, March\n\n" + PLAIN.replace("\n", ",\n,,\n"), "utf-8"),
        ("抄表记录\n电表读数（kWh）,桩,时间\n1,甲,2026/3/1 21:30\n7.0005,甲,2026/3/1 22:30", "gbk"),
        ("time,meter_wh\n2026-03-01T13:30:00Z,1000\n2026-03-01T22:30+08:00,7000.5", "utf-8"),
    ],
)
def test_readings_give_the_same_quote_however_they_were_saved(quote, text, encoding):
    result = json.loads(quote(text, "--json", encoding=encoding).out)
    assert (result["energy_wh"], result["amount"], result["flags"]) == (6000.5, "7.61", [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no readings"),
        (PLAIN.replace("meter_wh", "volts"), "row 1: no column is meter"),
        ("time,meter_wh\n", "holds no readings"),
        ("when,what\n2026-03-01 21:30,1000\n", "row 1: 'when' is not a time"),
        (PLAIN.replace("2026-03-01 22", "3/1/2026 22"), "row 3: '3/1/2026 22:30' does not start"),
        (PLAIN.replace("22:30", "20:30"), "row 3: it is earlier"),
        (PLAIN.replace("7000.5", "7,000"), "row 3: it has more cells"),
        (PLAIN.replace("7000.5", "-1"), "row 3: '-1' is not a reading"),
        (PLAIN.replace("7000.5", "7.0E+03"), "row 3: '7.0E+03' may have lost digits"),
        (PLAIN.replace(",7000.5", ""), "row 3: '' is not a reading"),
        (PLAIN.replace(",", ";").replace("7000.5", "7.000"), "row 3: in '7.000' the mark"),
        (PLAIN.replace("meter_wh", "读数").replace("7000.5", "1006.25"), "may be Wh or kWh"),
        (PLAIN.replace("meter_wh", "meter_wh,meter_kwh"), "row 1: 'meter_wh' and 'meter_kwh'"),
        (PLAIN + "9" * 100_000, "row 4: it is over"),
    ],
    ids=range(14),
)
def test_what_is_ambiguous_is_refused_with_the_row_and_the_cause(quote, text, message):
    assert message in refusal(quote(text))


def test_field_case_20_real_seconds_let_a_clock_fault_be_quoted(quote):
    text = "time,meter_wh,elapsed_s\n2026-03-01 12:00,0,0\n2026-03-01 11:30,1000,1800\n"
    result = json.loads(quote(text, "--json").out)
    assert (result["amount"], result["flags"]) == ("0.71", ["clock_untrusted"])


def test_the_piles_limits_are_options(quote):
    assert "meter_jumped" in quote(PLAIN, "--max-power-kw", "3.5").out
    assert json.loads(quote(PLAIN, "--unit", "0.0001", "--json").out)["amount"] == "7.6056"
    wrapped = quote(PLAIN.replace("1000", "99000"), "--wrap-wh", "100000", "--json")
    assert json.loads(wrapped.out)["energy_wh"] == 8000.5


@pytest.mark.parametrize("option", ["--max-power-kw", "--wrap-wh", "--unit"])
@pytest.mark.parametrize("value", ["0", "nan"])
def test_a_wrong_option_is_named(quote, option, value):
    assert option in refusal(quote(PLAIN, option, value))


def test_field_case_52_old_readings_are_priced_by_their_own_times(quote):
    result = json.loads(quote(PLAIN.replace("2026", "2023"), "--json").out)
    assert (result["amount"], result["flags"]) == ("7.61", [])
    assert "clock_untrusted" in quote(PLAIN.replace("2026", "1970")).out


def test_a_quote_shows_each_fee_and_what_is_not_billed(quote):
    fees = '[fees]\nstart = "0.50"\nper_minute = "0.02"\nmaximum = "9.00"'
    text = quote(PLAIN + "2026-03-01 22:31,907000.5", tariff=TARIFF_TOML + fees).out
    assert [" ".join(line.split()) for line in text.splitlines()[3:]] == [
        "Start fee 0.50",
        "Charging time, 1:00:00 1.20",
        "Down to the maximum -0.31",
        "Total 6.0005 4.01 3.60 9.00",
        "",
        "Flags: meter_jumped",
        "Not billed: 900.0000 kWh (meter_jumped)",
    ]
