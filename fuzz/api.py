"""Runs schemathesis on a pile of its own, on loopback: python -m fuzz.api [its options]."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.integration.example_pile import example_pile

CONFIG = Path(__file__).with_name("schemathesis.toml")


def main() -> int:
    with tempfile.TemporaryDirectory() as name, example_pile(Path(name)) as (service, control):
        # A running session, so that readings and stops get past the first check.
        service.post("plug", meter_wh=0)
        present = ["sim", "present", "purse", "--control", str(control)]
        subprocess.run([sys.executable, "-m", "chargecard", *present], check=True)
        service.wait_for_event(state="charging")
        url = f"http://127.0.0.1:{service.port}/openapi.json"
        tool = Path(sys.executable).with_name("schemathesis")
        status = subprocess.call(
            [tool, "--config-file", CONFIG, "run", url, *sys.argv[1:]],
            cwd=name,
            env=os.environ | {"CHARGECARD_TOKEN": service.token, "no_proxy": "*"},
        )
        errors = [line for line in service.log.read_text().splitlines() if '"traceback"' in line]
        health = service.http.get("/health").json()
        print(*errors[:5], f"Tracebacks: {len(errors)}. Health: {health['message']}.", sep="\n")
        return status or bool(errors) or health["code"] != "ok"


if __name__ == "__main__":
    sys.exit(main())
