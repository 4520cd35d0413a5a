import csv
import json
import tomllib
from decimal import Decimal

import pytest

from billing.ledger.store import Ledger
from billing.pricing import price
from billing.session import Scheme, Session, State
from billing.tariff import parse_tariff
from tests.billing.samples import FEN, TARIFF_TOML, at, metered, refusal, write_settings

pytestmark = pytest.mark.sampled

TARIFF = parse_tariff(tomllib.loads(TARIFF_TOML))
SERIAL = "00001234567890123456"


def session(name, pile, card, started, state=State.SETTLED, **more):
    """6 kWh in one hour."""
    usage = metered([0, 6000], tariff=TARIFF, start_ms=at(started))
    bill = price(usage, TARIFF, FEN)
    fixed = (name, pile, 1, card, Scheme.GREY_LOCK, state, at(started), TARIFF.digest, FEN)
    if state is State.CHARGING:
        return Session(*fixed, usage=usage, amount=bill.amount)
    debited = bill.amount if state is State.SETTLED else Decimal(0)
    return Session(*fixed, usage=usage, bill=bill, amount=bill.amount, debited=debited, **more)


def fill(url):
    card = {"balance_before": Decimal(100), "balance_after": Decimal("92.39"), "tac": "0012E456"}
    for each in (
        session("s1", "P1", SERIAL, "2026-03-01 21:30", **card),
        session("s2", "P2", "00000001", "2026-03-01 23:59:59.999", reason="=1+1;=2+2"),
        session("s3", "P1", "0A00B001", "2026-03-02 00:00", State.UNSETTLED),
        session("s4", "P1", "0A00B002", "2026-03-02 09:00", State.CHARGING),
    ):
        with Ledger.open(url, each.pile) as opened, opened.write() as transaction:
            transaction.save_tariff(TARIFF, each.started_ms)
            transaction.save_session(each, each.started_ms)


@pytest.fixture
def config(tmp_path):
    fill(f"sqlite:///{tmp_path}/ledger.db")
    return write_settings(tmp_path)


@pytest.fixture
def ledger(cli, config):
    return lambda *arguments: cli("ledger", *arguments, "--config", config)


def test_sessions_are_listed_newest_first_a_page_at_a_time(ledger):
    page = json.loads(ledger("list", "--json", "--limit", 2).out)
    assert [each["id"] for each in page["sessions"]] == ["s4", "s3"]
    older = ledger("list", "--before", page["next"]).out
    assert "2026-03-01 21:30:00+08:00" in older
    assert "s3" not in older
    assert ledger("list", "--card", "0a:00:b0:01", "--state", "Unsettled").out.count("\n") == 2


def test_a_receipt_has_the_bands_both_balances_and_the_tac(ledger):
    text = " ".join(ledger("show", "s1").out.split())
    assert "peak 3.0000 1.02500 0.80000 3.08 2.40 5.48 valley 3.0000" in text
    assert "Debited 7.61 Balance before 100.00 Balance after 92.39 TAC 0012E456" in text
    assert "Energy so far 6.0000 kWh" in " ".join(ledger("show", "s4").out.split())
    assert json.loads(ledger("show", "s1", "--json").out)["amount"] == "7.61"


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ((), "s1 s2 s3 s4"),
        (("--to", "2026-03-01"), "s1 s2"),
        (("--from", "2026/3/2", "--to", "2026-03-02 09:00"), "s3"),
        (("--to", "2026-03-01", "--timezone", "UTC", "--pile", "P1"), "s1 s3"),
        (("--from", "2027-01-01"), ""),
    ],
)
def test_an_export_covers_whole_local_days(ledger, options, ids):
    lines = ledger("export", "--format", "jsonl", *options).out.splitlines()
    assert [json.loads(line)["id"] for line in lines] == ids.split()


def test_field_case_4_an_export_is_safe_in_a_spreadsheet_and_imports_again(
    ledger, cli, config, tmp_path
):
    path = tmp_path / "out.csv"
    assert json.loads(ledger("export", "-o", path, "--json").out)["rows"] == 4
    assert path.read_bytes().startswith(b"\xef\xbb\xbfid,")
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    first = [rows[0][name] for name in ("card", "tac", "started_at", "service_fee", "amount")]
    assert first == [f"'{SERIAL}", "'0012E456", "2026-03-01 21:30:00", "3.60", "7.61"]
    parts = [part for row in rows for cell in row.values() for part in cell.split(";")]
    assert not [part for part in parts if part.startswith(("=", "+", "-", "@"))]
    assert cli("lists", "import", path, "--list", "blocked", "--config", config).status == 0
    listed = json.loads(cli("lists", "show", "--json", "--config", config).out)["cards"]
    assert [row["card"] for row in listed] == ["00000001", SERIAL, "0A00B001", "0A00B002"]


def test_an_export_that_fails_midway_leaves_the_old_file(ledger, tmp_path):
    url = f"sqlite:///{tmp_path}/ledger.db"
    with Ledger.open(url, "P1") as opened, opened.database.write() as connection:
        connection.exec_driver_sql("UPDATE sessions SET body = '{' WHERE id = 's3'")
    path = tmp_path / "out.csv"
    path.write_text("old")
    assert "damaged" in refusal(ledger("export", "-o", path), status=1)
    assert path.read_text() == "old"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["ledger.db", "ledger.db-wal", "pile.toml", "no/a.csv", "a.xls"])
def test_an_export_refuses_a_wrong_output(ledger, tmp_path, name):
    assert refusal(ledger("export", "-o", tmp_path / name))
    assert ledger("show", "s1").status == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("show", "s9"), "no session 's9'"),
        (("list", "--state", "paid"), "--state"),
        (("export", "--from", "1/2/2026"), "--from"),
        (("totals", "--from", "2026-03-02", "--to", "2026-03-01"), "--to is not after"),
        (("totals", "--timezone", "Mars"), "--timezone"),
    ],
)
def test_a_wrong_argument_is_named(ledger, arguments, message):
    assert message in refusal(ledger(*arguments))


def test_reading_a_ledger_never_makes_one(cli, tmp_path):
    assert "no ledger" in refusal(cli("ledger", "list", "--config", write_settings(tmp_path)))
    assert not (tmp_path / "ledger.db").exists()


def test_daily_totals_by_band_count_final_bills(ledger):
    rows = json.loads(ledger("totals", "--json").out)["totals"]
    assert [tuple(row.values()) for row in rows] == [
        ("2026-03-01", "peak", 1, 3000, "3.08", "2.40", "5.48"),
        ("2026-03-01", "valley", 2, 9000, "2.79", "3.60", "6.39"),
        ("2026-03-02", "valley", 1, 6000, "1.86", "2.40", "4.26"),
    ]
    assert "2026-03-01  valley" in ledger("totals").out


def test_daily_totals_by_pile_show_what_is_still_owed(ledger):
    rows = json.loads(ledger("totals", "--by", "pile", "--json").out)["totals"]
    assert [(row["pile"], row["amount"], row["debited"], row["unsettled"]) for row in rows] == [
        ("P1", "7.61", "7.61", "0.00"),
        ("P2", "4.26", "4.26", "0.00"),
        ("P1", "4.26", "0.00", "4.26"),
    ]
    both = ledger("totals", "--by", "band", "--by", "pile", "--format", "csv").out.splitlines()
    assert both[3] == "2026-03-01,P2,valley,1,6000,1.86,2.40,4.26"
