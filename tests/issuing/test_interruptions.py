"""Each fault at each step of each movement: the same command, run again, completes it once."""

from contextlib import contextmanager
from itertools import count

import pytest

from billing.errors import LedgerError
from billing.ledger.database import Database
from chargecard.cards.mifare import SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile
from chargecard.errors import Failure
from chargecard.sim.builtin import TEST_KEYS, DirectBlocks, make_card
from chargecard.sim.faults import Fault
from tests.issuing.support import contents

JOBS = {
    "issue": ("m1-blank", "issue", "30", "30.00"),
    "load": ("purse", "top_up", "30", "230.00"),
    "add": ("m1-value", "top_up", "30", "230.00"),
    "unlock-purse": ("purse-locked", "unlock", "30", "170.00"),
    "unlock-mifare": ("m1-value", "unlock", "30", "170.00"),
}
every_job = pytest.mark.parametrize("job", JOBS)


class Crash(BaseException):
    pass


def card_for(job, n):
    card = make_card(JOBS[job][0], uid=n.to_bytes(4))
    if job == "unlock-mifare":
        profile = MifareProfile()
        value = ValueCard(DirectBlocks(card), card.uid, SoftwareKeys(TEST_KEYS, profile), profile)
        value.write(value.read().lock(b"\x99" * 6, bytes.fromhex("20260101080000")))
    return card


def sweep(desk, job, interrupt):
    """`interrupt(n)` arms the nth step, and gives a function that says whether it struck."""
    _, action, amount, after = JOBS[job]
    for n in count(1):
        card, struck = card_for(job, n), interrupt(n)
        try:
            desk.run(card, action, amount)
        except (Failure, LedgerError, Crash):
            assert struck()
            desk.run(card, action, amount)
        else:
            if not struck():
                break
        assert contents(card) == (after, False), f"step {n}"
    done = desk.movements("done")
    assert n > 2
    assert len(done) == len({each["card"] for each in done}) == n
    assert [each["flags"] for each in done] == [[]] * n
    assert desk.audit().warnings.first == []


@pytest.mark.sampled
@every_job
@pytest.mark.parametrize("kind", ["pull_before", "pull_after", "reply_lost", "restart_after"])
def test_a_fault_at_any_exchange_moves_the_money_once(desk, job, kind):
    def interrupt(n):
        fired = desk.faults.fired.total()
        desk.faults.inject(Fault(kind, target="card", nth=n))
        return lambda: desk.faults.fired.total() > fired

    sweep(desk, job, interrupt)


@pytest.mark.sampled
@pytest.mark.parametrize("job", ["issue", "add", "unlock-mifare"])
@pytest.mark.parametrize("at_byte", [1, 3, 8, 15])
def test_a_half_written_block_moves_the_money_once(desk, job, at_byte):
    def interrupt(n):
        fired = desk.faults.fired.total()
        desk.faults.inject(Fault("torn_write", nth=n, at_byte=at_byte))
        return lambda: desk.faults.fired.total() > fired

    sweep(desk, job, interrupt)


class Fuse:
    def __init__(self, error=Crash):
        self.error, self.left = error, 0

    def arm(self, n):
        self.left = n
        return lambda: self.left <= 0

    def step(self, *_):
        self.left -= 1
        if self.left == 0:
            raise self.error("the disk is full")


@pytest.mark.sampled
@every_job
def test_a_crash_before_or_after_any_card_command_moves_the_money_once(desk, job):
    fuse = Fuse()
    desk.bay.before.append(fuse.step)
    desk.bay.after.append(fuse.step)
    sweep(desk, job, fuse.arm)


@pytest.mark.sampled
@every_job
@pytest.mark.parametrize("error", [Crash, LedgerError])
def test_a_crash_or_full_disk_at_any_commit_moves_the_money_once(desk, job, error, monkeypatch):
    # Dying after one commit leaves what dying before the next does.
    fuse, write = Fuse(error), Database.write

    @contextmanager
    def failing(database):
        with write(database) as connection:
            yield connection
            fuse.step()

    monkeypatch.setattr(Database, "write", failing)
    sweep(desk, job, fuse.arm)


@every_job
def test_the_intent_is_durable_before_the_card_is_changed(desk, job):
    card, seen = card_for(job, 1), []
    before = card.dump()

    def watch(_):
        if not seen and card.dump() != before:
            seen.append([each["state"] for each in desk.movements()])

    desk.bay.after.append(watch)
    desk.run(card, *JOBS[job][1:3])
    assert seen == [["pending"]]
