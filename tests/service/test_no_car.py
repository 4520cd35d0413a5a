"""A card that comes before its car, or after it has gone, pays for no stranger."""

import pytest

from chargecard.service.platform import Verdict
from chargecard.sim.builtin import make_card
from tests.service.ways import card, charging, fill_up, make_pile, way

pytestmark = pytest.mark.sampled

__all__ = ["card", "make_pile", "way"]  # fixtures


@pytest.mark.parametrize(
    ("down_s", "step_s", "waits"), [(10, 0, True), (3 * 3600, 0, False), (10, -3600, False)]
)
def test_its_wait_for_the_car_runs_on_through_an_outage(make_pile, card, down_s, step_s, waits):
    site = make_pile()
    site.tap(card)
    site.clock.step_wall(step_s * 1000)
    site.restart(down_s)
    assert site.plug()["continue"] is waits


def test_a_restart_does_not_lengthen_that_wait(make_pile, card):
    site = make_pile()
    site.tap(card)
    site.restart(40)
    site.run(25)
    assert site.plug()["continue"] is False


def test_a_tap_to_cancel_just_after_the_wait_is_not_locked_for_the_next_car(make_pile, card):
    site = make_pile()
    site.tap(card)
    site.run(62)
    site.tap(card)
    assert (site.plug()["continue"], site.states()) == (False, ["settled"])


def test_but_a_platform_may_order_again_at_once(make_site):
    site = make_site(pile={"connectors": 2})
    orders = site.pile.orders
    orders.stop(orders.start("APP", orders.plan("APP", 1), Verdict("platform")), "Remote")
    orders.start("APP", orders.plan("APP", 2), Verdict("platform"))
    assert site.plug(n=2)["continue"] is True


@pytest.mark.parametrize("chosen", [1, 2])
def test_a_connector_chosen_to_pay_is_not_the_next_drivers(make_pile, card, chosen):
    site = make_pile(connectors=2, pairing="strict")
    fill_up(site, card)
    if chosen == 1:
        site.unplug()
    site.post(f"connectors/{chosen}/select")
    site.tap(card)
    site.unplug()
    site.plug(5000)
    site.plug(n=2)
    site.tap(make_card("purse-b"))
    assert (charging(site), site.refusals()) == ([], ["choose_connector"])
