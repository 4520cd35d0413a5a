import os
import socket
import threading

import pytest
import serial
import serial.rfc2217

from dcp_protocol import PortError, Reader
from dcp_protocol.errors import PortBusy, PortForbidden, PortMissing
from dcp_protocol.serial_port import SerialPort
from tests.dcp.wire import QUERY, VERSION


@pytest.fixture
def terminal():
    far, near = os.openpty()
    with os.fdopen(far, "r+b", buffering=0) as far_end:
        yield far_end, os.ttyname(near)
    os.close(near)


def test_every_byte_value_crosses_a_terminal_unchanged(terminal):
    far, name = terminal
    port = SerialPort.open(name, 57600)
    assert port.read(0) == b""
    port.set_baud(115200)
    port.write(bytes(range(256)))
    far.write(far.read(256))
    assert port.read(30) == bytes(range(256))
    port.close()
    with pytest.raises(PortError):
        port.read(0)


def test_a_port_is_held_exclusively_until_closed(terminal):
    with Reader.open(terminal[1]), pytest.raises(PortBusy, match="in use"):
        Reader.open(terminal[1])
    Reader.open(terminal[1]).close()


def test_field_case_8_every_call_on_a_pulled_adapter_raises_port_error(terminal):
    far, name = terminal
    port = SerialPort.open(name, 57600)
    far.close()
    for call in (lambda: port.read(30), lambda: port.write(b"x"), lambda: port.set_baud(9600)):
        with pytest.raises(PortError):
            call()
    port.close()


def test_a_port_that_cannot_be_opened_says_why(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for name, kind, text in [
        (str(tmp_path / "none"), PortMissing, "no such port"),
        (str(tmp_path / "file"), PortError, "not a usable serial port"),
        ("loop://", PortMissing, "socket://HOST:PORT"),
        ("", PortMissing, "name a device"),
    ]:
        with pytest.raises(kind, match=text):
            SerialPort.open(name, 57600)

    def refuse(*_, **__):
        raise serial.SerialException(13, "could not open port")

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    with pytest.raises(PortForbidden, match="dialout"):
        SerialPort.open("ttyS1", 57600)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
def test_a_reader_behind_a_serial_server(scheme):
    def serve():
        connection, _ = listener.accept()
        with connection, connection.makefile("wb", buffering=0) as out:
            manager = scheme == "rfc2217" and serial.rfc2217.PortManager(
                serial.serial_for_url("loop://"), out
            )
            while data := connection.recv(1024):
                if QUERY in (b"".join(manager.filter(data)) if manager else data):
                    out.write(b"".join(manager.escape(VERSION)) if manager else VERSION)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        with Reader.open(f"{scheme}://127.0.0.1:{listener.getsockname()[1]}") as reader:
            assert str(reader.version()) == "ZLG600A-DCP V1.00"
