"""A trial's settings on real `chargecard sim` and `chargecard serve` processes."""

import json
import subprocess
import sys
import tomllib
from contextlib import contextmanager, suppress
from pathlib import Path

from chargecard.cli.main import main
from chargecard.rig.live import _toml_lines
from tests.service.process import Service

ROOT = Path(__file__).parents[2]


@contextmanager
def example_pile(folder, more_settings="", connectors=2):
    """Yields the service and the emulator's control port. Only the ports differ from init's."""
    with suppress(SystemExit):
        main(["init", str(folder), "--yes", "--connectors", str(connectors)])
    settings = folder / "chargecard.toml"
    texts = (settings.read_text(), 'api.listen = "127.0.0.1:0"', more_settings)
    lines = {line.split()[0]: line for text in texts for line in _toml_lines(tomllib.loads(text))}
    settings.write_text("\n".join(lines.values()))
    options = ["--link", folder / "reader", "--sams", "2", "--control", "0", "--json"]
    command = [sys.executable, "-m", "chargecard", "sim", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as emulator:
        try:
            control = json.loads(emulator.stdout.readline())["control"]
            with Service(settings) as service:
                service.wait_for_health()
                yield service, control
        finally:
            emulator.terminate()
