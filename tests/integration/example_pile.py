"""The example settings on real `chargecard sim` and `chargecard serve` processes."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.service.process import Service

ROOT = Path(__file__).parents[2]


@contextmanager
def example_pile(folder, more_settings=""):
    """Yields the service and the emulator's control port. Only the ports differ from examples/."""
    shutil.copy(ROOT / "examples/tariff.toml", folder)
    text = (ROOT / "examples/chargecard.toml").read_text()
    assert 'listen = "127.0.0.1:8600"' in text
    settings = folder / "chargecard.toml"
    settings.write_text(text.replace(":8600", ":0") + more_settings)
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
