"""The real thread and socket, in real time: credentials, reconnection, the service and the demo."""

import datetime
import ipaddress
import json
import logging
import socket
import subprocess
import sys
import threading
from base64 import b64encode
from contextlib import ExitStack, contextmanager, suppress

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from websockets.server import ServerProtocol
from websockets.sync.server import serve

from chargecard.errors import UsageError
from chargecard.ocpp import link
from chargecard.rig.simulated import SimulatedPile
from chargecard.settings import parse_settings
from tests.ocpp.platform import Platform, Server
from tests.service.process import Service, wait_for, write_settings

PASSWORD = "s3cret-of-this-pile"


def certificate(folder, name):
    """Self-signed, for 127.0.0.1. Returns the files of the certificate and its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    day, address = datetime.timedelta(1), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    made = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    files = folder / f"{name}.pem", folder / f"{name}.key"
    files[0].write_bytes(made.public_bytes(pem))
    files[1].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    return files


@pytest.fixture
def join(tmp_path, monkeypatch):
    """`join(url=...)` gives the charge point of a pile whose link runs."""
    monkeypatch.setattr(link, "FIRST_WAIT_S", 0.05)
    monkeypatch.setattr(link, "LONGEST_WAIT_S", 0.3)
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    with ExitStack() as stack:

        def make(**ocpp):
            rig = stack.enter_context(SimulatedPile(tmp_path, settings={"ocpp": ocpp}))
            made = link.Link(rig.host)
            rig.restart()
            made.start()
            stack.callback(made.stop)
            return made.point

        yield make


@contextmanager
def serving(**options):
    with Server(**options) as server:
        server.platform = Platform()
        server.answers = server.serve(server.platform)
        yield server


@contextmanager
def plain_server(handler, **options):
    with serve(handler, "127.0.0.1", 0, **options) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"ws://127.0.0.1:{server.socket.getsockname()[1]}"


def hindered(point, words):
    wait_for(lambda: words in (point.hindrance or ""))
    assert not point.online


def test_tc085_basic_authentication_with_a_password_that_reaches_no_log(join, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "password").write_text("an-old-password")
    with serving(password=PASSWORD) as server:
        point = join(url=server.url + "/", identity="CP 7/1", password_file="password")
        hindered(point, "identity or password")
        (tmp_path / "password").write_text(PASSWORD)
        wait_for(lambda: point.online)
        server.tell(
            action="ChangeConfiguration", payload={"key": "AuthorizationKey", "value": PASSWORD}
        )
        assert server.answers.get(timeout=60) == {"status": "Rejected"}
        assert server.connections == [{"connected": "/ocpp/CP 7/1"}]
    secrets = (PASSWORD, "an-old-password", b64encode(f"CP 7/1:{PASSWORD}".encode()).decode())
    assert "connected" in caplog.text and not any(each in caplog.text for each in secrets)


@pytest.mark.long
def test_tc086_tls_trusts_only_the_given_certificate(join, tmp_path):
    cert, key = certificate(tmp_path, "platform")
    trusted, _ = certificate(tmp_path, "other")
    with serving(cert=cert, key=key, password=PASSWORD) as server:
        point = join(url=server.url, ca_file=trusted, password_file="password")
        hindered(point, "certificate is not trusted")
        trusted.write_bytes(cert.read_bytes())
        wait_for(lambda: point.online)


@pytest.mark.long
def test_tc087_a_client_certificate(join, tmp_path):
    (cert, key), (ours, our_key) = (certificate(tmp_path, name) for name in ("platform", "pile"))
    with serving(cert=cert, key=key, ca=ours) as server:
        point = join(url=server.url, ca_file=cert, tls_cert=ours, tls_key=our_key)
        wait_for(lambda: point.online)
        assert server.connections[0]["certificate"] == "pile"


@pytest.mark.long
def test_it_connects_again_after_a_cut_and_after_a_message_past_the_bound(join, caplog):
    with serving() as server:
        point = join(url=server.url)
        wait_for(lambda: server.platform.statuses())
        server.tell(cut=True)
        wait_for(lambda: len(server.platform.statuses()) == 2)
        server.tell(
            action="DataTransfer", payload={"vendorId": "x", "data": "x" * link.MAX_MESSAGE}
        )
        wait_for(lambda: len(server.platform.statuses()) == 3)
        assert point.online and "over 512 KiB" in caplog.text


@pytest.mark.long
def test_the_wait_after_a_reset_is_the_first_one_again(join, monkeypatch):
    failures = []
    monkeypatch.setattr(link, "backoff_s", lambda count, _: failures.append(count) or 0)
    with serving() as server:
        join(url=server.url)
        for told in (1, 2):
            wait_for(lambda told=told: len(server.platform.statuses()) == told)
            server.tell(cut=True)
        wait_for(lambda: len(server.platform.statuses()) == 3)
        server.tell(action="Reset", payload={"type": "Soft"})
        wait_for(lambda: len(server.platform.sent("BootNotification")) == 2)
    assert failures[:3] == [0, 1, 0]


def test_a_server_error_is_not_blamed_on_the_settings(join):
    with plain_server(None, process_request=lambda peer, _: peer.respond(503, "")) as url:
        hindered(join(url=url), "out of order (HTTP 503)")


def test_an_idle_link_is_pinged_and_a_missed_pong_brings_a_new_connection(join):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        join(url=f"ws://127.0.0.1:{listener.getsockname()[1]}", ping_s=0.1)
        with listener.accept()[0] as deaf:
            protocol, opcodes = ServerProtocol(subprotocols=["ocpp1.6"]), []
            protocol.receive_data(deaf.recv(4096))
            protocol.send_response(protocol.accept(protocol.events_received()[0]))
            deaf.sendall(b"".join(protocol.data_to_send()))
            with suppress(ConnectionError):
                while data := deaf.recv(4096):
                    protocol.receive_data(data)
                    opcodes += [frame.opcode.name for frame in protocol.events_received()]
            assert "PING" in opcodes
            listener.accept()[0].close()


def test_a_server_without_the_subprotocol_is_told_nothing(join):
    heard = []
    with plain_server(heard.extend) as url:
        hindered(join(url=url), "does not speak ocpp1.6")
    assert heard == []


def test_a_redirect_is_not_followed(join):
    paths = []

    def redirect(connection, request):
        paths.append(request.path)
        response = connection.respond(302, "")
        response.headers["Location"] = "/elsewhere"
        return response

    with plain_server(print, process_request=redirect) as url:
        hindered(join(url=url, password_file="password"), "HTTP 302")
    assert set(paths) == {"/P0001"}


def test_the_waits_double_up_to_a_bound_and_are_spread():
    waits = [(link.backoff_s(n, 0), link.backoff_s(n, 1)) for n in (0, 1, 2, 7, 10**6)]
    assert waits == [(0.5, 1), (1, 2), (2, 4), (60, 120), (60, 120)]


@pytest.mark.parametrize(
    ("ocpp", "words"),
    [
        ({"url": "ws://platform.example"}, "allow_plain"),
        ({"url": "ws://127.0.0.1.example"}, "allow_plain"),
        ({"url": "https://platform.example"}, "like wss://"),
        ({"url": "wss://platform.example:x"}, "like wss://"),
        ({"url": "wss://p:hunter2@platform.example"}, "password_file"),
        ({"url": "wss://platform.example/?key=hunter2"}, "password_file"),
        ({"url": "wss://platform.example", "tls_cert": "a"}, "both"),
        ({"url": "ws://localhost", "ca_file": "a"}, "wss://"),
        ({"url": "ws://localhost", "paid_tag": "x" * 21}, "paid_tag"),
        ({"url": "ws://localhost", "identity": "a:b"}, "identity"),
    ],
)
def test_wrong_settings_are_named(tmp_path, ocpp, words):
    """They are only parsed."""
    values = {"reader": {"port": "p"}, "tariff": {"file": "t"}, "ocpp": ocpp}
    with pytest.raises(UsageError, match=words) as error:
        parse_settings(values, tmp_path)
    assert "hunter2" not in str(error.value)
    if words == "allow_plain":
        assert parse_settings(values | {"ocpp": ocpp | {"allow_plain": True}}, tmp_path).ocpp


@pytest.mark.parametrize("key", ["password_file", "ca_file"])
def test_a_missing_file_stops_the_start_before_anything_is_made(tmp_path, cli, key):
    settings = write_settings(tmp_path, api=f'[ocpp]\nurl = "wss://localhost"\n{key} = "absent"')
    outcome = cli("serve", "--config", settings)
    assert outcome.status == 2 and f"ocpp.{key}" in outcome.err
    assert not (tmp_path / "ledger.db").exists()
    findings = json.loads(cli("doctor", "--config", settings, "--json").out)["findings"]
    assert "platform_files" in [each["code"] for each in findings]


@pytest.mark.long
def test_the_packages_are_loaded_only_when_set_and_their_absence_is_explained():
    code = """
import sys, chargecard.api.server, chargecard.diagnose.doctor, chargecard.rig.demo
assert not {"ocpp", "websockets", "jsonschema"} & sys.modules.keys()
sys.modules["websockets"] = None
import chargecard.ocpp.link
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "UsageError: OCPP needs websockets; run pip install ocpp websockets" in run.stderr


@pytest.mark.long
def test_the_service_is_killed_with_a_start_unanswered(tmp_path):
    with serving() as server:
        platform = server.platform
        settings = write_settings(tmp_path, api=f'[ocpp]\nurl = "{server.url}"')
        platform.script["StartTransaction"].append(None)
        with Service(settings) as service:
            wait_for(platform.statuses)
            service.post("plug", meter_wh=1000)
            server.tell(action="RemoteStartTransaction", payload={"idTag": "APP"})
            wait_for(lambda: platform.sent("StartTransaction"))
            service.post("stop", meter_wh=1234)
            assert service.http.get("/health").json()["platform"]["online"]
        with Service(settings) as service:
            wait_for(lambda: platform.stops)
            service.process.terminate()
            assert service.process.wait(60) == 0
        first, again = platform.sent("StartTransaction")
        assert first == again and platform.stops[101][0]["meterStop"] == 1234


@pytest.mark.long
def test_the_demo_tries_a_platform(cli):
    with serving() as server:
        server.platform.tags["C0DECA0C"] = {"status": "Invalid"}
        outcome = cli("demo", "--ocpp", server.url, "--ocpp-id", "DEMO", "--json")
        assert outcome.status == 0, outcome.err
    shown, platform = json.loads(outcome.out), server.platform
    [tag], [paid] = [each["idTag"] for each in platform.sent("Authorize")], platform.transfers()
    assert shown["platform"]["transaction_id"] == 101
    assert shown["platform"]["account_card"] == {"tag": tag, "answer": "declined"}
    assert (paid["debited"], paid["tac"]) == (shown["amount"], shown["tac"])
    assert platform.stops[101][0]["meterStop"] - platform.starts[101]["meterStart"] == 35_000
    assert len(platform.sent("MeterValues")) == 5


@pytest.mark.long
def test_the_demo_says_why_it_cannot(cli):
    with serving(password=PASSWORD) as server:
        outcome = cli("demo", "--ocpp", server.url)
    assert outcome.status == 1 and "identity or password" in outcome.err
    assert cli("demo", "--ocpp-id", "DEMO").status == 2
