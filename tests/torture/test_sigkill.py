"""`chargecard serve` is killed at a card command, and started again, with the auditor watching.

CHARGECARD_FULL_SWEEP=1 runs every case, and not just three.
"""

import os
import random
import sqlite3
import time
from contextlib import ExitStack, closing, suppress

import httpx
import pytest

from billing.ledger.store import Ledger
from chargecard.cards.profile import PurseProfile
from chargecard.rig.torture.audit import TARIFF, audit
from chargecard.rig.torture.wallet import Wallet, Way
from chargecard.rig.torture.witness import Witness
from chargecard.sim.bench import Emulator
from chargecard.sim.builtin import make_sam
from chargecard.sim.endpoints import Pty
from chargecard.sim.server import Server
from tests.service.process import Service, wait_for, write_settings

pytestmark = pytest.mark.long

COMMANDS = {
    Way.GREY_LOCK: ["e040", "e07c", "e042", "e044", "e046", "e07e", "e0ca01"],
    Way.PREPAY: ["8070", "8054", "8072"],
    Way.STORED_VALUE: ["write8", "write9", "write4", "write5"],
}
CASES = [
    (way, command, moment)
    for way, commands in COMMANDS.items()
    for command in commands
    for moment in ("before", "after")
]
if not os.environ.get("CHARGECARD_FULL_SWEEP"):
    CASES = [case for case in CASES if case[1] in ("e07e", "8054", "write5") and "after" in case]


@pytest.mark.parametrize(("way", "command", "moment"), CASES)
def test_sigkill_at_a_card_command(tmp_path, way, command, moment):
    settings = write_settings(tmp_path, api='[cards]\nprepay_amount = "20"')
    (tmp_path / "tariff.toml").write_text(TARIFF)
    Ledger.open(f"sqlite:///{tmp_path / 'ledger.db'}", "P0001").close()
    emulator = Emulator(sams={1: make_sam()})
    bay = emulator.bay
    witness = Witness(bay, emulator.faults, tmp_path / "ledger.db")
    card = Wallet(witness, PurseProfile(), random.Random(0)).issue(way)
    services, kills = [], []

    def kill(operation):
        name = f"write{operation.block}" if operation.name == "write" else operation.data.hex()
        if name.startswith(command) and operation.name in ("apdu", "write") and not kills:
            kills.append(name)
            services[-1].process.kill()
            services[-1].process.wait()

    def start():
        services.append(stack.enter_context(Service(settings)))

    def drive():
        """One turn of a controller that charges 5 kWh. True once nothing is left to do."""
        if services[-1].process.poll() is not None:
            start()
        with suppress(httpx.TransportError):
            state = services[-1].http.get("/connectors/1").json()
            if state["continue"]:
                with bay.lock:
                    witness.disturb()
                    witness.supply(state["session"], 1, 0).dwh = 50_000
                time.sleep(0.01)  # no meter rises in no time
                services[-1].post("stop", meter_wh=5000, reason="Local")
        with bay.lock:
            states = {state for (state,) in witness.db.execute("SELECT state FROM sessions")}
            return kills and "settled" in states and not witness.open_sessions()

    getattr(bay, moment).append(kill)
    with closing(witness.db), ExitStack() as stack:
        stack.enter_context(Server(emulator.cable, Pty(tmp_path / "tty"), bay))
        start()
        services[0].wait_for_health()
        services[0].post("plug", meter_wh=0)
        bay.present(card)
        wait_for(drive, within_s=150)
        with bay.lock:
            outcomes = audit(witness)
    assert (outcomes["settled"], services[0].process.returncode) == (1, -9)
    assert not outcomes["energy_unbilled"]
    with closing(sqlite3.connect(tmp_path / "ledger.db")) as ledger:
        assert ledger.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
