"""The suite for all drivers runs on the basic frame. Here it runs on the compact one."""

import pytest

from chargecard.sim.bench import Bench
from tests.readers.conftest import card, reader, sam  # noqa: F401
from tests.readers.test_contract import *  # noqa: F403
from tests.readers.test_link_rules import *  # noqa: F403


@pytest.fixture
def driver():
    return "sam8"


@pytest.fixture
def bench(sam):  # noqa: F811
    return Bench("sam8", reader_options={"frame": "compact"}, sams={1: sam})
