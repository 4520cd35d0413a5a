"""Lists and readings as they are brought: from databases, from cards' faces, and as workbooks."""

import csv
import json
import subprocess
import sys
import zipfile
from datetime import date, datetime, time

import pytest
from openpyxl import Workbook

from billing import lists_import, workbooks
from billing.lists import LAYOUT, Listing
from billing.tables import is_longer_than
from tests.billing.samples import TARIFF_TOML, at, refusal

SHEET = "xl/worksheets/sheet1.xml"
moment = datetime.fromisoformat


def save(path, rows, formats=None, **more_sheets):
    if path.suffix == ".csv":
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(rows)
        return path
    book = Workbook()
    sheets = {book.active: rows} | {book.create_sheet(n): its for n, its in more_sheets.items()}
    for sheet, its in sheets.items():
        for row in its:
            sheet.append(row)
    for cell, number_format in (formats or {}).items():
        book.active[cell].number_format = number_format
    book.save(path)
    return path


def edit(path, part, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new, 1)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, data)


@pytest.fixture(params=["csv", "xlsx"])
def table(request, tmp_path):
    return tmp_path / f"table.{request.param}"


@pytest.fixture
def book(tmp_path):
    return tmp_path / "table.xlsx"


@pytest.fixture
def load(lists):
    return lambda path, *options: lists("import", path, "--list", "allowed", *options)


def test_field_case_53_a_list_from_a_database(table, load, lists, ledger, cards):
    rows = [
        ["三月名单"],
        [],
        ["卡号", "车队", "有效期", "credit"],
        ["0A00B001", "ｂｕｓｅｓ", "NULL", 12.5],
        ["0A00B002", "buses", 20270131, "NULL"],
        [12345678, "NULL", date(2027, 1, 31), 0],
        ["0A00B004", None, moment("2027-01-31 08:30")],
    ]
    assert load(save(table, rows)).status == 0
    assert [ledger.listed(str(row[0]))[0] for row in rows[3:]] == [
        Listing("allowed", "buses", None, 12.5),
        Listing("allowed", "buses", at("2027-02-01")),
        Listing("allowed", None, at("2027-02-01"), 0),
        Listing("allowed", None, at("2027-01-31 08:30")),
    ]
    assert cards("--group", "ｂｕｓｅｓ") == ["0A00B001", "0A00B002"]


@pytest.mark.parametrize(
    ("day", "first", "last"),
    [
        (date(2026, 3, 1), time(21, 30), time(22, 30)),
        (moment("2026-03-01"), time(21, 30), time(22, 30)),
        (20260301, "21:30", "下午10:30"),
        ("2026年3月1日", moment("2026-03-01 21:30"), "20260301223000"),
    ],
)
def test_field_case_53_readings_with_a_date_and_a_time_column(cli, table, day, first, last):
    table.with_name("tariff.toml").write_text(TARIFF_TOML)
    save(table, [["日期", "时间", "电表读数(kWh)"], [day, first, 1], [day, last, 7.0005]])
    quoted = json.loads(cli("tariff", "quote", table.with_name("tariff.toml"), table, "--json").out)
    assert (quoted["energy_wh"], quoted["amount"]) == (6000.5, "7.61")


@pytest.mark.parametrize("number", [1904649758, 190464975, "0190464975", 9904649758])
def test_field_case_54_a_decimal_number_is_refused_and_padding_is_not_advised(table, load, number):
    message = refusal(load(save(table, [["card"], [number]])))
    assert "looks decimal" in message and "--decimal" in message and "zeros" not in message


@pytest.mark.parametrize(
    ("order", "uids"), [("big", ["00BC614E", "7186A61E"]), ("little", ["1EA68671", "4E61BC00"])]
)
def test_field_case_54_either_byte_order_converts(table, load, lists, cards, order, uids):
    save(table, [[1904649758], [12345678], ["8600000000001234"]])
    assert load(table, "--decimal", order).status == 0
    assert cards() == [*uids, "8600000000001234"]
    assert lists("remove", "1904649758", "--list", "allowed", "--decimal", order).status == 0
    assert len(cards()) == 2
    assert "not decimal" in refusal(load(save(table, [["0A00B001"]]), "--decimal", order))


@pytest.mark.parametrize(
    ("value", "formats", "cause"),
    [
        (6600000000001230, {}, "holds 6.60000E+15 as a rounded number"),
        (8.6000000003235826e19, {"B3": "0"}, "holds 8.60000E+19 as a rounded number"),
        (12345000, {"B3": "0.00E+00"}, "holds 1.23450E+7 as a rounded number"),
        ("#N/A", {}, "holds the error '#N/A'"),
        ("=A3", {}, "is a formula with no saved result"),
    ],
)
def test_a_cell_that_has_lost_its_value_is_named(book, load, cards, value, formats, cause):
    rows = [["id", "card"], [1e18, "0A00B001"], [2, value]]
    assert f"sheet 'Sheet', row 3: cell B3 {cause}" in refusal(load(save(book, rows, formats)))
    assert cards() == []


def test_a_workbook_is_read_as_it_shows(book, load, cards):
    rows = [["card"], [42], ['="0A00"&"B001"', "a remark"], [12345678901234]]
    save(book, rows, {"A2": "00000000"})
    edit(book, SHEET, b'<c r="A3">', b'<c r="A3" t="str">')
    edit(book, SHEET, b"<v />", b"<v>0A00B001</v>")
    edit(book, SHEET, b'ref="A1:B4"', b'ref="A1"')  # the size, as some programs write it
    assert load(book).status == 0
    assert cards() == ["00000042", "0A00B001", "12345678901234"]


def test_of_several_sheets_one_must_be_named(book, load, cards):
    save(book, [["0A00B001"]], empty=[], 白名单=[["0A00B002"]])
    assert "pass --sheet with 'Sheet' or '白名单'" in refusal(load(book))
    assert "no sheet 'x'" in refusal(load(book, "--sheet", "x"))
    assert load(book, "--sheet", "白名单").status == 0
    assert cards() == ["0A00B002"]


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("part", "old", "new", "cause"),
    [
        (SHEET, b"<row", lambda: b" " * workbooks.MAX_UNPACKED_BYTES + b"<row", "than 64 MiB"),
        ("xl/styles.xml", b"<fonts", lambda: b" " * (4 << 20) + b"<fonts", "4 MiB of styles"),
        (SHEET, b"<worksheet", lambda: b'<!DOCTYPE w [<!ENTITY a "b">]><worksheet', "entities"),
        (SHEET, b'<row r="2"', lambda: b'<row r="2000000000"', "more than 1,048,576 rows"),
        (SHEET, b"</sheetData>", lambda: b"<", "is damaged"),
    ],
    ids=range(5),
)
def test_a_workbook_past_a_limit_or_damaged_is_refused(book, load, cards, part, old, new, cause):
    edit(save(book, [["0A00B001"], ["0A00B002"]]), part, old, new())
    assert cause in refusal(load(book))
    assert cards() == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"\xd0\xcf\x11\xe0" + bytes(600), "old .xls"), (b"PK\x03\x04cut short", "is damaged")],
)
def test_other_binary_files_are_named(book, load, content, cause):
    book.write_bytes(content)
    assert cause in refusal(load(book))


def test_a_list_past_the_row_limit_is_refused_before_any_row_is_parsed(table, load, monkeypatch):
    monkeypatch.setattr(lists_import, "MAX_ROWS", 2)
    rows = [["card", "note"], ["11111111", "two\nlines"], [], [None, None], ["22222222"]]
    assert load(save(table, rows)).status == 0
    if table.suffix == ".csv":  # no real sheet is as long as the limit
        monkeypatch.setattr(lists_import, "parse_row", lambda *_, **__: pytest.fail("parsed"))
    assert "more than 2 rows" in refusal(load(save(table, [*rows, ["33333333"]])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "gbk", "utf-16"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_rows_are_counted_exactly_however_a_long_file_is_saved(tmp_path, encoding, quoting):
    rows = [[f"{n:08X}", '挂失\n"补办"\n' * (n % 9)] for n in range(5000)]
    with (path := tmp_path / "cards.csv").open("w", encoding=encoding, newline="") as file:
        csv.writer(file, quoting=quoting).writerows([["名单"], ["卡号", "备注"], *rows, ["", ""]])
    assert [is_longer_than(path, LAYOUT, limit) for limit in (4999, 5000)] == [True, False]


def test_a_stray_quote_gets_no_list_past_the_row_limit(tmp_path, load, monkeypatch):
    monkeypatch.setattr(lists_import, "MAX_ROWS", 2)
    (path := tmp_path / "cards.csv").write_text('card,note\n11111111,5" tag\n22222222\n33333333\n')
    assert "more than 2 rows" in refusal(load(path))


@pytest.mark.parametrize("day", [date(2027, 1, 31), moment("2027-01-31 12:00")])
def test_a_date_is_no_card_number_though_its_digits_are_hex(table, load, day):
    assert "is a date" in refusal(load(save(table, [["card"], ["0A00B001"], [day]])))


@pytest.mark.long
def test_openpyxl_is_loaded_only_for_a_workbook(tmp_path, lists):
    path = save(tmp_path / "cards.csv", [["0A00B001"]])
    command = [
        "lists",
        "import",
        path,
        "--list",
        "blocked",
        "--config",
        *tmp_path.glob("pile.toml"),
    ]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "chargecard", *command],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "billing.tables" in done.stderr and "openpyxl" not in done.stderr
