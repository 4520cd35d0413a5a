"""The commands of docs/start.md, as printed, in an empty folder, with the wheel's contents alone.

Only the TCP ports and the system's folders differ, so that a run disturbs nothing on this machine.
"""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import zipfile
from contextlib import ExitStack, closing
from decimal import Decimal
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from chargecard.rig.live import live_reader
from tests.service.process import wait_for

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    [built] = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(built) as archive:
        archive.extractall(folder)
    return folder


class Shell:
    def __init__(self, wheel, folder, stack):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        env = os.environ | {"PYTHONPATH": str(wheel), "PATH": path, "LC_ALL": "C.UTF-8"}
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # pip compiles a wheel once, too
        self._how = {"cwd": folder, "env": env, "stdin": subprocess.DEVNULL, "text": True}
        self._stack = stack

    def run(self, line):
        if line.endswith("&"):
            return self._start(line.removesuffix("&"))
        done = subprocess.run(line, shell=True, capture_output=True, **self._how)
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
        return done.stdout

    def _start(self, line):
        process = subprocess.Popen(f"exec {line}", shell=True, stdout=subprocess.PIPE, **self._how)
        self._stack.enter_context(process)
        self._stack.callback(process.terminate)
        # A person sees the emulator's first line before typing on.
        return process.stdout.readline() if " sim " in line else ""


@pytest.fixture
def shell(wheel, tmp_path):
    with ExitStack() as stack:
        yield Shell(wheel, tmp_path, stack)


def commands(heading):
    page = (ROOT / "docs/start.md").read_text()
    lines = re.search(rf"^## {heading}\n.*?^```sh\n(.*?)^```", page, re.M | re.S)[1].splitlines()
    assert len(lines) <= 5
    assert not any(re.search(r"&&|[;|]", line) for line in lines)
    return lines


def suggested(output):
    return re.findall(r"^  (.*)", output, re.M)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def swap(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.long
def test_a_paid_charge_on_the_emulator(shell, tmp_path):
    init, *rest = commands("A paid charge")
    assert suggested(shell.run(init)) == rest
    swap(tmp_path / "chargecard.toml", ":8600", f":{free_port()}")
    control = free_port()
    *_, receipt, listed = (shell.run(line.replace("8700", control)) for line in rest)
    paid = Decimal(re.search(r"settled +1\.0+ +(\S+)", listed)[1])
    assert str(paid) in ("1.83", "0.71")  # by day, and by night
    assert re.search(rf"Debited +{paid}\n", receipt)
    card = json.loads((tmp_path / "cards.json").read_text())["cards"]["purse"]
    assert card["balance"] == (200 - paid) * 100


@pytest.mark.long
def test_a_card_is_issued_topped_up_and_shown_in_the_books(shell):
    init, *rest = commands("A card and the books")
    assert suggested(shell.run(init)) == rest
    *_, books = map(shell.run, rest)
    assert re.search(r"^loaded_to_cards +100\.00$", books, re.M)
    card = shell.run("chargecard card inspect --port reader --keys keys.toml --json")
    assert json.loads(card)["balance"] == "100.00"


@pytest.mark.long
def test_a_pile_is_ready_for_systemd(shell, tmp_path):
    """The test stands in for root and for systemd: it starts what the unit names."""
    with live_reader("zlg600a", tmp_path / "tty") as reader:
        init, useradd, copy, _, enable = (
            line.replace("/etc/chargecard", f"{tmp_path}/etc").replace("/dev/ttyUSB0", reader.port)
            for line in commands("A pile under systemd")
        )
        assert suggested(shell.run(init)) == [useradd, enable]  # this port is not a USB adapter
        assert Path(shlex.split(copy)[1]).is_file()
        text = Path(shlex.split(enable)[-1]).read_text()
        unit = dict(re.findall(r"^(\w+)=(.*)", text, re.M))
        assert unit["User"] == useradd.split()[-1]
        settings = tmp_path / "etc/chargecard.toml"
        swap(settings, f"/var/lib/{unit['StateDirectory']}/", f"{tmp_path}/")
        swap(settings, ":8600", ":0")
        with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as systemd:
            systemd.bind(name := f"\0chargecard-test-{os.getpid()}")
            systemd.settimeout(60)
            shell.run(f"env NOTIFY_SOCKET=@{name[1:]} {unit['ExecStart']} 2> service.log &")
            assert b"READY=1" in systemd.recv(1024)
        wait_for(lambda: "reader_online" in (tmp_path / "service.log").read_text())
