"""The whole driver contract again, on the emulated models that the default one does not cover."""

import pytest

from chargecard.sim.bench import Bench
from tests.readers import test_contract
from tests.readers.conftest import card, reader, sam  # noqa: F401
from tests.readers.test_contract import *  # noqa: F403


@pytest.fixture
def driver():
    return "pcsc"


@pytest.fixture(params=["MR881", "standard"])
def bench(request, sam):  # noqa: F811
    if request.param == "MR881" and request.function is _AFTER_A_RESTART:
        pytest.skip("behind the switch, 6300 cannot show that a command did not run")
    return Bench("pcsc", options={"model": request.param}, sams={1: sam})


_AFTER_A_RESTART = test_contract.test_field_case_13_after_a_restart_the_sam_can_be_powered_again
