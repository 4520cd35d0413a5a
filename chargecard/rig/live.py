"""An emulated reader and the service in real time, for a host or controller under test."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import httpx

from chargecard.clock import SystemClock
from chargecard.errors import Failure, UsageError
from chargecard.rig.simulated import FLAT_TARIFF
from chargecard.sim.bench import Emulator
from chargecard.sim.builtin import make_sam
from chargecard.sim.control import Control
from chargecard.sim.endpoints import Pty
from chargecard.sim.server import Server

_START_S = 90
_STOP_S = 15


@dataclass(frozen=True)
class LiveReader:
    port: str
    control: Control


@dataclass(frozen=True)
class LiveService:
    url: str
    token: str = field(repr=False)


@contextmanager
def live_reader(driver: str, link: Path) -> Iterator[LiveReader]:
    emulator = Emulator(driver, sams={slot: make_sam(slot) for slot in (1, 2)})
    if emulator.cable is None:
        raise UsageError(f"{driver} has no serial line; use the fixture chargecard_pile")
    control = Control(emulator, SystemClock())
    with Server(emulator.cable, Pty(link), emulator.bay) as server:
        yield LiveReader(server.port, control)


@contextmanager
def live_service(
    reader: LiveReader, folder: Path, settings: Mapping[str, Mapping[str, Any]]
) -> Iterator[LiveService]:
    """The settings, the ledger and `service.log` lie in `folder`."""
    own = {"port": reader.port, "driver": reader.control.emulator.driver}
    sections = {
        "tariff": {"file": "tariff.toml"},
        **settings,
        "reader": {**settings.get("reader", {}), **own},
        "api": {"listen": "127.0.0.1:0"},
    }
    config, log = folder / "chargecard.toml", folder / "service.log"
    config.write_text("\n".join(_toml_lines(sections)), encoding="utf-8")
    (folder / "tariff.toml").write_text(FLAT_TARIFF, encoding="utf-8")
    command = [sys.executable, "-m", "chargecard", "serve", "--config", str(config)]
    with log.open("w") as errors, subprocess.Popen(command, stderr=errors) as process:
        try:
            url = _healthy_url(process, log)
            yield LiveService(url, (folder / "api.token").read_text().strip())
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S)
            process.kill()


def _toml_lines(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _toml_lines(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {json.dumps(value, default=str, ensure_ascii=False)}"


def _healthy_url(process: subprocess.Popen[bytes], log: Path) -> str:
    until_s = time.monotonic() + _START_S
    with httpx.Client(trust_env=False) as client:
        while process.poll() is None and time.monotonic() < until_s:
            for line in log.read_text(errors="replace").splitlines():
                with suppress(ValueError, KeyError, TypeError, httpx.HTTPError):
                    url = f"http://127.0.0.1:{json.loads(line)['port']}"
                    if client.get(f"{url}/v1/health").status_code == 200:
                        return url
            time.sleep(0.05)
    last = log.read_text(errors="replace").strip().rpartition("\n")[2]
    raise Failure(f"the service did not become healthy; {log} ends with: {last}")
