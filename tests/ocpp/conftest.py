import shutil
from contextlib import ExitStack

import pytest

from billing.ledger.store import Ledger
from tests.ocpp.platform import Direct, Server
from tests.ocpp.station import Station


@pytest.fixture(scope="session")
def empty_ledger(tmp_path_factory):
    """Making a ledger takes longer than most of these tests."""
    path = tmp_path_factory.mktemp("ocpp") / "ledger.db"
    Ledger.open(f"sqlite:///{path}", "P0001").close()
    return path


@pytest.fixture(scope="module")
def server():
    with Server() as running:
        yield running


@pytest.fixture
def wire():
    """A module that must have the independent server replaces this with it."""
    return Direct()


@pytest.fixture
def make_station(tmp_path, wire, empty_ledger):
    """`make_station(pile={...})` gives a pile at 1.00 yuan a kWh, accepted by its platform."""
    with ExitStack() as stack:

        def make(*, connect=True, **settings):
            shutil.copy(empty_ledger, tmp_path)
            station = stack.enter_context(Station(tmp_path, wire, **settings))
            station.step()
            if connect:
                station.connect()
            return station

        yield make


@pytest.fixture
def station(make_station):
    return make_station()


@pytest.fixture
def platform(station):
    return station.platform
