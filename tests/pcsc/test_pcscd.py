"""The driver through pyscard and a real pcscd, which dials the emulator on 127.0.0.1.

A machine has room for one pcscd, so everything that needs it is in one test.
"""

import os
import random
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path

import httpx
import pytest

from chargecard.errors import Failure
from chargecard.readers.contract import (
    CardGone,
    CardKind,
    ReaderConfig,
    ReaderOffline,
    SamNotPowered,
)
from chargecard.readers.registry import open_reader
from chargecard.rig.demo import TARIFF
from chargecard.sim.bench import Emulator
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.mifare import FACTORY_KEY
from chargecard.sim.pcsc import vpcd
from chargecard.sim.pcsc.bench import offer
from tests.sim.chips import ATR, Echo, answer, apdu, echo_sam

PCSCD = shutil.which("pcscd") or shutil.which("pcscd", path="/usr/sbin")
RUN = Path("/run/pcscd")
PATIENCE_S = 40


def obstacle():
    if PCSCD is None:
        return "pcscd is not installed"
    if vpcd.find_library() is None:
        return "vsmartcard-vpcd is not installed"
    if find_spec("smartcard") is None:
        return 'pyscard is not installed: pip install ".[pcsc]"'
    if not os.access(RUN if RUN.exists() else RUN.parent, os.W_OK):
        return f"pcscd needs the right to write {RUN}"
    # Read, not dialled: a connection would make systemd start the system's own pcscd.
    if str(RUN / "pcscd.comm") in Path("/proc/net/unix").read_text():
        return "another pcscd runs, or systemd holds its socket"
    return None


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_S
    while True:
        with suppress(ReaderOffline, httpx.TransportError):
            if result := condition():
                return result
        if time.monotonic() > deadline:
            return condition() or pytest.fail("the condition never came true")
        time.sleep(0.05)


@contextmanager
def running(*command):
    process = subprocess.Popen(command)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(PATIENCE_S)
        finally:
            process.kill()


def offer_on_free_ports(stack, bay):
    # Six in a row, below the range that the kernel hands out.
    for port in random.Random(os.getpid()).sample(range(20000, 30000, 10), 20):
        with suppress(Failure):
            return stack.enter_context(offer(bay, port, {}))
    pytest.fail("no six free ports in a row")


@pytest.fixture
def stack():
    if reason := obstacle():
        (pytest.fail if os.environ.get("CHARGECARD_REQUIRE_SERVICES") == "1" else pytest.skip)(
            reason
        )
    with ExitStack() as stack:
        yield stack


@pytest.mark.long
def test_the_driver_and_a_whole_session_work_through_a_real_pcscd(stack, tmp_path):
    emulator = Emulator("pcsc", sams={1: make_sam(), 2: echo_sam()})
    made = offer_on_free_ports(stack, emulator.bay)
    pcscd = stack.enter_context(running(PCSCD, "-f", "--critical", "-c", made.configuration))
    config = ReaderConfig(made.port, "pcsc")

    def opened():
        assert pcscd.poll() is None, "pcscd has ended"
        return open_reader(config)

    with eventually(opened) as reader:
        with pytest.raises(ReaderOffline, match="in use by another program"):
            open_reader(config)
        check_sams(reader)
        check_cards(reader, emulator)
    with open_reader(config) as reader:
        assert reader.sam_apdu(2, apdu(3)) == answer(3), "it kept its power"
        with pytest.raises(SamNotPowered):
            reader.sam_apdu(1, apdu(3))

    check_outside_client(emulator.bay, made.port)
    charge(emulator, made.port, tmp_path)

    with open_reader(config) as reader:
        pcscd.terminate()
        pcscd.wait(PATIENCE_S)
        with pytest.raises(ReaderOffline):
            reader.find_card()
    with pytest.raises(ReaderOffline, match="start pcscd"):
        open_reader(config)


def check_sams(reader):
    assert reader.version().endswith("hardware 1.0, software 1.5")
    assert reader.sam_slots == 2
    with pytest.raises(SamNotPowered):
        reader.sam_apdu(2, apdu(1))
    assert reader.sam_power_on(2) == ATR
    reader.sam_power_off(2)
    assert reader.sam_power_on(2) == ATR
    assert reader.sam_apdu(2, apdu(1, 200)) == answer(1, 200)


def check_cards(reader, emulator):
    assert reader.find_card() is None
    assert reader.find_card(100) is None
    mifare = make_card("m1-blank")
    emulator.bay.present(mifare)
    assert reader.find_card(PATIENCE_S * 1000).kind == CardKind.MIFARE
    reader.authenticate(4, FACTORY_KEY)
    reader.storage.store_value(4, 500)
    reader.storage.decrement(4, 120)
    assert reader.read_block(4)[:4] == mifare.blocks[4][:4] == (380).to_bytes(4, "little")

    card = Echo(type_b=True)
    emulator.bay.present(card)
    with pytest.raises(CardGone):
        reader.card_apdu(apdu(1))
    assert reader.find_card(PATIENCE_S * 1000).kind == CardKind.TYPE_B
    assert reader.card_apdu(apdu(2)) == answer(2)
    emulator.faults.inject(Fault(FaultKind.PULL_AFTER, apdu=apdu(3)))
    with pytest.raises(CardGone):
        reader.card_apdu(apdu(3))
    assert card.ran == [apdu(2), apdu(3)]
    assert reader.find_card() is None


def check_outside_client(bay, name):
    """One that shares the reader and resets nothing, as pcsc_scan and most tools do."""
    from smartcard import scard

    _, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)

    def watched():
        _, state, atr = scard.SCardGetStatusChange(context, 0, [(name, 0)])[1][0]
        return bytes(atr).hex(), bool(state & scard.SCARD_STATE_MUTE)

    def connected():
        result, handle, _ = scard.SCardConnect(context, name, scard.SCARD_SHARE_SHARED, 3)
        if result != scard.SCARD_S_SUCCESS:
            return ""
        atr = bytes(scard.SCardStatus(handle)[4]).hex()
        scard.SCardDisconnect(handle, scard.SCARD_LEAVE_CARD)
        return atr

    purse, mifare = "3b868001434353494d3161", "3b8f8001804f0ca000000306030001000000006a"
    for kind, atr in [("purse", purse), ("m1-blank", mifare), (None, "")] * 2:
        bay.present(make_card(kind)) if kind else bay.remove()
        eventually(lambda atr=atr: watched() == (atr, not atr))
        assert connected() == atr
    scard.SCardReleaseContext(context)


def charge(emulator, reader_name, folder):
    """`chargecard serve` in a process of its own. The card is torn away in the debit."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        listen = f"127.0.0.1:{probe.getsockname()[1]}"
    (folder / "tariff.toml").write_text(TARIFF)
    settings = folder / "chargecard.toml"
    settings.write_text(
        f'reader = {{ driver = "pcsc", port = "{reader_name}" }}\n'
        f'api.listen = "{listen}"\n'
        'tariff.file = "tariff.toml"\n'
    )
    bay, card = emulator.bay, make_card("purse")
    with (
        running(sys.executable, "-m", "chargecard", "serve", "--config", settings),
        httpx.Client(base_url=f"http://{listen}/v1", trust_env=False, timeout=PATIENCE_S) as api,
    ):

        def post(route, **body):
            api.post(f"/connectors/1/{route}", json=body).raise_for_status()

        def session_in(state):
            return next(
                (s for s in api.get("/sessions").json()["sessions"] if s["state"] == state), None
            )

        def seen(kind):
            return [event["type"] for event in api.get("/events?after=0").json()["events"]].count(
                kind
            )

        eventually(lambda: api.get("/health").status_code == 200)
        api.headers["Authorization"] = f"Bearer {(folder / 'api.token').read_text().strip()}"
        post("plug", meter_wh=1000)
        bay.present(card)
        eventually(lambda: session_in("charging"))
        eventually(lambda: "200.00" in bay.display)
        bay.remove()
        eventually(lambda: seen("card_removed"))
        post("stop", meter_wh=1090, reason="Local")
        eventually(lambda: session_in("unsettled"))
        emulator.faults.inject(Fault(FaultKind.PULL_AFTER, apdu=b"\xe0\x7e", target="card"))
        bay.present(card)
        eventually(lambda: bay.card is None)
        bay.present(card)
        session = eventually(lambda: session_in("settled"))

        amount = Decimal(session["amount"])
        assert amount > 0
        assert card.memory.balance == (200 - amount) * 100
        assert session["tac"]
        eventually(lambda: str(200 - amount) in bay.display)
