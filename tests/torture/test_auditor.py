"""Right outcomes that the auditor must not call violations."""

from dataclasses import dataclass

from chargecard.rig.torture import acts, runs, stories
from chargecard.rig.torture.clerk import Clerk
from chargecard.rig.torture.price_list import PRICE_LISTS
from chargecard.rig.torture.saboteur import Mishap, Trouble
from chargecard.rig.torture.wallet import Way
from chargecard.rig.torture.workshop import Setup
from chargecard.rig.torture.world import World


@dataclass
class StopGoesWrong:
    setup: Setup
    trouble: Trouble
    seconds: int
    full: bool
    seed: int = 1

    def world(self, workshop):
        return World(workshop, self.setup, str(self.seed))

    def play(self, world):
        driver, outlet = world.enrol([world.wallet.issue(Way.GREY_LOCK)]), world.outlets[0]
        world.step()
        acts.start(world, driver, outlet, driver.cards[0], tries=1, tap_first=False)
        outlet.car.full = self.full
        world.charge(self.seconds)
        world.arm(Mishap(self.trouble, 1))
        outlet.stop()
        outlet.unplug()
        world.talk()
        if self.trouble is Trouble.DISK_FULL:
            world.kill()
        stories.come_back(world, Clerk(world))


def test_a_reading_that_waited_is_lost_with_a_stop_that_was_not_stored():
    setup = Setup("dcp", reading_interval_s=300)
    report = runs.run([(0, StopGoesWrong(setup, Trouble.DISK_FULL, 60, full=False))])
    assert report.failures == []
    assert report.unbilled_dwh == {"reading_not_stored": report.metered_dwh} != {}


def test_a_stop_that_is_sent_again_after_a_crash_adds_no_idle_fee():
    setup = Setup("dcp", prices=PRICE_LISTS[2])
    seeds = range(6)  # the restart takes from 0.3 to 45 s
    trials = [StopGoesWrong(setup, Trouble.CRASH_AFTER_COMMIT, 600, True, seed) for seed in seeds]
    report = runs.run(list(enumerate(trials)))
    assert (report.failures, report.outcomes["priced_exactly"]) == ([], 6)
