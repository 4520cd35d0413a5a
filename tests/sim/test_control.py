"""The control API, its command line, the state file, and `chargecard sim` as a process."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from http.client import HTTPConnection

import pytest

from chargecard.errors import Failure, UsageError
from chargecard.readers.contract import ReaderConfig
from chargecard.readers.registry import open_reader
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_sam
from chargecard.sim.control import Control
from chargecard.sim.control_api import MAX_BODY, serve_control
from tests.sim.sessions import lock

JSON = {"Content-Type": "application/json"}


def new_control():
    bench = Bench(sams={1: make_sam()})
    return Control(bench, bench.clock)


@pytest.fixture
def control():
    return new_control()


@pytest.fixture
def port(control):
    with serve_control(control) as port:
        yield port


def request(port, method, path, body=None, headers=JSON):
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request(method, path, body, headers)
    response = connection.getresponse()
    answer = response.status, json.loads(response.read())
    connection.close()
    return answer


def test_the_command_line_drives_cards_and_faults(cli, control, port, monkeypatch):
    monkeypatch.setenv("CHARGECARD_SIM_CONTROL", str(port))
    fields = ("--field", "uid=0A00B001", "--field", "expiry=2020-01-31")
    made = cli("sim", "create", "老王", "--balance", "3.50", *fields)
    assert made.out == "老王: type_a 0A00B001, 3.50 yuan\n"
    assert str(control.card("老王").memory.expiry) == "2020-01-31"
    assert json.loads(cli("sim", "present", "purse-locked", "--json").out)["locked"]
    assert "200.00 yuan, locked, on the reader" in cli("sim", "cards").out
    assert cli("sim", "remove").out == "Removed purse-locked\n"
    assert cli("sim", "fault", "reply-lost", "--apdu", "e0 7e", "--nth", 2).status == 0
    (fault,) = control.emulator.faults.pending
    assert (fault.kind, fault.apdu, fault.nth) == ("reply_lost", b"\xe0\x7e", 2)
    assert cli("sim", "unplug").status == 0
    assert not control.emulator.cable.plugged
    assert [cli("sim", order).status for order in ("plug", "restart", "report")] == [0, 0, 0]
    control.emulator.open_port().write(b"hello")
    verdict = cli("sim", "report")
    assert (verdict.status, "bad_frame at exchange 1" in verdict.out) == (1, True)
    assert [cli("sim", order).status for order in ("clear", "report")] == [0, 0]


def test_a_wrong_order_is_refused_in_a_line_and_changes_nothing(cli, control, port):
    before = control.cards(), control.report()
    for arguments, cause in [
        ("present nobody", "no card 'nobody'"),
        ("create a --balance 1.234", "steps of 0.01"),
        ("create a --balance 99999999999", "balance"),
        ("create a --kind m1-blank --balance 1", "has no balance"),
        ("create a --kind visa", "use one of purse"),
        ("create a/b", "name"),
        ("create a --field uid=01", "4, 7 or 10"),
        ("create a --field colour=red", "colour"),
        ("create a --field keys=1", "test keys"),
        ("create a --field pin=1234", "PIN"),
        ("create a --field expiry", "NAME=VALUE"),
        ("fault gremlin", "reply_lost"),
        ("fault nak --apdu xyz", "hex"),
        ("fault nak --target moon", "target"),
        ("fault nak --card purse", "swap"),
        ("fault swap --card purse --nth 0", "nth"),
    ]:
        outcome = cli("sim", *arguments.split(), "--control", port)
        assert (outcome.status, outcome.err.count("\n")) == (2, 1), arguments
        assert cause in outcome.err
    assert (control.cards(), control.report()) == before


def test_the_api_refuses_web_pages_and_bad_requests(control, port):
    body = '{"card": "purse"}'
    for status, *arguments in [
        (403, "POST", "/v1/present", body, {**JSON, "Origin": "null"}),
        (403, "POST", "/v1/present", body, {**JSON, "Host": "rebound.example"}),
        (403, "GET", "/v1/cards", None, {"Sec-Fetch-Site": "cross-site"}),
        (415, "POST", "/v1/present", body, {"Content-Type": "text/plain"}),
        (405, "GET", "/v1/remove"),
        (404, "POST", "/v1/keep", "{}"),
        (501, "OPTIONS", "/v1/present"),
        (413, "POST", "/v1/present", None, {**JSON, "Content-Length": str(MAX_BODY + 1)}),
        (411, "POST", "/v1/present", None, {**JSON, "Content-Length": "-1"}),
        (400, "POST", "/v1/present", "[" * 9000),
        (400, "POST", "/v1/present", '{"card": 1}'),
        (400, "POST", "/v1/present", '{"card": "purse", "self": 1}'),
        (400, "POST", "/v1/create", '{"name": "a", "balance": 1.5}'),
    ]:
        got, answer = request(port, *arguments)
        assert (got, answer.keys()) == (status, {"code", "message"}), arguments
    assert control.emulator.bay.card is None
    assert request(port, "POST", "/v1/present", body)[1]["balance"] == "200.00"


def test_state_is_on_disk_before_the_host_hears_the_answer(control, tmp_path):
    path = tmp_path / "state.json"
    control.keep(path)
    control.create("a", "m1-value", "7.00")
    control.present("purse")
    lock(control.emulator.open())
    later = new_control()
    later.load(path)
    assert later.cards() == control.cards()
    assert [card["locked"] for card in later.cards()["cards"]] == [False, True]
    assert later.emulator.bay.sams[1].memory.locks[0].certified
    assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o600]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1"),
        ("[]", "top level"),
        ('{"format": 2, "cards": {}, "sams": {}}', "format"),
        ('{"format": 1, "cards": {"a": {"kind": "purse"}}, "sams": {}}', "cards.a"),
        ('{"format": 1, "cards": {}, "sams": {}, "present": "a"}', "no card a"),
        (json.dumps({"format": 1, "cards": {"a": make_sam().dump()}, "sams": {}}), "not belong"),
    ],
    ids=range(6),
)
def test_a_bad_state_file_is_refused_and_left_alone(cli, tmp_path, text, cause):
    path = tmp_path / "state.json"
    path.write_text(text)
    outcome = cli("sim", "--link", tmp_path / "reader", "--state", path)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert f"{path}: " in outcome.err
    assert cause in outcome.err
    assert (path.read_text(), list(tmp_path.iterdir())) == (text, [path])


def test_a_state_file_needs_a_folder(control, tmp_path):
    with pytest.raises(UsageError, match="folder"):
        control.load(tmp_path / "no" / "state.json")
    with pytest.raises(Failure, match="cannot write"):
        control.keep(tmp_path / "no" / "state.json")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("", 2, "give one of"),
        ("--tcp 0 --link {}/reader", 2, "give one of"),
        ("--tcp 70000", 2, "65535"),
        ("--driver acme --tcp 0", 2, "use one of dcp"),
        ("--driver pcsc --link {}/reader", 2, "--tcp"),
        ("--link {}/no/reader", 2, "cannot make the link"),
        ("--link {}/reader --present nobody --state {}/state", 2, "no card"),
        ("--link {}/reader --option colour=red", 2, "colour"),
        ("--serial {}/none", 1, "cannot open"),
    ],
)
def test_a_wrong_start_is_refused_and_leaves_nothing(cli, tmp_path, arguments, status, cause):
    outcome = cli("sim", *arguments.replace("{}", str(tmp_path)).split())
    assert (outcome.status, outcome.err.count("\n")) == (status, 1)
    assert cause in outcome.err
    assert not list(tmp_path.iterdir())


def test_a_port_that_is_taken_is_named(cli, port):
    outcome = cli("sim", "--tcp", port)
    assert (outcome.status, f"127.0.0.1:{port}: cannot listen" in outcome.err) == (1, True)


@contextmanager
def sim(*arguments):
    command = [sys.executable, "-m", "chargecard", "sim", "--json", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield json.loads(process.stdout.readline())
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0


@pytest.mark.long
def test_a_process_serves_a_charge_and_remembers_it_after_sigterm(tmp_path):
    link, state = tmp_path / "reader", tmp_path / "state.json"
    with (
        sim("--driver", "dcp", "--link", link, "--present", "purse", "--state", state),
        open_reader(ReaderConfig(str(link))) as reader,
    ):
        lock(reader).debit(1234)
    assert not link.is_symlink()
    with sim("--tcp", 0, "--control", 0, "--state", state, "--sams", 2) as ready:
        (card,) = request(ready["control"], "GET", "/v1/cards")[1]["cards"]
        assert (card["balance"], card["present"]) == ("187.66", True)
        with open_reader(ReaderConfig(ready["port"])) as reader:
            assert reader.sam_power_on(2)
