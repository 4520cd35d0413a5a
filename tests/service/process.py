"""`chargecard serve` as a real process, on an emulated reader behind a pseudo-terminal."""

import json
import subprocess
import sys
import time
from contextlib import suppress

import httpx

from chargecard.rig.simulated import FLAT_TARIFF


def write_settings(folder, port="tty", driver="dcp", api=""):
    (folder / "tariff.toml").write_text(FLAT_TARIFF)
    path = folder / "chargecard.toml"
    path.write_text(
        f'pile.max_power_kw = 100000000\ntariff.file = "tariff.toml"\n'
        f'[reader]\nport = "{port}"\ndriver = "{driver}"\n[api]\nlisten = "127.0.0.1:0"\n{api}'
    )
    return path


def wait_for(condition, within_s=60):
    deadline = time.monotonic() + within_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Service:
    def __init__(self, settings, env=None, scheme="http", **client):
        self.log = settings.with_name("service.log")
        command = [sys.executable, "-m", "chargecard", "serve", "--config", str(settings)]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(command, stderr=log, env=env)
        try:
            self.port = wait_for(self._port)
        except BaseException:
            self.process.kill()
            raise
        self.token = settings.with_name("api.token").read_text().strip()
        self.http = httpx.Client(
            base_url=f"{scheme}://127.0.0.1:{self.port}/v1",
            headers={"Authorization": f"Bearer {self.token}"},
            timeout=60,
            trust_env=False,
            **client,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.http.close()

    def _port(self):
        assert self.process.poll() is None, self.log.read_text()
        for line in self.log.read_text().splitlines():
            with suppress(ValueError, KeyError):
                return json.loads(line)["port"]
        return None

    def wait_for_health(self, status=200):
        wait_for(lambda: self.http.get("/health").status_code == status)

    def post(self, action, **body):
        return self.http.post(f"/connectors/1/{action}", json=body).raise_for_status().json()

    def wait_for_event(self, after=0, **fields):
        for _ in range(100):
            events = self.http.get("/events", params={"after": after, "wait": 30}).json()["events"]
            assert events, f"no event with {fields}"
            for event in events:
                if fields.items() <= event.items():
                    return event
            after = events[-1]["seq"]
        raise AssertionError(f"no event with {fields}")
