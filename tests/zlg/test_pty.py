"""Through a real serial port, on the real clock."""

import pytest

from chargecard.readers.contract import ReaderConfig
from chargecard.readers.registry import open_reader
from chargecard.sim.bench import Emulator
from chargecard.sim.endpoints import Pty
from chargecard.sim.server import Server
from tests.sim.chips import Echo, answer, apdu
from tests.zlg.benches import MODULES


@pytest.mark.parametrize(("driver", "baud"), [("zlg600a", 115200), ("zsn603", 4800)])
def test_a_factory_module_serves_the_driver_and_then_the_api(tmp_path, driver, baud):
    emulator = Emulator(driver)
    emulator.bay.present(Echo())
    with Server(emulator.cable, Pty(tmp_path / "tty"), emulator.bay) as server:
        with open_reader(ReaderConfig(server.port, driver, baud)) as reader:
            assert reader.find_card()
            assert reader.card_apdu(apdu(1), harmless=True) == answer(1)
        with MODULES[driver].open(server.port) as module:
            assert module.version().startswith(driver.upper())
            assert module.baud == baud
