"""One exchange on a pseudo-terminal whose far end answers at once, so only the host is timed."""

import os
import statistics
import subprocess
import sys
import time
import tty
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import serial
from pymodbus.client import ModbusSerialClient
from pymodbus.framer import FramerRTU

from benchmarks.figures import Figure, Size
from dcp_protocol import CONTACTLESS, Reader
from dcp_protocol.commands import DEFAULT_BAUD, TRANSMIT, VERSION
from dcp_protocol.frames import encode

ROUNDS = 20
APDU = bytes.fromhex("805C000204")  # GET BALANCE
ANSWER = bytes.fromhex("00004E209000")
REQUEST, REPLY = encode(TRANSMIT.code, bytes([CONTACTLESS]) + APDU), encode(0, ANSWER)
_REGISTERS = bytes.fromhex("010308" + "0001000200030004")
_MODBUS_REPLY = _REGISTERS + FramerRTU.compute_CRC(_REGISTERS).to_bytes(2)  # as long as REPLY
_VERSION = VERSION.reply.pack(specification=bytes(2), features=0, acquirer=bytes(8), vendor=b"")
# Our link asks for the version when it takes a quick, equal reply for a copy of the last.
_REPLIES = {REQUEST: REPLY, encode(VERSION.code): encode(0, _VERSION)}
_FAR_END = f"""\
import os
replies = {_REPLIES!r}
while request := os.read(0, 256):
    os.write(0, replies.get(request, {_MODBUS_REPLY!r}))
"""

Call = Callable[[], bool]  # whether the right answer came


@contextmanager
def _bare(port: str) -> Iterator[Call]:
    with serial.Serial(port, DEFAULT_BAUD, timeout=1) as line:
        yield lambda: line.write(REQUEST) and line.read(len(REPLY)) == REPLY


@contextmanager
def _ours(port: str) -> Iterator[Call]:
    with Reader.open(port) as reader:
        yield lambda: reader.transmit(CONTACTLESS, APDU) == ANSWER


@contextmanager
def _modbus(port: str) -> Iterator[Call]:
    with ModbusSerialClient(port, baudrate=DEFAULT_BAUD) as client:
        yield lambda: client.read_holding_registers(0, count=4).registers == [1, 2, 3, 4]


def _times_s(call: Call, count: int) -> Iterator[float]:
    for _ in range(count):
        started_s = time.perf_counter()
        right = call()
        yield time.perf_counter() - started_s
        assert right


def measure(size: Size, folder: Path) -> Iterator[Figure]:
    far, near = os.openpty()
    tty.setraw(near)
    each = size.exchanges // ROUNDS
    counts = {_bare: each, _ours: each, _modbus: each // 10}
    times_s = {client: [] for client in counts}
    with subprocess.Popen([sys.executable, "-c", _FAR_END], stdin=far) as far_end:
        try:
            for _ in range(ROUNDS):  # in turn, so that all meet the same load on the machine
                for client, count in counts.items():
                    with client(os.ttyname(near)) as call:
                        times_s[client] += _times_s(call, count)
        finally:
            far_end.kill()
    os.close(far)
    os.close(near)
    bare, ours, modbus = (1e6 * statistics.median(times_s[client]) for client in counts)
    yield Figure("one exchange / bare pyserial", ours, "us", bare, most=1.5)
    yield Figure("pymodbus RTU client / bare pyserial", modbus, "us", bare)
