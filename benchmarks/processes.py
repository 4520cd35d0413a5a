"""The programs under measurement, each in a process of its own, and what Linux says of them."""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from benchmarks.commits import CHECKOUT
from chargecard.rig.simulated import FLAT_TARIFF

CHARGECARD = (sys.executable, "-m", "chargecard")
PATIENCE_S = 60
# A child's peak memory starts from that of the process that forked it, so fork from a small one.
_LAUNCHER = """\
import os, sys, time
started = time.monotonic()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print("\\n", time.monotonic() - started, usage.ru_maxrss, file=sys.stderr)
sys.exit(bool(status))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mib: float
    output: str


def run(*command: str | Path) -> Run:
    """Run a command to its end. It must succeed."""
    launch = [sys.executable, "-S", "-c", _LAUNCHER, *command]
    done = subprocess.run(launch, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise RuntimeError(f"{command} failed: {done.stdout[-2000:]}{done.stderr[-2000:]}")
    seconds, peak_kib = done.stderr.split()[-2:]
    return Run(float(seconds), int(peak_kib) / 1024, done.stdout)


def counter(pid: int, file: str, name: str) -> int:
    """One number from /proc/PID/status or /proc/PID/io."""
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def resident_mib(pid: int) -> float:
    return counter(pid, "status", "VmRSS") / 1024


def cpu_s(pid: int) -> float:
    """From the clock that clock_getcpuclockid(3) names, since /proc counts only in 10 ms."""
    return time.clock_gettime(~pid << 3 | 2)


def write_settings(folder: Path, port: int = 8600) -> Path:
    """Every setting that bears on speed is at its default."""
    folder.mkdir(exist_ok=True)
    (folder / "tariff.toml").write_text(FLAT_TARIFF)
    path = folder / "chargecard.toml"
    path.write_text(
        f'reader.port = "tty"\ntariff.file = "tariff.toml"\napi.listen = "127.0.0.1:{port}"\n'
    )
    return path


class Service:
    """A controller's view of a running `chargecard serve`. It keeps its connections open."""

    def __init__(self, process: subprocess.Popen[bytes], folder: Path, port: int) -> None:
        self.pid = process.pid
        self._requests = HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)
        self._events = HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)
        deadline = time.monotonic() + PATIENCE_S
        while not self._is_healthy():
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"no healthy service: {(folder / 'log').read_text()[-2000:]}")
            time.sleep(0.005)
        self.healthy_at_s = time.monotonic()
        token = (folder / "api.token").read_text().strip()
        self._headers = {"Authorization": f"Bearer {token}"}
        self._seq = 0

    def get(self, path: str) -> dict:
        self._requests.request("GET", f"/v1/{path}", headers=self._headers)
        return _answer(self._requests)

    def post(self, action: str, **body: object) -> dict:
        data = json.dumps(body).encode()
        self._requests.request("POST", f"/v1/connectors/1/{action}", data, self._headers)
        return _answer(self._requests)

    def listen(self) -> None:
        """Open a long poll for the events from now on."""
        self._seq = self.get(f"events?after={2**62}")["last_seq"]
        self._poll()

    def hear(self, state: str) -> float:
        """Follow the events until a session enters `state`. Returns when that was heard."""
        while events := _answer(self._events)["events"]:
            heard_s, self._seq = time.monotonic(), events[-1]["seq"]
            if any(event.get("state") == state for event in events):
                return heard_s
            self._poll()
        raise RuntimeError(f"no session became {state}")

    def listen_on(self) -> None:
        """Open a long poll for the events after those last heard."""
        self._poll()

    def close(self) -> None:
        self._requests.close()
        self._events.close()

    def _poll(self) -> None:
        self._events.request("GET", f"/v1/events?after={self._seq}&wait=50", None, self._headers)

    def _is_healthy(self) -> bool:
        try:
            self._requests.request("GET", "/v1/health")
            return json.load(self._requests.getresponse())["code"] == "ok"
        except ConnectionError:
            self._requests.close()
            return False


def _answer(connection: HTTPConnection) -> dict:
    response = connection.getresponse()
    body = json.load(response)
    if response.status != 200:
        raise RuntimeError(f"the service answered {response.status}: {body}")
    return body


@contextmanager
def serving(folder: Path, code: Path = CHECKOUT) -> Iterator[Service]:
    """The service from `code`, once it is healthy, on the reader at `folder`/tty."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [*CHARGECARD, "serve", "--config", write_settings(folder, port)]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, stderr=log, cwd=code) as process,
    ):
        try:
            service = Service(process, folder, port)
            try:
                yield service
            finally:
                service.close()
        finally:
            process.terminate()


def start_s(folder: Path) -> float:
    """From starting the process until /v1/health answers 200."""
    started_s = time.monotonic()
    with serving(folder) as service:
        return service.healthy_at_s - started_s
