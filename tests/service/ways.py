"""Fixtures that run a test once under each way to pay."""

import pytest

from chargecard.sim.builtin import make_card
from tests.service.support import number

KINDS = {
    "grey_lock": "purse",
    "prepay": "purse-prepay",
    "stored_value": "m1-value",
    "account": "m1-blank",
}


@pytest.fixture(params=KINDS)
def way(request):
    return request.param


@pytest.fixture
def card(way):
    return make_card(KINDS[way])


@pytest.fixture
def make_pile(make_site, card, way):
    def make(**pile):
        site = make_site(pile=pile, cards={"prepay_amount": "50.00"})
        if way == "account":
            site.put_on_list("allowed", number(card))
        return site

    return make


def fill_up(site, card, n=1):
    """The car is full, and stops by itself."""
    site.start(card, n=n)
    site.stop(5000, n=n, after_s=600)
    site.run(1)


def charging(site):
    return [each["connector"] for each in site.get("connectors")["connectors"] if each["continue"]]
