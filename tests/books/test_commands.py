"""The report commands, on the ledger that the first release wrote."""

import csv
import io
import json
import shutil
import subprocess
import sys
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import pytest
from beancount import loader
from beancount.core.data import Transaction
from openpyxl import load_workbook

from billing import sheets
from billing.columns import COLUMNS
from billing.session import State
from chargecard.cards.crypto import SUITES
from chargecard.sim.builtin import TEST_KEYS, make_card
from tests.billing.samples import refusal, write_settings
from tests.books.support import adjust, billed, figures, paid, write
from tests.books.test_postings import prepaid_twice, torn_prepayment
from tests.issuing.support import KEY_FILE, contents
from tests.service.support import number

pytestmark = pytest.mark.sampled

RELEASED = Path(__file__).parents[1] / "ledger/fixtures/v0.1"
REPORTS = [
    "books",
    "journal",
    "outstanding",
    "settlement",
    "export",
    "totals",
    "statement 0A00000C",
]


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """`chargecard ledger ARGUMENTS` on the ledger in the test's folder."""
    monkeypatch.chdir(tmp_path)
    config = write_settings(tmp_path)
    return lambda *arguments: cli("ledger", *arguments, "--config", config)


@pytest.fixture
def released(run, tmp_path):
    shutil.copy(RELEASED / "ledger.db", tmp_path)
    return run


def bean_check(path):
    command = [sys.executable, "-m", "beancount.scripts.check", "--no-cache", path]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_released_ledger_has_books(released):
    done = released("books", "--json")
    shown = json.loads(done.out)
    stored = json.loads((RELEASED / "expected.json").read_text(encoding="utf-8"))["sessions"]
    ended = [each for each in stored if each["ended_at"]]
    assert Decimal(shown["revenue"]) == sum(Decimal(each["amount"]) for each in ended)
    # A desk also took 3.21 for a lock that no session here has made.
    debits = sum(Decimal(each["debited"]) for each in stored)
    assert Decimal(shown["taken_from_cards"]) == debits + Decimal("3.21")
    wanted = {"loaded_to_cards": "175.50", "till": "175.50", "receivable": "15.65"}
    wanted |= {"refunds_due": "15.00", "overrun": "0.10", "other_ledgers": "-3.21", "pending": 1}
    assert wanted.items() <= shown.items()
    assert sum(map(Decimal, shown["accounts"].values())) == 0
    assert "not posted: 1" in done.err


@pytest.mark.parametrize("options", [(), ("--from", "2026-01-05 11:00")])
def test_bean_check_finds_that_the_released_ledger_balances(released, tmp_path, options):
    path = tmp_path / "books.beancount"
    assert released("journal", "-o", path, *options).status == 0
    accounts = json.loads(released("books", "--json").out)["accounts"]
    with path.open("a") as file:  # beancount adds up each account for itself
        file.writelines(f"2027-01-01 balance {a} {it} ~ 0 CNY\n" for a, it in accounts.items())
    checked = bean_check(path)
    assert (checked.returncode, checked.stderr, len(accounts)) == (0, "", 10)
    assert path.read_text().count("-15.00 CNY") == 1
    entries, errors, _ = loader.load_string(path.read_text().replace("-15.00 CNY", "-15.01 CNY"))
    assert any(isinstance(each, Transaction) for each in entries)
    assert any("does not balance" in error.message for error in errors)


def test_a_clerks_words_stay_text_in_every_format(pile, run, tmp_path):
    card, words = prepaid_twice(pile), '=1+1 "写错" \\ ;=2'
    pile.desk.run(card, "top_up", "5")
    pile.desk.run(card, "reversal", reason=words)
    entries, errors, _ = loader.load_string(run("journal", "--format", "beancount").out)
    assert (errors, entries[-1].meta["why"]) == ([], words)
    assert list(csv.DictReader(io.StringIO(run("journal").out)))[-1]["reason"].startswith("'=1+1")
    run("journal", "-o", "journal.xlsx")
    cell = list(load_workbook(tmp_path / "journal.xlsx").active.rows)[-1][-1]
    assert (cell.value, cell.data_type) == (words, "s")


@pytest.mark.parametrize("report", REPORTS)
def test_every_report_has_the_same_rows_in_every_format_and_language(released, tmp_path, report):
    report = report.split()
    count = len(released(*report, "--format", "jsonl").out.splitlines())
    english, *rows = csv.reader(
        io.StringIO(released(*report, "--format", "csv").out.lstrip("\ufeff"))
    )
    assert (
        json.loads(released(*report, "-o", "a.xlsx", "--lang", "zh", "--json").out)["rows"] == count
    )
    chinese, *cells = load_workbook(tmp_path / "a.xlsx").active.values
    assert list(chinese) == [COLUMNS[name].chinese for name in english]
    assert len(rows) == len(cells) == count > 0
    assert chinese[0] in released(*report, "--format", "table", "--lang", "zh").out


def test_a_workbook_has_numbers_times_and_whole_card_numbers(released, tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 10)
    released("export", "-o", "a.xlsx")
    first, second = (list(each.values) for each in load_workbook(tmp_path / "a.xlsx"))
    row = dict(zip(first[0], first[2], strict=True))
    names = ("card", "amount", "meter_start_wh", "meter_end_wh")
    assert [row[name] for name in names] == ["86000000000167772169", 5, 0, 5100]
    assert isinstance(row["started_at"], datetime)
    assert (len(first), second[0], len(second)) == (11, first[0], 5)


def issuers_tac(row):
    """From the row alone, by the published layout."""
    suite, deal = SUITES["3des"], int(row["amount_units"]).to_bytes(4)
    deal += bytes.fromhex(row["type"] + row["terminal_id"])
    if row["balance_units"]:
        deal = int(row["balance_units"]).to_bytes(4) + int(row["online_seq"]).to_bytes(2) + deal
    else:
        deal += int(row["terminal_seq"]).to_bytes(4)
    key = suite.tac_key(suite.diversify(TEST_KEYS["tac"], bytes.fromhex(row["factors"])))
    return suite.mac(key, deal + bytes.fromhex(row["when"])).hex().upper()


def test_an_issuer_can_check_each_tac_of_the_settlement(released):
    rows = list(csv.DictReader(io.StringIO(released("settlement").out)))
    signed = [row for row in rows if row["tac"]]
    assert [row["type"] for row in signed] == ["02", "93", "06", "93"]
    assert [row["tac"] for row in signed] == list(map(issuers_tac, signed))
    told = json.loads(released("settlement", "-o", "a.csv", "--json").out)
    assert (told["debits"], told["loads"]) == (
        {"count": 6, "sum": "48.18"},
        {"count": 3, "sum": "175.50"},
    )
    assert (
        (rows[-1]["count"], rows[-1]["sum"]) == (str(told["count"]), told["sum"]) == ("9", "223.68")
    )


def test_a_refund_of_two_sessions_and_a_reversal_have_one_tac_each(pile, run):
    card = prepaid_twice(pile)
    for action, amount in (("refund", None), ("top_up", "7"), ("reversal", None)):
        pile.desk.run(card, action, amount)
    rows = list(csv.DictReader(io.StringIO(run("settlement").out)))
    assert [row["amount"] for row in rows] == ["50.00", "50.00", "80.00", "7.00", "7.00"]
    assert [row["tac"] for row in rows] == list(map(issuers_tac, rows))


def test_the_issuer_gets_disputed_debits_in_a_file_of_their_own(pile, run):
    def rows(*options):
        done = run("settlement", *options)
        found = csv.DictReader(io.StringIO(done.out))
        return [(row["record"], row["amount"]) for row in found], "--disputed" in done.err

    ledger, day = pile.desk.ledger, "2026-03-02 12:00"
    sure, presumed, unknown = (billed(ledger, n, day) for n in (1, 2, 3))
    write(ledger, day, paid(sure))
    write(ledger, day, paid(presumed, "debit_presumed"))
    write(ledger, day, unknown.changed(State.SETTLED, flag="settled_elsewhere"))
    sure_row, presumed_row, unknown_row = ((each.id, "7.30") for each in (sure, presumed, unknown))
    assert rows() == ([sure_row], True)
    assert rows("--disputed") == ([presumed_row, unknown_row], False)
    assert rows("--to", "2026-03-01") == rows("--to", "2026-03-01", "--disputed") == ([], False)
    adjust(pile.desk, presumed.card, "resolve", record=presumed.id, moved=True)
    adjust(pile.desk, unknown.card, "resolve", record=unknown.id, moved=False)
    assert (rows(), rows("--disputed")) == (([sure_row, presumed_row], False), ([], False))


def test_a_statement_follows_the_card_under_any_of_its_numbers(pile, run, desk):
    card = prepaid_twice(pile)
    desk.run(card, "top_up", "11")  # at a desk whose ledger is not here
    pile.desk.run(card, "refund")
    names = (number(card), number(card)[-16:], card.uid.hex())
    shown, *others = (json.loads(run("statement", name, "--json").out) for name in names)
    assert others == [shown, shown]
    assert [(each["event"], each["balance"], each["owes"]) for each in shown["lines"]] == [
        ("debit", "150.00", "0.00"),
        ("charge", "150.00", "-30.00"),
        ("debit", "100.00", "-30.00"),
        ("charge", "100.00", "-80.00"),
        ("unexplained", "111.00", "-80.00"),
        ("refund", "141.00", "-50.00"),
        ("refund", "191.00", "0.00"),
    ]
    assert shown["balance"] == contents(card)[0]


def test_a_debit_that_is_proven_after_the_cards_next_use_is_not_unexplained(chains, run):
    a, b = chains
    first = billed(a, 1, "2026-03-01 12:00", card="0A00B001")
    second = billed(b, 2, "2026-03-02 12:00", card="0A00B001")
    write(b, "2026-03-02 12:00", paid(second.changed(balance_before=Decimal("1992.70"))))
    write(a, "2026-03-03 12:00", paid(first))
    shown = json.loads(run("statement", "0A00B001", "--json").out)
    assert [each["event"] for each in shown["lines"]] == ["charge", "charge", "debit", "debit"]
    assert shown["balance"] == "1985.40"


def test_outstanding_lists_what_the_balances_are_made_of(released):
    rows = json.loads(released("outstanding", "--json").out)["items"]
    assert sorted((row["state"], row["amount"]) for row in rows) == [
        *[("locked", "3.55")] * 3,
        *(("pending", "10.00"), ("receivable", "5.00"), ("refund_due", "15.00")),
    ]


def test_a_desks_receipt_is_printed_again(released):
    text = " ".join(released("show", "mfab428f762e6e282").out.split())
    assert "Action top-up State done Time 2026-01-05 10:00:16+08:00 Paid by cash" in text
    assert "Amount 100.00 Balance before 200.00 Balance after 300.00 TAC" in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("books", "--format", "xlsx"), "cannot be printed"),
        (("books", "--format", "beancount"), "only ledger journal"),
        (("books", "-o", "a.xlsx", "--format", "csv"), "for a workbook"),
        (("journal", "-o", "ledger.db"), "the pile needs"),
        (("statement", "0A00B0"), "6 digits"),
        (("statement", "0A00B0FF"), "nothing on card"),
        (("close", "2199-01-01"), "has not begun"),
        (("close", "9999-12-31"), "has not begun"),
        (("close", "2026-01-05", "--counted", "-1"), "175.50 in cash"),
        (("close", "2026-01-05", "--reason", "x"), "give --counted"),
    ],
)
def test_a_wrong_argument_is_named(released, arguments, words):
    assert words in refusal(released(*arguments))


@pytest.fixture
def at_desk(cli, run, tmp_path):
    """`chargecard card ARGUMENTS` on the same ledger, with the test keys in keys.toml."""
    (tmp_path / "keys.toml").write_text(KEY_FILE)
    (tmp_path / "keys.toml").chmod(0o600)
    return lambda *arguments: cli("card", *arguments, "--config", write_settings(tmp_path))


def test_a_forged_card_that_slips_the_sams_check_earns_no_refund(pile, at_desk, run):
    session = torn_prepayment(pile, make_card("purse-forged", grey_lock=False))
    refund = ("refund", session.card, "--by", "cash", "--keys", "keys.toml")
    done = at_desk(*refund)
    assert (done.status, f"the TAC of {session.id} is wrong" in done.err) == (1, True)
    verdict = ("resolve", session.card, session.id, "--moved", "no", "--reason", "Forged")
    assert (at_desk(*verdict).status, at_desk(*verdict).status) == (0, 1)
    assert figures(pile.ledger) == {}
    assert "no refund due" in at_desk(*refund).err
    rows = map(json.loads, run("settlement", "--json").out.splitlines())
    assert [row["amount"] for row in rows] == ["50.00", "-50.00"]


@pytest.mark.parametrize(("keys", "warned"), [((), True), (("--keys", "keys.toml"), False)])
def test_a_true_prepayment_that_no_sam_has_checked_is_refunded(pile, at_desk, keys, warned):
    session = torn_prepayment(pile, make_card("purse-prepay"))
    done = at_desk("refund", session.card, "--by", "cash", *keys)
    assert (done.status, "no SAM has checked" in done.err) == (0, warned)
    assert figures(pile.ledger)["refunds_paid"] == "50.00"


def test_a_slip_in_a_refunds_id_or_amount_pays_nothing(pile, at_desk):
    session = pile.drive_off(make_card("purse-prepay"), 20)
    refund = ("refund", session.card, "--by", "cash", "--amount")
    mistyped = at_desk(*refund, "30", "--session", "S" + "0" * 16)
    assert f"{session.id} is open" in refusal(mistyped)
    assert "steps of 0.01" in refusal(at_desk(*refund, "10.001"))
    assert figures(pile.ledger)["refunds_due"] == "30.00"


def test_a_statement_shows_an_unlock_for_nothing(pile, run):
    card = make_card("purse-locked")
    pile.desk.run(card, "unlock", "0")
    (line,) = json.loads(run("statement", number(card), "--json").out)["lines"]
    assert (line["event"], line["amount"], line["balance"]) == ("unlock", "0.00", "200.00")


@pytest.mark.parametrize("name", ["keys.toml", "tls.key"])
def test_a_report_never_replaces_a_secret(released, cli, tmp_path, name):
    for each in ("keys.toml", "tls.key", "tls.crt"):
        (tmp_path / each).write_text("secret")
    config = Path(write_settings(tmp_path))
    config.write_text(config.read_text() + '\n[api]\ntls_key = "tls.key"\ntls_cert = "tls.crt"\n')
    assert "name another file" in refusal(cli("ledger", "books", "-o", name, "--config", config))
    assert (tmp_path / name).read_text() == "secret"


def test_another_piles_flag_stays_text(chains, run):
    write(chains[0], "2026-03-03 12:00", paid(billed(chains[0], 1, "2026-03-03 12:00"), "=1+1"))
    (row,) = csv.DictReader(io.StringIO(run("export").out))
    assert row["flags"] == "'=1+1"


def test_a_count_that_differs_names_its_first_day_and_what_is_pending(released):
    close = ("close", "2026-01-05", "--counted", "185.50")
    words = "from 2026-01-05 the books have 175.50 in cash without the pending MB2C8E0121C441AE6"
    assert words in refusal(released(*close))
    assert "Over: 10.00." in released(*close, "--reason", "A torn top-up").out
