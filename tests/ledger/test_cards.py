"""The numbers that a card goes by, and what it owes."""

import shutil
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest

from billing.card_ids import card_names
from billing.ledger import cards
from billing.ledger.store import Ledger, Listing
from billing.session import Scheme, State
from tests.billing.samples import NOON
from tests.fleet.support import store, versions
from tests.ledger.support import sql

RELEASED = Path(__file__).with_name("fixtures") / "v0.1" / "ledger.db"
SERIAL = "86001234000000000042"


@pytest.fixture
def ledger(tmp_path):
    with Ledger.open(f"sqlite:///{tmp_path}/ledger.db", "A") as opened:
        yield opened


def on_account(number, card="0A00B001"):
    """Charging, unsettled and settled, for 9.13."""
    *_, charging, ended, _, _, _ = versions("A", number, card=card)
    steps = (charging, ended, replace(ended, state=State.SETTLED))
    return [replace(each, scheme=Scheme.ACCOUNT, evidence={}) for each in steps]


@pytest.mark.parametrize(
    ("uid", "serial", "names"),
    [
        ("0A00B001", SERIAL, ("0A00B001", SERIAL, "1234000000000042")),
        ("0A00B001", "6600000000001234", ("0A00B001", "6600000000001234")),
        ("0A00B001", None, ("0A00B001",)),
        ("08A1B2C3", SERIAL, (SERIAL, "1234000000000042")),
        ("", SERIAL, (SERIAL, "1234000000000042")),
        ("08A1B2C3", None, ()),
        ("00000000", None, ()),
        ("08A1B2C3D4E5F6", None, ("08A1B2C3D4E5F6",)),
        ("08A1B2C3", "6600000000001234", ("08A1B2C3", "6600000000001234")),
    ],
)
def test_a_cards_names(uid, serial, names):
    assert card_names(uid, serial) == names


def test_a_named_card_holds_money_and_an_account_card_does_not(ledger):
    store(ledger, on_account(1))
    for _ in range(2):
        with ledger.write() as transaction:
            transaction.name_card(SERIAL, card_names("0A00B002", SERIAL))
    assert ledger.holds_money("0A00B002") and not ledger.holds_money("0A00B001")


def test_a_card_owes_its_account_sessions_and_its_receivables(ledger):
    store(ledger, [*on_account(1), *on_account(2, "0A00B002"), *versions("A", 3, card=SERIAL)])
    with ledger.write() as transaction:
        for card in ("0A00B001", SERIAL):
            transaction.append("receivable", {"card": card, "session": "S", "amount": "0.07"}, NOON)
    assert (ledger.owed(SERIAL), ledger.owed("0A00B003")) == (Decimal("0.07"), 0)
    for version, owed in zip(on_account(4), ("9.20", "18.33", "18.33"), strict=True):
        store(ledger, [version])
        assert ledger.owed("0A00B001") == Decimal(owed)
    with ledger.write() as transaction:
        cards.rebuild(transaction.connection)
    assert ledger.owed("0A00B001") == Decimal("18.33")


@pytest.mark.parametrize(
    ("name", "expires_ms", "credit", "unlimited"),
    [
        ("allowed", None, None, True),
        ("allowed", NOON + 1, None, True),
        ("allowed", NOON, None, False),
        ("allowed", None, "0.00", False),
        ("master", None, None, False),
    ],
)
def test_credit_is_unlimited_while_an_allowed_row_has_none(
    ledger, name, expires_ms, credit, unlimited
):
    add = "INSERT INTO card_lists (card, list, expires_ms, credit) VALUES ('0A00B001', ?, ?, ?)"
    sql(ledger.database.path, add, name, expires_ms, credit)
    assert ledger.gives_unlimited_credit(NOON) is unlimited
    assert ledger.listed("0A00B001")[0].credit == (Decimal(0) if credit else None)


def test_an_upgrade_finds_names_and_debts_in_a_released_ledger(tmp_path):
    path = shutil.copy(RELEASED, tmp_path)
    sql(path, "UPDATE card_lists SET group_name = 'ｂｕｓｅｓ' WHERE list = 'allowed'")
    with Ledger.open(f"sqlite:///{path}", "P0001") as ledger:
        assert (ledger.owed("0A00000D"), ledger.owed("0A00000C")) == (5, 0)
        assert ledger.listed("0A00000D") == [Listing("allowed", "buses", None, None)]
        assert not ledger.holds_money("0A00000D")
    named = "SELECT name FROM card_names WHERE card = ? AND name != card ORDER BY name"
    assert sql(path, named, "0A00000C") == [("0000000167772172",)]
    assert sql(path, named, "86000000000167772160") == [("0000000167772160",), ("0A000000",)]
    assert sql(path, named, "86000000000167772171") == [("0000000167772171",)]  # the desk's
    assert sql(path, named, "86000000000167772167") == []  # its lock was never proven
