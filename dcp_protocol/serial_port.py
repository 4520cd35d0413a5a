"""A real serial line, through pyserial."""

import errno
import os
import select
import sys
import time
from contextlib import suppress

import serial

from dcp_protocol.errors import PortBusy, PortError, PortForbidden, PortMissing

_URLS = ("socket://", "rfc2217://")
_CHUNK = 4096
_WRITE_TIMEOUT_S = 2.0
# Changing pyserial's timeout reconfigures the port (over the network, for RFC 2217), so a port
# that cannot be polled keeps one short timeout and is read in slices.
_SLICE_S = 0.01


class SerialPort:
    """A `Port` on a device, `socket://HOST:PORT` or `rfc2217://HOST:PORT`.

    pyserial raises SerialException, OSError, ValueError, termios.error and more, depending on
    the call and the platform. Whatever it raises leaves here as `PortError`.
    """

    def __init__(self, name: str, line: serial.Serial) -> None:
        self.name = name
        self._line = line

    @staticmethod
    def open(name: str, baud: int) -> "SerialPort":
        """Open the port exclusively, at 8N1."""
        if not name or ("://" in name and not name.startswith(_URLS)):
            raise PortMissing(
                f"{name!r} is no serial port: name a device, socket://HOST:PORT "
                "or rfc2217://HOST:PORT"
            )
        rfc2217 = name.startswith("rfc2217://")
        pollable = sys.platform != "win32" and not rfc2217
        try:
            line = serial.serial_for_url(
                name,
                baud,
                timeout=0 if pollable else _SLICE_S,
                write_timeout=None if rfc2217 else _WRITE_TIMEOUT_S,
                exclusive=True,
            )
        except Exception as error:
            raise _cannot_open(name, error) from error
        return _PolledPort(name, line) if pollable else SerialPort(name, line)

    def write(self, data: bytes) -> None:
        try:
            self._write(data)
        except Exception as error:
            raise self._gone(error) from error

    def read(self, timeout_s: float) -> bytes:
        try:
            return self._read(timeout_s)
        except Exception as error:
            raise self._gone(error) from error

    def set_baud(self, baud: int) -> None:
        try:
            self._line.baudrate = baud
        except Exception as error:
            raise PortError(
                f"{self.name}: cannot set {baud} baud ({error}); check the adapter"
            ) from error

    def close(self) -> None:
        with suppress(Exception):
            self._line.close()

    def _write(self, data: bytes) -> None:
        self._line.write(data)

    def _read(self, timeout_s: float) -> bytes:
        deadline = time.monotonic() + timeout_s
        data = b""
        while not data and time.monotonic() < deadline:
            data = self._line.read(1)
        while len(data) < _CHUNK and (waiting := self._line.in_waiting):
            data += self._line.read(waiting)
        return data

    def _gone(self, error: Exception) -> PortError:
        return PortError(f"{self.name} has gone ({error}); check the cable, and open it again")


if sys.platform == "win32":
    _PolledPort = SerialPort
else:

    class _PolledPort(SerialPort):
        """Uses the descriptor directly: one system call to wait, one to move the bytes."""

        def __init__(self, name: str, line: serial.Serial) -> None:
            super().__init__(name, line)
            self._fd = line.fileno()

        def close(self) -> None:
            self._fd = -1  # the number may soon belong to another file
            super().close()

        def _write(self, data: bytes) -> None:
            try:
                written = os.write(self._fd, data)
            except BlockingIOError:
                written = 0
            if written < len(data):
                self._line.write(data[written:])

        def _read(self, timeout_s: float) -> bytes:
            if not select.select((self._fd,), (), (), max(timeout_s, 0))[0]:
                return b""
            data = os.read(self._fd, _CHUNK)
            if not data:
                raise EOFError("the other end hung up")
            return data


def _cannot_open(name: str, error: Exception) -> PortError:
    if name.startswith(_URLS):
        cause = error.__context__ if isinstance(error.__context__, OSError) else "bad address"
        return PortError(
            f"{name}: cannot connect ({cause}); check HOST:PORT and that the serial server runs"
        )
    code = getattr(error, "errno", None)
    # On Windows pyserial keeps only the text of the cause, and "access denied" means in use.
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in str(error):
        return PortMissing(f"{name}: no such port; check its name and that it is plugged in")
    if code in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
        return PortBusy(f"{name} is in use by another program; stop that program first")
    if code in (errno.EACCES, errno.EPERM):
        return PortForbidden(
            f"{name}: permission denied; add this user to the port's group (usually dialout) "
            "and log in again"
        )
    return PortError(f"{name}: not a usable serial port ({error}); check its name")
