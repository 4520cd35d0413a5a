"""Emulated slots behind a real pcscd, through vsmartcard's vpcd driver.

vpcd dials one TCP port for each slot. A message is a 2-byte length and a body: an APDU, or a
single control byte. vpcd's own sign of an empty slot is a closed connection, but version 3.3 then
aborts pcscd instead of dialling again. So an empty slot shows here as a card that takes no power.
"""

import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from chargecard.errors import Failure
from chargecard.sim.contract import Silent
from chargecard.sim.pcsc.slot import Slot

# vpcd makes two slots of each reader in its configuration, on adjacent ports.
SLOTS_PER_READER = 2
Readers = Mapping[str, Sequence[Slot]]

_HOST = "127.0.0.1"
_OFF, _ON, _RESET, _GET_ATR = b"\x00", b"\x01", b"\x02", b"\x04"
_SHORTEST_APDU = 4
# vpcd hangs up on an empty message. It refuses an ATR of over 33 bytes, which fails the power-up.
_NO_ATR = bytes(34)
_NO_ANSWER = b"\x00"
_LIBRARY = "pcsc/drivers/serial/libifdvpcd.so"
_LIBRARY_FOLDERS = ("/usr/lib", "/usr/lib64", "/usr/local/lib")


def find_library() -> Path | None:
    return next((p for f in _LIBRARY_FOLDERS if (p := Path(f, _LIBRARY)).exists()), None)


def write_configuration(folder: Path, readers: Readers, port: int) -> Path:
    """Returns the folder for `pcscd -c`. Naming a host makes vpcd dial out, and never listen."""
    library = find_library()
    if library is None:
        raise Failure("pcscd's vpcd driver is missing; install the package vsmartcard-vpcd")
    entries = []
    for number, name in enumerate(readers):
        # vpcd keeps its sockets in globals, so each reader needs a copy of its own.
        copy = shutil.copy(library, folder / f"vpcd{number}.so")
        first = port + SLOTS_PER_READER * number
        entries.append(f'FRIENDLYNAME "{name}"\nDEVICENAME {_HOST}:{first}\nLIBPATH {copy}\n')
    configuration = folder / "reader.conf.d"
    configuration.mkdir()
    (configuration / "chargecard").write_text("\n".join(entries))
    return configuration


@contextmanager
def listening(
    readers: Readers, port: int, lock: threading.RLock, take_time: Callable[[], float] = float
) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether a pcscd is connected."""
    servers = []
    with ExitStack() as stack:
        for number, slots in enumerate(readers.values()):
            for at in range(SLOTS_PER_READER):
                slot = slots[at] if at < len(slots) else None
                server = _Server(slot, port + SLOTS_PER_READER * number + at, lock, take_time)
                stack.callback(server.stop)
                servers.append(server)
        yield lambda: servers[0].connected


class _Server:
    def __init__(
        self, slot: Slot | None, port: int, lock: threading.RLock, take_time: Callable[[], float]
    ) -> None:
        try:
            self._listener = socket.create_server((_HOST, port))
        except OSError as error:
            raise Failure(f"cannot listen on {_HOST}:{port}: {error}; use another port") from error
        self._slot = slot
        self._lock = lock
        self._take_time = take_time
        self._peer: socket.socket | None = None
        self._stopping = False
        self._powered: object = None  # the occupant that pcscd last powered
        self._atr = _NO_ATR
        self._thread = threading.Thread(target=self._run, name=f"vpcd-{port}", daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        return self._peer is not None and self._peer.fileno() >= 0

    def stop(self) -> None:
        self._stopping = True
        for end in (self._listener, self._peer):
            if end:
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)
        self._thread.join(timeout=5)
        self._listener.close()

    def _run(self) -> None:
        while not self._stopping:
            with suppress(OSError):
                self._peer, _ = self._listener.accept()
                with self._peer as peer:
                    self._converse(peer)

    def _converse(self, peer: socket.socket) -> None:
        while not self._stopping:
            body = _receive(peer, int.from_bytes(_receive(peer, 2)))
            with self._lock:
                reply, worked_s = self._reply(body), self._take_time()
            time.sleep(worked_s)
            if reply is not None:
                peer.sendall(len(reply).to_bytes(2) + reply)

    def _reply(self, body: bytes) -> bytes | None:
        if body == _GET_ATR:
            return self._atr
        if body in (_OFF, _ON, _RESET):
            self._power(on=body != _OFF)
            return None
        slot = self._slot
        if slot and self._powered is not None and slot.occupant == self._powered:
            with suppress(Silent):
                if len(body) >= _SHORTEST_APDU:
                    return slot.transmit(body) or _NO_ANSWER
        return _NO_ANSWER

    def _power(self, *, on: bool) -> None:
        self._powered, self._atr = None, _NO_ATR
        if self._slot is None:
            return
        if not on:
            self._slot.power_off()
            return
        with suppress(Silent):
            self._powered, self._atr = self._slot.occupant, self._slot.power_on()


def _receive(peer: socket.socket, size: int) -> bytes:
    # vpcd sends length and body apart, so a delayed ACK would cost 40 ms an APDU.
    if hasattr(socket, "TCP_QUICKACK"):
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
    data = peer.recv(size, socket.MSG_WAITALL) if size else b""
    if len(data) < size:
        raise ConnectionResetError
    return data
