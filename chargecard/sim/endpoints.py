"""Where a host meets an emulated reader: a pseudo-terminal, a TCP port or a real serial port."""

import os
import select
import socket
import termios
import tty
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import serial

from chargecard.errors import Failure, UsageError

_CHUNK = 4096
_PSEUDO_TERMINALS = ("/dev/pts/", "/dev/ttys")
_SPEEDS = {int(name[1:]): getattr(termios, name) for name in dir(termios) if name[1:].isdigit()}
_RATES = {speed: baud for baud, speed in _SPEEDS.items()}


class Endpoint(Protocol):
    """Nothing here waits for the host. What a host is too slow to take is lost, as on a wire."""

    @property
    def name(self) -> str:
        """What the host gives as its port."""

    def plug(self, baud: int) -> None: ...

    def unplug(self) -> None: ...

    def descriptors(self) -> list[int]: ...

    def read(self) -> bytes: ...

    def write(self, data: bytes) -> None: ...

    def host_baud(self, reader_baud: int) -> int:
        """Told the reader's rate, return the host's as far as it can be known."""

    def close(self) -> None: ...


class Pty:
    """A pseudo-terminal behind a symbolic link. After an unplug a new one takes its place."""

    def __init__(self, link: Path | str) -> None:
        self._link = Path(link).absolute()
        self.name = str(self._link)
        self._ends: tuple[int, int] | None = None
        self._target = ""

    def plug(self, baud: int) -> None:
        # The host's end stays open here too, or reads would fail whenever no host had it.
        ours, theirs = self._ends = os.openpty()
        os.set_blocking(ours, False)
        tty.setraw(theirs)
        settings = termios.tcgetattr(theirs)
        settings[tty.ISPEED] = settings[tty.OSPEED] = _SPEEDS.get(baud, termios.B38400)
        termios.tcsetattr(theirs, termios.TCSANOW, settings)
        self._target = os.ttyname(theirs)
        try:
            if self._linked_to().startswith(_PSEUDO_TERMINALS):
                self._link.unlink()  # left by an emulator that was killed
            self._link.symlink_to(self._target)
        except OSError as error:
            self.unplug()
            raise UsageError(
                f"{self._link}: cannot make the link ({error.strerror}); choose another path"
            ) from None

    def unplug(self) -> None:
        if self._ends:
            if self._linked_to() == self._target:
                self._link.unlink(missing_ok=True)
            for end in self._ends:
                os.close(end)
            self._ends = None

    close = unplug

    def descriptors(self) -> list[int]:
        return [self._ends[0]] if self._ends else []

    def read(self) -> bytes:
        with suppress(BlockingIOError):
            return os.read(self._ends[0], _CHUNK) if self._ends else b""
        return b""

    def write(self, data: bytes) -> None:
        if self._ends:
            with suppress(BlockingIOError):
                os.write(self._ends[0], data)

    def host_baud(self, reader_baud: int) -> int:
        if self._ends is None or reader_baud not in _SPEEDS:
            return reader_baud
        return _RATES.get(termios.tcgetattr(self._ends[1])[tty.OSPEED], 0)

    def _linked_to(self) -> str:
        try:
            return str(self._link.readlink())
        except OSError:
            return ""


def listen(port: int) -> socket.socket:
    """A loopback listener. Port 0 is any that is free."""
    if not 0 <= port <= 65535:
        raise UsageError(f"port {port}: use a number from 0 to 65535")
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise Failure(f"127.0.0.1:{port}: cannot listen ({cause}); choose another port") from None


class Tcp:
    """A raw serial server on loopback, for one host at a time."""

    def __init__(self, port: int = 0) -> None:
        self._listener = listen(port)
        self._listener.setblocking(False)
        self.name = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"
        self._host: socket.socket | None = None
        self._plugged = False

    def plug(self, baud: int) -> None:
        self._plugged = True

    def unplug(self) -> None:
        # The listener stays, so that nothing else can take the port meanwhile.
        self._plugged = False
        self._hang_up()

    def descriptors(self) -> list[int]:
        return [end.fileno() for end in (self._listener, self._host) if end]

    def read(self) -> bytes:
        if self._host:
            try:
                if data := self._host.recv(_CHUNK):
                    return data
                self._hang_up()
            except BlockingIOError:
                pass
            except OSError:
                self._hang_up()
        with suppress(OSError):
            caller, _ = self._listener.accept()
            if self._host or not self._plugged:
                caller.close()
            else:
                self._host = caller
                caller.setblocking(False)
                caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return b""

    def write(self, data: bytes) -> None:
        if self._host:
            with suppress(OSError):
                self._host.send(data)

    def host_baud(self, reader_baud: int) -> int:
        return reader_baud

    def close(self) -> None:
        self._hang_up()
        self._listener.close()

    def _hang_up(self) -> None:
        if self._host:
            self._host.close()
            self._host = None


class Serial:
    """A real port, cabled to the host's. While unplugged it is only silent."""

    # A UART hands over a few bytes at a time. Joining them lets faults act on whole frames.
    _QUIET_S = 0.003

    def __init__(self, name: str) -> None:
        self.name = name
        try:
            self._line = serial.Serial(name, timeout=0, exclusive=True)
        except (OSError, ValueError, termios.error) as error:
            raise Failure(f"{name}: cannot open it ({error}); check the port's name") from None

    def plug(self, baud: int) -> None:
        self.host_baud(baud)

    def unplug(self) -> None:
        pass

    def descriptors(self) -> list[int]:
        return [self._line.fileno()]

    def read(self) -> bytes:
        data = self._line.read(_CHUNK)
        while 0 < len(data) < _CHUNK and select.select([self._line], [], [], self._QUIET_S)[0]:
            data += self._line.read(_CHUNK)
        return data

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._line.fileno(), data)

    def host_baud(self, reader_baud: int) -> int:
        if self._line.baudrate != reader_baud:
            self._line.flush()
            self._line.baudrate = reader_baud
        return reader_baud

    def close(self) -> None:
        self._line.close()
