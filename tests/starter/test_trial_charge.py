"""`chargecard sim charge` where it cannot charge. test_first_hour.py has it succeed."""

import pytest

from chargecard.api.client import Client
from chargecard.clock import SystemClock
from chargecard.rig import trial_charge
from chargecard.sim.bench import Emulator
from chargecard.sim.control import Control
from chargecard.sim.control_api import serve_control
from tests.service.process import Service, write_settings


@pytest.fixture
def idle_emulator(monkeypatch):
    monkeypatch.setattr(trial_charge, "_START_S", 0)
    with serve_control(Control(Emulator("dcp"), SystemClock()), 0) as port:
        yield port


def test_it_sends_no_made_up_reading_to_a_real_pile(cli, tmp_path, idle_emulator):
    settings = write_settings(tmp_path, port="ttyS1")
    outcome = cli("sim", "charge", "--control", idle_emulator, "--config", settings)
    assert (outcome.status, "no emulator's link" in outcome.err) == (2, True)


def test_it_says_that_the_service_must_run(cli, tmp_path, idle_emulator, chargecard_reader):
    settings = write_settings(tmp_path, port=chargecard_reader.port)
    outcome = cli("sim", "charge", "--control", idle_emulator, "--config", settings)
    assert (outcome.status, "start `chargecard serve`" in outcome.err) == (1, True)


@pytest.mark.long
def test_it_leaves_the_pile_as_it_found_it(cli, tmp_path, idle_emulator, chargecard_reader):
    settings = write_settings(tmp_path, port=chargecard_reader.port)

    def charge(control):
        outcome = cli("sim", "charge", "purse-expired", "--control", control, "--config", settings)
        assert outcome.status == 1
        return outcome.err

    with (
        serve_control(chargecard_reader.control, 0) as control,
        Service(settings) as service,
        Client(f"http://127.0.0.1:{service.port}", service.token) as pile,
    ):
        service.wait_for_health()
        settings.write_text(settings.read_text().replace(":0", f":{service.port}"))
        assert "not on the emulator" in charge(idle_emulator)
        assert "refused as expired" in charge(control)
        assert pile.connector(1).status == "Available"
        paid = cli("sim", "charge", "--control", control, "--config", settings)
        assert (paid.status, "Debited" in paid.out) == (0, True)
        pile.plug(1, 0)
        assert "is in use" in charge(control)
        assert pile.connector(1).plugged
