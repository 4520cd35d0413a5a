"""The shared suites, on the set-ups that their own run leaves out."""

import pytest

from chargecard.sim.bench import Bench
from tests.readers import test_link_rules
from tests.readers.conftest import card, reader, sam  # noqa: F401
from tests.readers.test_contract import *  # noqa: F403
from tests.readers.test_link_rules import *  # noqa: F403
from tests.zlg.benches import on_i2c

pytestmark = pytest.mark.sampled


@pytest.fixture(params=["zlg600a-classic", "zlg600a-i2c", "zlg600a-classic-i2c", "zsn603-i2c"])
def bench(request, sam):  # noqa: F811
    name, *words = request.param.split("-")
    options = {"frame": "classic"} if "classic" in words else {}
    bench = Bench(name, reader_options=options, sams={1: sam})
    return on_i2c(bench) if "i2c" in words else bench


def test_the_rules_hold_under_a_storm_of_faults(bench):
    """One seed, as polling an emulated I²C bus is slow."""
    test_link_rules.test_the_rules_hold_under_a_storm_of_faults(bench, seed=0)
