"""The centre learns cards' numbers, and piles and centres are upgraded in any order."""

from dataclasses import replace
from functools import partial

import pytest

from billing.ledger import migrate
from billing.session import Scheme
from tests.fleet.support import Fleet, store, versions

pytestmark = pytest.mark.long

SERIAL = "86001234000000000042"
NAMES = [
    ("0A00B001", "0A00B001"),
    ("0A00B001", "6600000000001234"),
    (SERIAL, "0A00B002"),
    (SERIAL, "1234000000000042"),
    (SERIAL, SERIAL),
]


def charge_with_each_kind_of_card(pile):
    kinds = [
        ("0A00B001", Scheme.STORED_VALUE, {"serial": "6600000000001234"}),
        (SERIAL, Scheme.GREY_LOCK, {"uid": "0A00B002"}),
        (SERIAL, Scheme.PREPAY, {"uid": "08A1B2C3"}),
        ("0A00B003", Scheme.ACCOUNT, {}),
    ]
    for number, (card, scheme, more) in enumerate(kinds):
        steps = versions("A", number, card=card)
        store(pile, [replace(s, scheme=scheme, evidence={**s.evidence, **more}) for s in steps])


def names(ledger):
    with ledger.database.read() as connection:
        return sorted(map(tuple, connection.exec_driver_sql("SELECT card, name FROM card_names")))


@pytest.fixture
def released(cluster, database, tmp_path, monkeypatch):
    """A fleet whose centre has the first release's schema."""
    with monkeypatch.context() as patch:
        patch.setattr(migrate, "upgrade", partial(migrate.upgrade, revision="0002"))
        made = Fleet(cluster, database, tmp_path)
    with made:
        yield made


def test_the_centre_learns_the_names_that_the_pile_has(fleet):
    charge_with_each_kind_of_card(pile := fleet.ledger("A"))
    fleet.sync(pile)
    assert names(fleet.centre) == names(pile) == NAMES


def test_a_pile_syncs_before_and_after_the_centres_upgrade(released):
    block = "INSERT INTO card_lists (card, list) VALUES ('{}', 'blocked')".format
    charge_with_each_kind_of_card(pile := released.ledger("A"))
    released.query(block("0A00B008"))
    released.sync(pile)
    migrate.upgrade(released.centre.database)
    released.query(block("0A00B009"))
    released.sync(pile)
    assert pile.listed("0A00B008") and pile.listed("0A00B009")
    assert names(released.centre) == NAMES
