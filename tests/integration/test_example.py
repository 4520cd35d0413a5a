import os
import subprocess
import sys
from decimal import Decimal

import pytest

from chargecard.api.client import Client
from tests.integration.example_pile import ROOT, example_pile


@pytest.mark.long
def test_the_example_controller_charges_a_car_and_the_card_pays_once(tmp_path, cli):
    with example_pile(tmp_path, connectors=1) as (service, control):
        url, token = f"http://127.0.0.1:{service.port}", tmp_path / "api.token"
        assert cli("sim", "create", "mine", "--balance", "50", "--control", control).status == 0
        assert cli("sim", "present", "mine", "--control", control).status == 0
        options = ["--url", url, "--token-file", token, "--energy-wh", "30"]
        run = subprocess.run(
            [sys.executable, ROOT / "examples/controller.py", *options],
            # A proxy that would be refused before any connection, were the variable heeded.
            env=os.environ | {"ALL_PROXY": "none://", "NO_PROXY": "", "no_proxy": ""},
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert run.returncode == 0, run.stderr
        with Client(url, token) as pile:
            [session] = pile.sessions()
            assert pile.connector(1).status == "Available"
        assert (session.energy_wh, session.reason) == (30, "EnergyLimitReached")
        assert session.debited == session.amount > 0
        assert run.stdout.splitlines()[-1] == f"settled: {session.amount} yuan for 30 Wh"
        left = Decimal(50) - session.amount
        assert f"{left} yuan" in cli("sim", "cards", "--control", control).out
        assert cli("sim", "report", "--control", control).status == 0
