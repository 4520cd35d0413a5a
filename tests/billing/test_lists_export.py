import csv
import io
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import load_workbook

from billing import lists_export
from billing.guards import guard, literal, unguard
from billing.lists import ListRow
from billing.lists_store import find_rows, put_rows
from tests.billing.samples import at, refusal

TEXTS = (
    "=1+1",
    "+86 1",
    "'tis",
    "'007",
    "007",
    "NULL",
    "a;=cmd()",
    'a, "b"',
    "挂失; 补卡",
    "Mar-1",
)
ROWS = [
    ListRow("00000001", "master"),
    ListRow("0A00B001", "allowed", "公交", at("2027-02-01"), None, "0.00"),
    ListRow("12345E03", "allowed", None, at("2027-02-01 08:30") + 250, None, "1.125"),
    ListRow("86001234000000000042", "blocked"),
    *(
        ListRow(f"9900000{n}", "allowed", text, None, text, "1000.00")
        for n, text in enumerate(TEXTS)
    ),
]


@pytest.fixture
def lists(lists, ledger):
    with ledger.database.write() as connection:
        put_rows(connection, ROWS)
        connection.exec_driver_sql(
            "INSERT INTO card_lists (card, list, source) VALUES ('33333333', 'blocked', 'fleet')"
        )
    return lists


@pytest.mark.parametrize("name", ["lists.csv", "lists.xlsx"])
def test_an_export_imports_again_unchanged(lists, ledger, tmp_path, name):
    done = lists("export", "--output", tmp_path / name, "--json")
    assert json.loads(done.out)["rows"] == len(ROWS)
    with ledger.database.write() as connection:
        connection.exec_driver_sql("DELETE FROM card_lists")
    assert json.loads(lists("import", tmp_path / name, "--json").out)["ignored_columns"] == []
    assert [row for row, _ in find_rows(ledger, 100)] == ROWS


def test_text_stays_text_in_a_spreadsheet(lists, tmp_path):
    printed = lists("export", "--list", "allowed").out
    rows = list(csv.DictReader(io.StringIO(printed.lstrip("\ufeff"))))
    assert [row["card"] for row in rows[:2]] == ["'0A00B001", "'12345E03"]
    assert all(row["note"][0] == "'" or row["note"][0].isalpha() for row in rows[2:])
    assert not re.search(r"[,;]\"?[=+@]", printed)
    lists("export", "--output", tmp_path / "lists.xlsx")
    sheet = load_workbook(tmp_path / "lists.xlsx").active
    assert {cell.data_type for column in "ACF" for cell in sheet[column] if cell.value} == {"s"}
    assert sheet["F6"].value == "=1+1"


@given(st.text("'\";=@ aN1\\", max_size=8))
def test_a_guard_comes_off_again(text):
    assert unguard(guard(text)) == unguard(literal(text)) == text


def test_a_workbook_that_could_not_be_imported_is_not_written(lists, tmp_path, monkeypatch):
    monkeypatch.setattr(lists_export, "_MOST_IN_WORKBOOK", len(ROWS) - 1)
    assert "use CSV" in refusal(lists("export", "--output", tmp_path / "lists.xlsx"))
    assert not list(tmp_path.glob("*lists*"))


def test_the_ledger_is_never_overwritten(lists, ledger):
    assert "the pile needs" in refusal(lists("export", "--output", ledger.database.path))
