import datetime
import ipaddress
import json
import os
import shutil
import socket
import ssl
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from chargecard.api.events import MAX_STREAMS
from chargecard.sim.bench import Emulator
from chargecard.sim.builtin import make_sam, restore
from chargecard.sim.endpoints import Pty
from chargecard.sim.server import Server
from tests.service.process import Service, wait_for, write_settings
from tests.service.support import balance

SSE = {"Accept": "text/event-stream"}


@pytest.mark.long
def test_a_session_over_http_and_a_pseudo_terminal_survives_unplugging_and_a_kill(tmp_path, card):
    settings, emulator = write_settings(tmp_path), Emulator(sams={1: make_sam()})

    def reader():
        return Server(emulator.cable, Pty(tmp_path / "tty"), emulator.bay)

    with Service(settings) as service:
        with reader():
            service.wait_for_health()
            service.post("plug", meter_wh=1000)
            emulator.bay.present(card)
            service.wait_for_event(state="charging")
            emulator.bay.remove()
            seen = service.wait_for_event(type="card_removed")["seq"]
        service.wait_for_event(seen, type="reader_offline")  # field case 8, on a real port
        assert service.post("meter", meter_wh=4200)["continue"] is True
        with reader():
            service.wait_for_event(seen, type="reader_online")
    assert (tmp_path / "api.token").stat().st_mode & 0o777 == 0o600

    with reader(), Service(settings) as service:
        service.wait_for_health()
        emulator.bay.present(card)
        service.wait_for_event(state="stopping")
        session = service.post("stop", meter_wh=4200, reason="Local")["session"]
        service.wait_for_event(state="settled")
        assert service.http.get(f"/sessions/{session}").json()["debited"] == "3.20"
        service.process.terminate()
        assert service.process.wait(30) == 0
        assert service.token not in service.log.read_text()
    assert (str(balance(card)), card.memory.locked) == ("196.8", False)


@pytest.mark.long
def test_streams_limits_systemd_and_a_missing_port(tmp_path, cli):
    settings = write_settings(tmp_path)
    with ExitStack() as stack:
        systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        env = os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify")}
        service = stack.enter_context(Service(settings, env))
        assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
        systemd.close()

        offline = service.wait_for_event(type="reader_offline")
        assert str(tmp_path / "tty") in service.http.get("/health").json()["message"]
        second = cli("serve", "--config", settings)
        assert (second.status, "another service" in second.err) == (1, True)

        streams = []
        for _ in range(MAX_STREAMS):
            headers = SSE | {"Last-Event-ID": str(offline["seq"])}
            answer = stack.enter_context(service.http.stream("GET", "/events", headers=headers))
            streams.append((answer, answer.iter_lines()))
            assert next(streams[-1][1]) == "retry: 1000"
        assert service.http.get("/events", headers=SSE).status_code == 429
        service.post("plug", meter_wh=7)
        data = next(line for line in streams[0][1] if line.startswith("data: "))
        assert json.loads(data[6:])["type"] == "plugged"
        streams.pop()[0].close()
        wait_for(lambda: service.http.get("/events?wait=1").status_code == 200)

        service.process.terminate()
        assert service.process.wait(30) == 0
    assert "Traceback" not in service.log.read_text()


@pytest.mark.long
def test_tls(tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=pile")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    certificate = builder.add_extension(address, False).sign(key, hashes.SHA256())
    (tmp_path / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    settings = write_settings(tmp_path, api='tls_cert = "cert.pem"\ntls_key = "key.pem"')
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    with Service(settings, scheme="https", verify=trust) as service:
        assert service.http.get("/sessions").json() == {"sessions": [], "next": None}


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ('port = "tty"', "", "reader.port is missing"),
        ("max_power_kw", "max_power", "did you mean max_power_kw"),
        ("100000000", '"much"', "pile.max_power_kw"),
        ('"dcp"', '"dpc"', "use one of dcp"),
        ('"dcp"', '"dcp"\nbaud = 1234', "baud"),
        ('"dcp"', '"dcp"\ndialekt = "c2"', "dialekt"),
        ("127.0.0.1:0", "0.0.0.0:0", "allow_remote"),
        ("127.0.0.1:0", "8600", "such as 127.0.0.1:8600"),
        ("[api]", '[api]\ntls_cert = "a"\ntls_key = "b"', "api.tls_cert"),
        ("[api]", '[ledger]\nurl = "mysql://root:hunter2@db/x"\n[api]', "ledger.url"),
        ("[api]", '[ledger]\nurl = "sqlite:///no/such/l.db"\n[api]', "does not exist"),
        ("[api]", '[cards.purse]\nunit = "0.03"\n[api]', "cards.purse.unit"),
        ("[api]", '[cards]\naccept = ["prepay"]\n[api]', "prepay_amount"),
        ("[api]", "[api", "line"),
        ("tariff.toml", "absent.toml", "absent.toml"),
    ],
)
def test_a_wrong_setting_is_one_line_and_changes_nothing(tmp_path, cli, old, new, hint):
    settings = write_settings(tmp_path)
    settings.write_text(settings.read_text().replace(old, new))
    outcome = cli("serve", "--config", settings)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert hint in outcome.err and "hunter2" not in outcome.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chargecard.toml", "tariff.toml"]


def test_serve_upgrades_a_released_ledger_in_mid_charge_and_settles_that_charge(tmp_path):
    released = Path(__file__).parents[1] / "ledger/fixtures/v0.1"
    shutil.copyfile(released / "ledger.db", tmp_path / "ledger.db")
    world = json.loads((released / "world.json").read_text(encoding="utf-8"))
    emulator = Emulator(sams={int(slot): restore(dump) for slot, dump in world["sams"].items()})
    reader = Server(emulator.cable, Pty(tmp_path / "tty"), emulator.bay)
    with reader, Service(write_settings(tmp_path)) as service:
        service.wait_for_health()
        running = service.post("meter", meter_wh=4000)
        session = f"/sessions/{running['session']}"
        card = restore(world["cards"][service.http.get(session).json()["card"]])
        assert (running["continue"], card.locked) == (True, True)
        emulator.bay.present(card)
        service.wait_for_event(session=running["session"], state="stopping")
        amount = service.post("stop", meter_wh=5000)["amount"]
        service.wait_for_event(session=running["session"], state="settled")
        settled = service.http.get(session).json()
    assert (settled["energy_wh"], settled["debited"], card.locked) == (5000, amount, False)
    assert balance(card) == Decimal(settled["balance_before"]) - Decimal(amount) < 200
    assert list(tmp_path.glob("ledger.db.before-*"))
