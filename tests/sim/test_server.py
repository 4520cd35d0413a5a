"""The emulator in real time, reached through pyserial."""

import os
import threading
import time
from contextlib import contextmanager

import pytest
import serial

from chargecard.errors import Failure, UsageError
from chargecard.sim.bench import Emulator
from chargecard.sim.endpoints import Pty, Serial, Tcp
from chargecard.sim.faults import Fault
from chargecard.sim.server import Server
from tests.sim.chips import Echo

RF_ON = bytes.fromhex("02 00 02 31 90 A1 03")
OK = bytes.fromhex("02 00 02 00 00 00 03")
TO_9600 = bytes.fromhex("02 00 03 30 01 00 31 03")


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        threading.Event().wait(0.005)


@contextmanager
def serving(endpoint, **settings):
    emulator = Emulator()
    with Server(emulator.cable, endpoint, emulator.bay, **settings):
        yield emulator


def connect(endpoint, baud=57600):
    return serial.serial_for_url(endpoint.name, baud, timeout=60)


def exchange(port, command, size=7):
    port.write(command)
    return port.read(size)


@pytest.fixture(params=["pty", "tcp"])
def endpoint(request, tmp_path):
    return Pty(tmp_path / "reader") if request.param == "pty" else Tcp()


def test_a_host_may_close_and_reopen(endpoint):
    with serving(endpoint):
        for _ in range(2):
            with connect(endpoint) as port:
                assert exchange(port, RF_ON) == OK


def test_a_card_from_another_thread_ends_a_wait(endpoint):
    with serving(endpoint) as emulator, connect(endpoint) as port:
        port.write(bytes.fromhex("02 00 04 32 24 FF FF 16 03"))
        until(lambda: emulator.faults.exchanges)
        emulator.bay.present(Echo())
        assert port.read(19)[3:11].hex() == "00000a040a00b001"


def test_faults_strike_as_on_the_simulated_line(endpoint):
    with serving(endpoint) as emulator, connect(endpoint) as port:
        with emulator.bay.lock:
            emulator.faults.inject(Fault("command_damaged"))
            emulator.faults.inject(Fault("reply_split", delay_ms=5))
        assert exchange(port, RF_ON, 1) == b"\x15"
        assert exchange(port, RF_ON) == OK
        assert emulator.faults.fired == {"command_damaged": 1, "reply_split": 1}


def test_field_case_8_the_reader_returns_behind_the_same_name(endpoint):
    with serving(endpoint) as emulator:
        with connect(endpoint) as port:
            with emulator.bay.lock:
                emulator.faults.inject(Fault("unplug_after", delay_ms=30))
            with pytest.raises(serial.SerialException):
                exchange(port, RF_ON)
        until(lambda: emulator.cable.plugged)
        with emulator.bay.lock, connect(endpoint):
            pass
        with connect(endpoint) as port:
            assert exchange(port, RF_ON) == OK


def test_a_stalled_emulator_does_not_blame_the_host_for_a_gap():
    class Stalling(Tcp):
        """Both halves were sent in time, but the reader's thread is slow to get the second."""

        halves = (RF_ON[:3], RF_ON[3:])
        heard = b""

        def read(self):
            if not self.halves:
                return b""
            half, *self.halves = self.halves
            return half

        def descriptors(self):
            threading.Event().wait(0.02)
            return []

        def write(self, data):
            self.heard += data

    endpoint = Stalling()
    with serving(endpoint):
        until(lambda: endpoint.heard == OK)


def test_a_real_gap_drops_the_frame(endpoint):
    with serving(endpoint) as emulator, connect(endpoint) as port:
        port.write(RF_ON[:4])
        until(lambda: emulator.faults.exchanges)
        with emulator.bay.lock:
            pass
        until(lambda: not emulator.device.buffer)
        assert exchange(port, RF_ON) == OK


def test_a_pseudo_terminal_at_the_wrong_rate_is_not_understood(tmp_path):
    endpoint, unheard = Pty(tmp_path / "reader"), []
    with serving(endpoint) as emulator, connect(endpoint) as port:
        emulator.device.receive_at_wrong_baud = lambda data, baud, now: unheard.append(baud)
        assert exchange(port, TO_9600) == OK
        port.write(RF_ON)
        until(lambda: unheard == [57600])
        port.baudrate = 9600
        assert exchange(port, RF_ON) == OK


def test_pacing_is_never_faster_than_the_wire(endpoint):
    with serving(endpoint, pace=True), connect(endpoint) as port:
        start = time.monotonic()
        assert len(exchange(port, bytes.fromhex("02 00 02 31 11 20 03"), 47)) == 47
        # A lower bound, which no load can break.
        assert time.monotonic() - start >= (7 + 47) * 10 / 57600


def test_bytes_that_come_during_a_slow_read_are_not_backdated():
    class Slow(Tcp):
        came_at = answered_at = None

        def read(self):
            if self.came_at:
                return b""
            threading.Event().wait(0.05)
            self.came_at = time.monotonic()
            return RF_ON

        def write(self, data):
            self.answered_at = self.answered_at or time.monotonic()

    endpoint = Slow()
    with serving(endpoint, pace=True):
        until(lambda: endpoint.answered_at)
    assert endpoint.answered_at - endpoint.came_at >= (7 + 7) * 10 / 57600 - 0.001


def test_a_real_port_follows_the_reader_s_rate():
    host, device = os.openpty()
    endpoint = Serial(os.ttyname(device))
    with serving(endpoint):
        os.write(host, TO_9600)
        assert os.read(host, 7) == OK
        until(lambda: endpoint._line.baudrate == 9600)
    os.close(host)
    os.close(device)


def test_the_link_replaces_a_stale_one_but_never_a_file(tmp_path):
    link = tmp_path / "reader"
    link.symlink_to("/dev/pts/99999")
    with serving(Pty(link)):
        assert link.exists()
    assert not link.is_symlink()
    link.write_text("mine")
    with pytest.raises(UsageError, match="choose another path"), serving(Pty(link)):
        pass
    assert link.read_text() == "mine"


def test_the_thread_never_dies_silently():
    endpoint, broken = Tcp(), threading.Event()
    with (
        pytest.raises(Failure, match="emulator stopped"),
        serving(endpoint, on_error=broken.set) as emulator,
        connect(endpoint) as port,
    ):
        emulator.bay.present(Echo())
        emulator.bay.before.append(lambda operation: 1 / 0)
        port.write(bytes.fromhex("02 00 04 32 24 00 00 16 03"))
        assert broken.wait(60)
