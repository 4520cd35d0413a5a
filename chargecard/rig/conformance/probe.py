"""A strict host: no resends, no skipping of noise, no other form of a reply."""

from dataclasses import dataclass
from functools import reduce
from operator import xor

from chargecard.clock import Clock
from dcp_protocol.port import Port

DEFAULT_BAUD = 57600
BAUD_CODES = {9600: "00", 19200: "01", 38400: "02", 57600: "03", 115200: "04"}
VERSION = bytes.fromhex("02 00 02 31 11 20 03")
OK = "00 00"
REPLY_S = 1.0

_PATIENCE_S = 2.5  # longer than the manual allows, to tell a slow reader from a silent one
_QUIET_S = 0.03  # USB adapters deliver in bursts 16 ms apart
_MAX_BYTES = 4096


class Breach(Exception):
    """The reader did not do what the clause says."""


class Untested(Exception):
    """The clause needs something that is not there."""


def shown(data: bytes) -> str:
    return (data[:24].hex(" ").upper() + " ..." * (len(data) > 24)) or "nothing"


def framed(body: str) -> bytes:
    data = bytes.fromhex(body)
    return b"\x02" + len(data).to_bytes(2) + data + bytes([reduce(xor, data), 0x03])


def frame_fault(data: bytes) -> str | None:
    """How a reply departs from table 3.3. It is not quoted, as it may hold a card's data."""
    if data[:1] != b"\x02":
        return f"it begins with {shown(data[:1])}, not STX"
    if len(data) < 7 or len(data) != int.from_bytes(data[1:3]) + 5:
        return f"it has {len(data)} bytes, and its length field says {shown(data[1:3])}"
    if data[-1] != 0x03:
        return f"it ends with {shown(data[-1:])}, not ETX"
    if data[-2] != reduce(xor, data[3:-2]):
        return "its BCC is not the XOR of the status and the data"
    return None


@dataclass(frozen=True, slots=True)
class Reply:
    status: str
    info: bytes
    seconds: float


class _Line:
    """The port, less the adapter's echo once that is known of. It is not the reader's doing."""

    def __init__(self, port: Port) -> None:
        self.set_baud = port.set_baud
        self.echoes = False
        self._port = port
        self._due = b""

    def write(self, data: bytes) -> None:
        self._due += data * self.echoes
        self._port.write(data)

    def read(self, timeout_s: float) -> bytes:
        while (data := self._port.read(timeout_s)) and self._due:
            count = min(len(data), len(self._due))
            if data[:count] != self._due[:count]:
                self._due = b""
                break
            self._due = self._due[count:]
            if data := data[count:]:
                break
        return data


class Probe:
    """`slowest_s` is the longest that any reply took, beyond the wait that was asked for."""

    def __init__(self, port: Port, clock: Clock, *, scrap: bool, fixed_baud: bool) -> None:
        self.port = _Line(port)
        self.clock = clock
        self.scrap = scrap
        self.fixed_baud = fixed_baud
        self.slowest_s = 0.0
        self.replies = 0
        self._heard_at_s = 0.0

    def listen(self, timeout_s: float) -> bytes:
        """All that comes, from the first byte until the line is quiet."""
        data = chunk = self.port.read(timeout_s)
        until_s = self.clock.monotonic() + _PATIENCE_S
        while chunk and len(data) < _MAX_BYTES and self.clock.monotonic() < until_s:
            self._heard_at_s = self.clock.monotonic()
            unfinished = data[0] == 0x02 and len(data) < int.from_bytes(data[1:3]) + 5
            data += (chunk := self.port.read(0.3 if unfinished else _QUIET_S))
        return data

    def send(self, data: bytes, timeout_s: float = _PATIENCE_S) -> bytes:
        self.listen(0)
        self.port.write(data)
        return self.listen(timeout_s)

    def ask(self, body: str, wait_s: float = 0) -> Reply:
        self.listen(0)
        sent_at_s = self.clock.monotonic()
        self.port.write(framed(body))
        data = self.listen(_PATIENCE_S + wait_s)
        if not data:
            raise Breach(f"command {body[:5]} got no reply")
        if fault := frame_fault(data):
            raise Breach(f"the reply to {body[:5]} is not one frame (3.2.2): {fault}")
        seconds = self._heard_at_s - sent_at_s
        self.slowest_s = max(self.slowest_s, seconds - wait_s)
        self.replies += 1
        return Reply(shown(data[3:5]), data[5:-2], seconds)

    def expect(self, body: str, status: str = OK, size: int | None = 0) -> bytes:
        """The reply's data, which must have `size` bytes unless that is None."""
        reply, command = self.ask(body), body[:8]
        if reply.status != status:
            raise Breach(f"command {command} got status {reply.status}, not {status}")
        if size is not None and len(reply.info) != size:
            raise Breach(f"the reply to {command} has {len(reply.info)} bytes of data, not {size}")
        return reply.info

    def find_baud(self) -> int | None:
        """Leaves the port at the rate that it returns, or else at the default."""
        for baud in (
            [DEFAULT_BAUD] if self.fixed_baud else dict.fromkeys([DEFAULT_BAUD, *BAUD_CODES])
        ):
            self.port.set_baud(baud)
            data = self.send(VERSION)
            if data.startswith(VERSION):
                self.port.echoes = True
                data = data.removeprefix(VERSION) or self.listen(_PATIENCE_S)
            if data and (b"\x02\x00" in data or not frame_fault(data)):
                return baud
        self.port.set_baud(DEFAULT_BAUD)
        return None

    def restore_baud(self) -> bool:
        """Bring the reader to its default rate from wherever it is. Returns whether it is there."""
        for _ in range(3):
            baud = self.find_baud()
            if baud in (None, DEFAULT_BAUD):
                return baud is not None
            self.send(framed("30 01 03"))
        self.port.set_baud(DEFAULT_BAUD)
        return False
