import pytest

from chargecard.readers.registry import DRIVERS
from chargecard.sim.bench import Bench
from tests.sim.chips import Echo, echo_sam


@pytest.fixture(params=DRIVERS)
def driver(request):
    return request.param


@pytest.fixture
def sam():
    return echo_sam()


@pytest.fixture
def bench(driver, sam):
    return Bench(driver, sams={1: sam})


@pytest.fixture
def reader(bench):
    with bench.open() as reader:
        yield reader


@pytest.fixture
def card(bench, reader):
    """A CPU card that the reader has found."""
    card = Echo()
    bench.bay.present(card)
    assert reader.find_card()
    return card
