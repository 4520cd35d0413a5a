from contextlib import ExitStack

import pytest

from chargecard.sim.builtin import make_card
from tests.service.support import Site


@pytest.fixture
def make_site(tmp_path):
    """`make_site(pile={...}, cards={...})` gives a running pile at 1.00 yuan a kWh."""
    with ExitStack() as stack:

        def make(*, bench=None, tariff=None, **settings):
            options = {"tariff": tariff} if tariff else {}
            site = stack.enter_context(Site(tmp_path, settings=settings, bench=bench, **options))
            site.run(0.5)
            return site

        yield make


@pytest.fixture
def site(make_site):
    return make_site()


@pytest.fixture
def card():
    return make_card("purse")
