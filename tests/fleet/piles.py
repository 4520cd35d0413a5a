"""The real service on emulated readers, as a member of a fleet."""

from chargecard.rig.simulated import SimulatedPile
from chargecard.service.fleet import FleetSync
from tests.service.support import Site


class Pile(Site):
    """Driven without HTTP, since building the application is most of a test's time."""

    def __init__(self, folder, **options):
        SimulatedPile.__init__(self, folder, **options)
        self.link = FleetSync(self.host, self.settings.fleet)
        self.operations = []
        self.bay.after.append(self.operations.append)

    def start(self, card):
        self.controller.plug(1, 0)
        self.tap(card, hold_s=0.5)
        assert self.states()[0] == "charging"

    def stop(self, wh, after_s):
        self.skip(after_s)
        self.controller.stop(1, wh * 10, "Local")

    def unplug(self):
        self.controller.unplug(1)

    def last(self):
        return self.sessions()[0].view()

    def states(self):
        return [session.state for session in self.sessions()]


def leave_locked(site, card):
    site.start(card)
    site.stop(5000, after_s=600)
    site.unplug()
    site.run(1)


def sync_all(*sites):
    """Until a round of all the piles closes no session."""
    for turn in range(5):
        before = [len(site.events) for site in sites]
        for site in sites:
            site.link.run_round()
            site.step()
            assert "fleet" not in site.host.health().warnings
        if turn and before == [len(site.events) for site in sites]:
            return


def ledgers(*sites):
    return [site.pile.ledger for site in sites]
