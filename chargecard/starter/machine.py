"""What this machine has: the reader on one port, its USB adapter, and chargecard itself."""

import os
import re
import sys
import sysconfig
from dataclasses import replace
from pathlib import Path

from serial.tools.list_ports import comports

from chargecard.diagnose.connect import identity, locate
from chargecard.diagnose.findings import Finding, Stop
from chargecard.diagnose.ports import is_pcsc_name, require_free
from chargecard.errors import UsageError
from chargecard.readers.contract import ReaderConfig, Wiring
from chargecard.readers.registry import check_reader
from chargecard.starter.plan import Adapter

# The unit's ProtectHome and PrivateTmp.
_HIDDEN_FROM_THE_UNIT = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def find_reader(port: str, driver: str | None, wiring: Wiring) -> tuple[ReaderConfig, Finding]:
    """Opens that port and no other. Where nothing answers, `driver` stands, or else dcp."""
    # PC/SC names have spaces. A bare word is more likely an emulator's link that is yet to come.
    driver = driver or ("pcsc" if " " in port and is_pcsc_name(port) else "dcp")
    if driver != "pcsc" and not re.search(r"://|^COM\d+$|^\\\\", port, re.IGNORECASE):
        port = str(Path(port).absolute())  # the settings would take it as beside themselves
    if not port.isprintable():
        raise UsageError("--port has a control character; type it again")
    expected = ReaderConfig(port, driver)
    check_reader(expected)
    try:
        require_free(port, wiring.clock)
        found = locate(expected, wiring)
    except Stop as stop:
        return expected, stop.finding
    # The doctor must leave a ZLG600A as it is; the service does better to set its frame.
    options = {name: value for name, value in found.options.items() if name == "address"}
    return replace(found, options=options), identity(found)


def usb_adapter(port: str) -> Adapter | None:
    """It reads the system's list of ports, and opens none."""
    for each in comports():
        if each.device == os.path.realpath(port) and each.vid and each.pid and each.location:
            socket, _, interface = each.location.partition(":")  # as 1-1.2, or 1-1.2:1.0
            number = int(interface.rpartition(".")[2]) if interface else None
            return Adapter(socket, f"{each.vid:04x}", f"{each.pid:04x}", number)
    return None


def this_program() -> tuple[str, ...]:
    script = Path(sysconfig.get_path("scripts"), "chargecard")
    return (str(script),) if script.is_file() else (sys.executable, "-m", "chargecard")


def hidden_from_the_unit(folder: Path) -> list[Path]:
    needed = dict.fromkeys(Path(each).resolve() for each in (folder, sys.prefix, sys.base_prefix))
    return [path for path in needed if any(map(path.is_relative_to, _HIDDEN_FROM_THE_UNIT))]
