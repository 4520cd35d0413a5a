"""Every ledger that a release has written must open whole, for ever."""

import json
import shutil
from decimal import Decimal
from pathlib import Path

import pytest

from billing.ledger.store import Ledger
from billing.session import State
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import restore
from chargecard.sim.clock import SimClock
from tests.issuing.support import Counter, contents
from tests.ledger.make_fixture import views
from tests.ledger.support import sql
from tests.service.support import Site

KEPT = Path(__file__).with_name("fixtures")


@pytest.fixture(params=[*sorted(folder.name for folder in KEPT.iterdir()), "now"])
def folder(request, written_now, tmp_path):
    source = written_now if request.param == "now" else KEPT / request.param
    return shutil.copytree(source, tmp_path / "pile")


def read(folder, name):
    return json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))


def assert_holds(now, then):
    """A later version may show more, but nothing less and nothing else."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == then


def test_it_opens_verifies_and_lists_the_same_values(folder):
    entries = sql(folder / "ledger.db", "SELECT pile, seq, at_ms, kind, body, hash FROM entries")
    assert {"session", "movement", "tariff", "stop_conflict"} <= {entry[3] for entry in entries}
    with Ledger.open(f"sqlite:///{folder}/ledger.db", "P0001", create=False) as ledger:
        shown = views(ledger)
    assert shown["verified"]["tacs_checked"] >= 4
    assert_holds(shown, read(folder, "expected"))


def test_its_open_sessions_and_torn_top_up_still_settle(folder):
    world = read(folder, "world")
    cards = {number: restore(dump) for number, dump in world["cards"].items()}
    sams = {int(slot): restore(dump) for slot, dump in world["sams"].items()}
    bench = Bench(sams=sams, clock=SimClock(world["wall_ms"] + 600_000))
    tariff = (folder / "tariff.toml").read_text(encoding="utf-8")
    with Site(folder, settings=world["settings"], tariff=tariff, bench=bench, seed=1) as site:
        desk = Counter(site.pile.ledger, clock=site.clock)
        unfinished = desk.ledger.open_sessions()
        assert len({each.state for each in unfinished}) == 6
        site.run(1)
        site.skip(120)
        site.run(1)
        for session in unfinished:
            card = cards[session.card]
            if session.state is State.NEEDS_UNLOCK:
                desk.run(card, "unlock")
            else:
                site.tap(card)
            settled = desk.ledger.session(session.id)
            assert (settled.state, settled.debited) == (State.SETTLED, session.amount)
            balance, locked = contents(card)
            assert (Decimal(balance), locked) == (session.balance_before - session.amount, False)
        torn = desk.movements()[-3]
        assert desk.run(cards[torn["card"]], torn["action"], torn["amount"]).earlier
        assert desk.audit().warnings.first == []
