"""How many commits and exchanges a tap waits for, and what a resting card costs."""

import itertools

import pytest

from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from dcp_protocol.commands import ACTIVATE, RF_OFF, RF_ON
from dcp_protocol.frames import parse


class Counted(SimulatedPile):
    """`commits` has a list for each: the types of its events, or a session's state."""

    def __init__(self, folder, **options):
        super().__init__(folder, **options)
        self.run(2)
        self.commits = []
        write = self.pile.ledger.write

        def counting():
            self.commits.append([])
            return write()

        self.pile.ledger.write = counting
        self.host.listeners.append(
            lambda events: self.commits[-1].extend(e.get("state") or e["type"] for e in events)
        )

    def until(self, state, *cards):
        """The commits and the activations of a tap, up to `state`."""
        self.commits.clear()
        activations = []
        self.bay.after.append(lambda op: op.name == "activate" and activations.append(op))
        self.bay.present(*cards)
        self.run_until(lambda: any(state in each for each in self.commits))
        self.bay.after.pop()
        commits = list(self.commits)
        self.lift()
        while state not in commits[-1]:
            commits.pop()
        return commits, len(activations)


@pytest.fixture
def pile(tmp_path):
    with Counted(tmp_path) as pile:
        pile.controller.plug(1, 0)
        yield pile


def test_a_quick_purse_waits_for_its_intent_and_its_result_alone(pile):
    card = make_card("purse")
    assert pile.until("charging", card) == ([["card_presented", "locking"], ["charging"]], 1)
    pile.controller.stop(1, 10, "Local")
    pile.run(1)
    assert pile.until("settled", card) == ([["card_presented", "settling"], ["settled"]], 1)


@pytest.mark.parametrize(
    ("driver", "kind", "times"),
    [("dcp", "purse", {"card_ms": 100}), ("dcp", "m1-value", {}), ("zlg600a", "purse", {})],
    ids=["slow purse", "Mifare", "no lights"],
)
def test_any_other_card_is_announced_before_the_work_on_it(tmp_path, driver, kind, times):
    with Counted(tmp_path, bench=Bench(driver, options=times, sams={1: make_sam()})) as pile:
        pile.controller.plug(1, 0)
        assert pile.until("charging", make_card(kind))[0][0] == ["card_presented"]


def test_a_start_looks_for_the_card_that_has_just_paid_in_the_same_wallet(pile):
    paid = make_card("purse")
    pile.tap(paid)
    pile.controller.stop(1, 10, "Local")
    pile.tap(paid)
    pile.controller.unplug(1)
    pile.controller.plug(1, 10)
    assert pile.until("charging", make_card("purse-b"))[1] == 2


@pytest.mark.parametrize("kind", ["purse-foreign", "purse-expired", "purse"])
def test_a_resting_card_that_draws_a_new_uid_each_time_writes_nothing(pile, kind):
    card, serials = make_card(kind, uid="08000000"), itertools.count()

    def redraw(operation):
        if operation.name == "activate":
            card.uid = b"\x08" + next(serials).to_bytes(3)

    pile.bay.before.append(redraw)
    pile.bay.present(card)
    pile.run(2)
    assert pile.commits
    pile.commits.clear()
    pile.run(5)
    assert pile.commits == []


def test_a_forgotten_card_is_polled_less_often_and_its_next_tap_still_counts(pile):
    card = make_card("purse")
    pile.bay.present(card)
    pile.run(1)
    assert pile.pile.step() == 0.15
    pile.run(3)
    assert pile.pile.step() == 0.25
    pile.bay.remove()
    pile.run(1.3)
    assert pile.until("stopping", card)[0][-1] == ["card_presented", "stopping"]


@pytest.mark.parametrize("baud", [9600, 57600, 115200])
def test_the_field_stays_off_and_then_on_for_6_ms(tmp_path, baud):
    """From the end of one command's reply to the end of the next command."""
    with SimulatedPile(tmp_path, settings={"reader": {"baud": baud}}) as pile:
        pile.bay.present(make_card("purse"))
        pile.run(1)
        frames = list(pile.pile.frames)
    at = max(n for n, each in enumerate(frames) if parse(each.data).code == RF_OFF.code)
    _, is_off, on, is_on, activate = frames[at : at + 5]
    assert (parse(on.data).code, parse(activate.data).code) == (RF_ON.code, ACTIVATE.code)
    for reply, command in ((is_off, on), (is_on, activate)):
        assert command.at_s + len(command.data) * 10 / baud - reply.at_s > 0.00599
