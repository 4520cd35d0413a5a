import json
import sqlite3
from contextlib import closing
from decimal import Decimal

import pytest

from billing import lists_import
from billing.ledger.store import Listing
from billing.lists import ListName, standing
from tests.billing.samples import SHANGHAI, at, refusal


@pytest.fixture
def load(lists, tmp_path):
    def run(text, *options, name="blocked", encoding="utf-8"):
        (tmp_path / "cards.csv").write_bytes(text.encode(encoding))
        return lists(
            "import", tmp_path / "cards.csv", *(("--list", name) if name else ()), *options
        )

    return run


def test_field_case_3_a_card_is_added_shown_and_removed_in_any_spelling(lists, ledger):
    terms = ("--group", "buses", "--expires", "2027/1/31", "--note", "[bold]lost[/]")
    assert lists("add", "a1b2c3d4", "--list", "Blocked", *terms).status == 0
    assert ledger.listed("A1B2C3D4") == [Listing("blocked", "buses", at("2027-02-01"))]
    assert "[bold]lost[/]" in lists("show", "A1:B2:C3:D4").out
    assert lists("remove", "a1 b2 c3 d4", "--list", "blocked").status == 0
    assert ledger.listed("A1B2C3D4") == []


def test_field_case_4_leading_zeros_survive_an_import(load, cards):
    assert load("0A00B001\n00000001\n").status == 0
    assert cards() == ["00000001", "0A00B001"]


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("card\n0A00B001\nA00B001\n", "row 3: card number 'A00B001' has 7 digits"),
        ("card\n0A00B001\n\n1.23457E+19\n", "row 4: card number '1.23457E+19' is in scientific"),
        ("A00B001\ncard\n0A00B001\n", "row 1: card number 'A00B001'"),
        ("card,note\n0A00B001,\n,lost\n", "row 3: '' is not a card number"),
        ("card,expires\n0A00B001,1/2/2027\n", "row 2: '1/2/2027' does not start with the year"),
        ("card,list\n0A00B001,master\n", "row 2: it is for the master list"),
        ("card,group\n0A00B001,a\n0a00b001,b\n", "row 3: card 0A00B001 has another group"),
        ('card,note\n0A00B001,"lost\n0A00B002,found\n', "row 2: a quote opens here"),
        ("card,note\n0A00B001,\x1b[2J\n", "row 2: the note '\\x1b[2J' holds a control"),
        ("0A00B001,0A00B002\n", "row 1: no header names its 2 columns"),
        ("card\n", "holds no cards"),
    ],
)
def test_field_case_4_one_bad_row_is_named_and_nothing_changes(
    load, cards, tmp_path, text, message
):
    load("11111111")
    assert message in refusal(load(text, "--replace"))
    assert cards() == ["11111111"]
    assert not list(tmp_path.glob(".*"))


def test_field_case_5_a_reversed_uid_does_not_match_but_is_pointed_out(load, lists, ledger):
    load("D4C3B2A1")
    assert ledger.listed("A1B2C3D4") == []
    assert "D4C3B2A1 is listed" in lists("show", "A1B2C3D4").out
    assert "reversed" in refusal(lists("remove", "A1B2C3D4", "--list", "blocked"), status=1)


def test_field_case_5_uids_that_share_a_prefix_are_three_cards(load, lists, cards):
    load("04112233\n04112233445566\n04112233445566778899\n")
    lists("remove", "04112233", "--list", "blocked")
    assert cards() == ["04112233445566", "04112233445566778899"]


@pytest.mark.parametrize(
    ("delimiter", "encoding"), [(",", "gbk"), (";", "utf-8-sig"), ("\t", "utf-16")]
)
def test_a_chinese_sheet_with_a_title_is_understood(load, lists, delimiter, encoding):
    text = "卡号\r\n\r\n序号,卡号,名单,车队,有效期,备注\r\n"
    text += '1,0a00b001,白名单,公交,2027/1/31,"一\n二"\r\n'
    outcome = load(text.replace(",", delimiter), "--json", name=None, encoding=encoding)
    assert json.loads(outcome.out) == {"cards": 1, "repeats": 0, "ignored_columns": ["序号"]}
    assert json.loads(lists("show", "--json").out)["cards"] == [
        {
            "card": "0A00B001",
            "list": "allowed",
            "group": "公交",
            "expires": "2027-02-01 00:00:00+08:00",
            "credit": None,
            "note": "一 二",
            "source": "local",
        }
    ]


def test_a_reason_and_a_remark_make_one_note(load, lists):
    load("UID,Remarks,Reason\n11111111,twice,lost\n")
    assert "lost; twice" in lists("show").out


def test_an_import_updates_cards_and_counts_repeats(load, ledger):
    load("card,group\n11111111,old\n")
    assert "skipped: 1" in load("card,group\n11111111,new\n11:11:11:11,new\n").out
    assert ledger.listed("11111111") == [Listing("blocked", "new", None)]


def test_replace_leaves_other_lists_and_the_fleets_rows(load, lists, cards, ledger):
    load("11111111")
    load("22222222", name="master")
    with ledger.database.write() as connection:
        connection.exec_driver_sql(
            "INSERT INTO card_lists (card, list, source) VALUES ('33333333', 'blocked', 'fleet')"
        )
    load("44444444", "--replace")
    assert cards() == ["22222222", "33333333", "44444444"]
    assert cards("--list", "blocked", "--limit", "1") == ["33333333"]
    assert "fleet" in refusal(lists("remove", "33333333", "--list", "blocked"), status=1)


def test_the_list_must_be_named(load):
    assert "--list" in refusal(load("11111111", name=None))
    assert "--list" in refusal(load("card,list\n11111111,master", "--replace", name=None))


def test_a_pile_can_write_while_the_file_is_read_and_the_ledger_serves_again(ledger, tmp_path):
    path = tmp_path / "cards.csv"
    path.write_text("".join(f"{n:08X}\n" for n in range(10_000)))
    seen = []

    def write_as_a_pile(done, total):
        with closing(sqlite3.connect(ledger.database.path, timeout=0)) as connection:
            connection.execute("BEGIN IMMEDIATE")
        seen.append(done / total)

    for _ in range(2):
        lists_import.import_file(ledger, path, ListName.BLOCKED, SHANGHAI, progress=write_as_a_pile)
    assert seen[0] < seen[1] < seen[-1] == 1
    assert ledger.listed("0000270F") == [Listing("blocked", None, None)]


def test_credit_is_added_imported_and_shown(lists, load, ledger):
    lists("add", "11111111", "--list", "allowed", "--credit", "0")
    load("卡号,授信额度\n22222222,500\n33333333,\n", name="allowed")
    shown = json.loads(lists("show", "--json").out)["cards"]
    assert [row["credit"] for row in shown] == ["0.00", "500.00", None]
    load("card,credit\n22222222,12.5\n", name="allowed")
    assert ledger.listed("22222222") == [Listing("allowed", None, None, Decimal("12.50"))]


@pytest.mark.parametrize("written", ["1200.5", "1,200.50", "1200,50", "￥1,200.5", "1200.50元"])
def test_credit_as_spreadsheets_write_it(load, ledger, written):
    load(f"card;credit\n11111111;{written}\n", name="allowed")
    assert ledger.listed("11111111")[0].credit == Decimal("1200.50")


def test_bad_credit_is_refused(lists, load):
    assert "thousands" in refusal(load("card;credit\n11111111;1.000\n", name="allowed"))
    assert "row 2: credit: '-5' is negative" in refusal(
        load("card,credit\n11111111,-5\n", name="allowed")
    )
    assert "credit in row 2" in refusal(load("card,credit\n11111111,5\n11111111,6", name="allowed"))
    assert "--credit" in refusal(lists("add", "11111111", "--list", "master", "--credit", "5"))


def test_of_a_cards_rows_that_hold_the_smallest_credit_counts():
    rows = [
        Listing("allowed", None, None, Decimal(50)),
        Listing("allowed", "buses", None, Decimal(0)),
        Listing("allowed", "taxis", None, None),
        Listing("blocked", None, 1000),
    ]
    assert standing(rows, 1000) == {"allowed": Listing("allowed", "buses", None, Decimal(0))}


PURSE = ("0A00B001", "1234000000000042", "86001234000000000042")


@pytest.mark.parametrize("asked", PURSE)
def test_a_card_is_shown_and_removed_under_all_its_numbers(load, lists, cards, ledger, asked):
    with ledger.write() as transaction:
        transaction.name_card(PURSE[-1], PURSE)
    load("\n".join((*PURSE, "99999999")))
    assert cards(asked) == list(PURSE)
    assert lists("remove", asked, "--list", "blocked").status == 0
    assert cards() == ["99999999"]


@pytest.mark.parametrize(("listed", "asked"), [PURSE[1:], PURSE[:0:-1]])
def test_a_purse_that_never_came_is_found_by_serial_or_printed_number(load, cards, listed, asked):
    load(listed)
    assert cards(asked) == [listed]


@pytest.mark.parametrize("serial", [PURSE[-1], "6600000000001234"])
def test_a_lost_card_stays_blocked_when_its_replacement_has_its_number(
    load, lists, cards, ledger, serial
):
    with ledger.write() as transaction:
        for uid in ("0A00B001", "0A00B002"):
            transaction.name_card(serial if serial in PURSE else uid, (uid, serial))
    load(f"0A00B001\n{serial}")
    assert cards("0A00B002") == [serial]
    assert "0A00B001 stays" in refusal(lists("remove", serial, "--list", "blocked"), status=1)
    assert cards() == ["0A00B001"]
