"""A pile whose ledger was restored, lost or altered."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from billing.errors import LedgerError
from billing.fleet import recover
from billing.ledger.migrate import copy_file
from billing.lists import ListRow
from billing.lists_store import put_rows
from billing.session import State
from chargecard.api.server import sole_service
from chargecard.settings import load_settings
from tests.billing.samples import refusal
from tests.fleet.support import chain, charge, printed, store, versions

pytestmark = pytest.mark.long


@pytest.fixture
def on_pile(fleet, cli):
    return lambda *words: cli("ledger", *words, "--config", fleet.config_of("A"))


@pytest.fixture
def on_centre(fleet, cli):
    return lambda *words: cli("ledger", *words, "--config", fleet.config)


@pytest.fixture
def restored(fleet):
    """Session 2 was charging at the backup. It and session 3 have reached the centre since."""
    pile, second = fleet.ledger("A"), list(versions("A", 2))
    charge(pile, 1)
    store(pile, second[:3])
    copy_file(pile.database.path, fleet.folder / "backup.db")
    store(pile, second[3:5])
    charge(pile, 3)
    fleet.sync(pile)
    pile.close()
    (fleet.folder / "backup.db").replace(pile.database.path)
    return fleet.open("A")


def rejoin(fleet, pile, on_pile, on_centre):
    before = chain(fleet.centre, "A")
    assert on_centre("central", "recover", "A").status == 0
    done = printed(on_pile("sync", "--recover", "--json"))
    assert chain(pile) == chain(fleet.centre, "A")
    assert chain(pile)[: len(before)] == before
    assert sorted(pile.sessions().sessions, key=repr) == sorted(
        fleet.centre.sessions().sessions, key=repr
    )
    assert on_pile("verify").status == on_centre("verify").status == 0
    return done["recovered"]


def test_a_restored_pile_is_reported_on_both_sides_and_still_pulls(fleet, restored, on_pile):
    before = chain(fleet.centre, "A")
    with fleet.centre.database.write() as connection:
        put_rows(connection, [ListRow("11111111", "blocked")])
    outcome = on_pile("sync")
    assert (outcome.status, "was restored" in outcome.err) == (1, True)
    assert (fleet.alarms(), len(restored.listed("11111111"))) == ([("A", "restored")], 1)

    charge(restored, 4, 5, 6)  # now it is longer than the centre's copy
    assert fleet.sync(restored).alarm == "rewritten"
    assert fleet.alarms() == [("A", "restored"), ("A", "rewritten")]
    assert chain(fleet.centre, "A") == before


def test_recovery_keeps_both_histories(fleet, restored, on_pile, on_centre):
    cut_short = list(versions("A", 2, wh=10))[3]  # the restored service ended it at an old reading
    store(restored, [cut_short, cut_short.changed(State.NEEDS_UNLOCK, sam=None)])
    charge(restored, 4)
    fleet.sync(restored)
    done = rejoin(fleet, restored, on_pile, on_centre)
    assert [done[key] for key in ("common", "fetched", "appended", "set_aside")] == [11, 9, 7, 2]
    assert restored.open_sessions() == [list(versions("A", 2))[4]]  # with its GMAC again
    assert len(restored.sessions().sessions) == 4

    assert printed(on_centre("central", "clear", "A", "--json"))["cleared"] == 1
    charge(restored, 5)
    assert (fleet.sync(restored).pushed, fleet.alarms()) == (7, [])
    assert "central recover A" in refusal(on_pile("sync", "--recover"), 1)  # it was for once
    with pytest.raises(LedgerError, match="append-only"), restored.database.write() as connection:
        connection.exec_driver_sql("DELETE FROM entries")


def test_a_lost_ledger_comes_back_from_the_centre(fleet, restored, on_pile, on_centre):
    restored.close()
    restored.database.path.unlink()
    pile = fleet.open("A")
    assert fleet.sync(pile).alarm == "restored"
    assert rejoin(fleet, pile, on_pile, on_centre)["fetched"] == 20


def test_a_session_that_only_the_pile_went_on_with_keeps_its_steps(fleet, on_pile, on_centre):
    pile, steps = fleet.ledger("A"), list(versions("A", 1))
    store(pile, steps[:3])
    fleet.sync(pile)
    store(pile, [*steps[3:6], replace(steps[6], reason="altered")])
    with closing(sqlite3.connect(pile.database.path)) as file:
        file.executescript(
            "DROP TRIGGER entries_no_update; UPDATE entries SET hash = '' WHERE seq = 5"
        )
    done = fleet.sync(pile)
    assert (done.alarm, done.synced_to) == ("broken_chain", 4)
    assert on_centre("central", "recover", "A").status == 0
    assert fleet.sync(pile).alarm == "broken_chain"  # this does not use up the leave to recover
    assert printed(on_pile("sync", "--recover", "--json"))["recovered"]["appended"] == 4
    assert fleet.centre.session(steps[0].id).state is State.SETTLED


def test_a_recovery_that_is_refused_or_fails_changes_nothing(
    fleet, restored, on_pile, on_centre, monkeypatch
):
    charge(restored, 4)
    before = chain(restored)
    assert "central recover A" in refusal(on_pile("sync", "--recover"), 1)
    on_centre("central", "recover", "A")
    with sole_service(load_settings(fleet.config_of("A"))):
        assert "stop it first" in refusal(on_pile("sync", "--recover"), 1)

    def fail(*_):
        raise LedgerError("the disk is full")

    monkeypatch.setattr(recover, "_append_again", fail)
    assert "full" in refusal(on_pile("sync", "--recover"), 1)
    assert chain(restored) == before
