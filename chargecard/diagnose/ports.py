"""Which ports there are, who holds one, and why one does not open."""

import getpass
import os
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from serial.tools.list_ports import comports

from chargecard.clock import Clock
from chargecard.diagnose.findings import Finding, Stop, found
from chargecard.readers.contract import Wiring
from chargecard.readers.pcsc.backend import PcscError
from dcp_protocol.errors import PortBusy, PortError, PortForbidden, PortMissing
from dcp_protocol.port import Port
from dcp_protocol.serial_port import SerialPort

_SERVICE = "chargecard serve"
# A service whose reader is silent lets go of the port for about a second between its tries.
_WATCHES, _WATCH_PAUSE_S = 6, 0.3


def list_ports(wiring: Wiring) -> list[Finding]:
    """Opens none of them: another port may lead to the meter or the power stage."""
    ports = [(each.device, each.description) for each in sorted(comports())]
    with suppress(ImportError, PcscError):
        ports += [(name, "PC/SC") for name in _pcsc_readers(wiring)]
    listed = [found("port_listed", port=name, description=what) for name, what in ports]
    return [*listed, found("port_choose" if listed else "port_none")]


def _pcsc_readers(wiring: Wiring) -> list[str]:
    if wiring.open_pcsc:
        backend = wiring.open_pcsc()
    else:
        from chargecard.readers.pcsc.system import SystemBackend

        backend = SystemBackend()
    with closing(backend):
        return backend.readers()


def is_pcsc_name(port: str) -> bool:
    """Whatever is no path, URL or COM port."""
    return not (re.search(r"[/\\]|^(COM\d+|tty\w+)$", port, re.IGNORECASE) or os.path.lexists(port))


def require_free(port: str, clock: Clock) -> None:
    """A terminal program or a getty takes no lock, so opening the port would not show it."""
    service_runs = any(_name(process) == _SERVICE for process in _processes())
    for watch in range(_WATCHES if service_runs else 1):
        clock.sleep(_WATCH_PAUSE_S if watch else 0)
        for process in _holders(port):
            name = _name(process)
            code = "port_held_by_service" if name == _SERVICE else "port_held"
            raise Stop(code, port=port, program=name, pid=int(process.name))


def rivals(port: str) -> list[Finding]:
    """The programs that have the service's port open too."""
    names = {int(process.name): _name(process) for process in _holders(port)}
    return [
        found("port_shared", port=port, program=name, pid=pid)
        for pid, name in names.items()
        if name != _SERVICE
    ]


def open_port(port: str, baud: int, wiring: Wiring) -> Port:
    try:
        return (wiring.open_port or SerialPort.open)(port, baud)
    except PortError as error:
        raise port_trouble(port, error) from None


def port_trouble(port: str, error: PortError) -> Stop:
    if isinstance(error, PortForbidden):
        return Stop("port_forbidden", port=port, user=_user(), group=_group(port))
    if isinstance(error, PortBusy):
        return Stop("port_busy", port=port)
    if "://" in port:
        return Stop("port_unreachable", port=port, detail=error)
    if isinstance(error, PortMissing):
        return Stop("port_dangling" if Path(port).is_symlink() else "port_missing", port=port)
    return Stop("port_unusable", port=port, detail=error)


def _user() -> str:
    with suppress(KeyError, OSError, ImportError):
        return getpass.getuser()
    return "USER"


def _group(port: str) -> str:
    with suppress(KeyError, OSError, NotImplementedError):
        return Path(port).group()
    return "dialout"


def _processes() -> Iterator[Path]:
    """None where there is no /proc."""
    return Path("/proc").glob("[0-9]*")


def _holders(port: str) -> Iterator[Path]:
    """Other users' processes show only to root."""
    device = os.path.realpath(port)
    for process in _processes():
        held = set(_open_files(process))
        # Whoever made a pseudo-terminal keeps both of its ends open, and is the reader.
        made_it = device.startswith("/dev/pts/") and held & {"/dev/ptmx", "/dev/pts/ptmx"}
        if device in held and not made_it:
            yield process


def _open_files(process: Path) -> Iterator[str]:
    with suppress(OSError):
        for descriptor in (process / "fd").iterdir():
            with suppress(OSError):
                yield str(descriptor.readlink())


def _name(process: Path) -> str:
    """Never the whole command line, which may hold a secret."""
    with suppress(OSError):
        if re.search(rb"chargecard\0serve\0", (process / "cmdline").read_bytes()):
            return _SERVICE
        return (process / "comm").read_text(errors="replace").strip()
    return "?"
