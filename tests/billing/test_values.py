from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from billing.card_ids import mask, parse_card_id, reversed_id
from billing.errors import InputError
from billing.money import format_money, parse_money, parse_wh, wh_number
from billing.textfiles import read_toml
from billing.times import parse_time
from tests.billing.samples import SHANGHAI, at


@pytest.mark.parametrize(
    ("amount", "text"),
    [("0", "0.00"), ("-0", "0.00"), ("1E+3", "1000.00"), ("1E-5", "0.00001"), ("3.9000", "3.90")],
)
def test_money_has_two_decimals_or_more_and_no_exponent(amount, text):
    assert format_money(Decimal(amount)) == text


@pytest.mark.parametrize("parse", [parse_money, parse_wh])
@pytest.mark.parametrize(
    "value",
    ["", "-1", "1e3", "NaN", "1,5", "1_0", "9" * 5000, True, None, Decimal("1E+999999"), 10**20],
)
def test_what_is_not_a_quantity_is_refused_in_a_short_line(parse, value):
    with pytest.raises(InputError, match=r"^.{1,140}$"):
        parse(value)


def test_money_is_never_rounded_silently():
    assert parse_money(" １２.50 ") == Decimal("12.5")
    with pytest.raises(InputError, match="5 decimals"):
        parse_money("0.000001")


def test_energy_finer_than_a_tenth_is_rounded_down():
    values = [12, "12.39", Decimal("0.0" + "9" * 40), Decimal("1E-999999")]
    assert [parse_wh(value) for value in values] == [120, 123, 0, 0]
    assert [repr(wh_number(dwh)) for dwh in (120, 123)] == ["12", "12.3"]


@pytest.mark.parametrize(
    "text",
    ["a1b2c3d4", "A1:B2:C3:D4", "a1 b2 c3 d4", " 0xA1B2C3D4\n", "'A1B2C3D4", '="a1b2-c3d4"'],
)
def test_field_case_3_every_spelling_is_the_same_card(text):
    assert parse_card_id(text) == "A1B2C3D4"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A00B001", "leading zeros"),
        ("1.23457E+19", "scientific"),
        ("1,23457E+19", "scientific"),
        ("1E+07", "scientific"),
        ("A:1B2:C3:D4", "splits a byte"),
        ("A1B2C3G4", "hex digits"),
        ("", "hex digits"),
    ],
)
def test_field_case_4_a_damaged_number_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_card_id(text)


def test_hex_that_looks_like_an_exponent_is_a_card():
    assert parse_card_id("1e234567") == "1E234567"


def test_a_number_is_masked_for_logs_and_reversed_by_bytes():
    assert (mask("A1B2C3D4"), mask("A1B2")) == ("****C3D4", "****")
    assert reversed_id("A1B2C3D4") == "D4C3B2A1"


@pytest.mark.parametrize(
    "text",
    [
        "2026/3/1 20:00",
        "2026-03-01T12:00:00.000Z",
        "2026-03-01 13:00 +01:00",
        "2026年3月1日 20时00分00秒",
        "2026/3/1 8:00 pm",
        "2026/3/1 下午8:00:00",
    ],
)
def test_times_are_read_as_people_write_them(text):
    assert parse_time(text, SHANGHAI) == at("2026-03-01 20:00")


def test_a_day_ends_at_the_next_midnight():
    midnight = at("2026-03-02")
    assert parse_time("2026-03-01", SHANGHAI, end_of_day=True) == midnight
    assert parse_time("2026-03-01 24:00", SHANGHAI) == midnight
    assert parse_time("9999-12-31", SHANGHAI, end_of_day=True) > at("9999-01-01")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01/02/2026 8:00", "start with the year"),
        ("2026-02-30", "calendar"),
        ("2026-03-29 02:30", "does not exist"),
        ("2026-10-25 02:30", "comes twice"),
        ("46082.33", "not a time"),
    ],
)
def test_an_ambiguous_time_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_time(text, ZoneInfo("Europe/Berlin"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "gbk"])
def test_toml_is_read_in_any_encoding_with_exact_numbers(tmp_path, encoding):
    path = tmp_path / "a.toml"
    path.write_bytes('name = "尖峰"\r\nprice = 0.1\r\n'.encode(encoding))
    assert read_toml(path) == {"name": "尖峰", "price": Decimal("0.1")}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a = 1\nb = “hunter2”\n".encode(), "line 2.*curly quotes"),
        (b"a = " + b"[" * 5000, "deeply nested"),
        (b"a = " + b"9" * 5000, "too long"),
        (b"#" * (1 << 20) + b"\n", "limit of 1 MiB"),
        (b"\x89PNG\xff\xff", "not text"),
        (b"PK\x03\x04", "workbook"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named_and_its_content_is_not_repeated(tmp_path, content, cause):
    path = tmp_path / "a.toml"
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"a.toml.*{cause}") as caught:
        read_toml(path)
    assert "hunter2" not in str(caught.value)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path, cause in ((tmp_path / "none", "cannot read"), (tmp_path, "not a regular file")):
        with pytest.raises(InputError, match=cause):
            read_toml(path)
