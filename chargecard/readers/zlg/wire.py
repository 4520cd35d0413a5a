"""One port, shared by the modules on it: frames out, and frames cut from what comes back."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import suppress

from chargecard.clock import Clock
from chargecard.readers.zlg import commands, frames
from chargecard.readers.zlg.frames import Frame, Framing
from chargecard.readers.zlg.i2c import I2cPort
from dcp_protocol.errors import ProtocolError
from dcp_protocol.layout import Values
from dcp_protocol.port import Port
from dcp_protocol.recorder import Recorder
from dcp_protocol.trace import Trace

# Longer than the pauses in a USB adapter's delivery.
_QUIET_S = 0.05
_PROBE_GAP_S = 0.002
_BITS_PER_BYTE = 10
_KEPT_DETECTIONS = 64
_ECHOES_AWAITED = 4  # an echo can be late too


class Wire:
    def __init__(
        self, port: Port, baud: int, framing: Framing, clock: Clock, trace: Trace | None
    ) -> None:
        self.port = port
        self.baud = baud
        self.framing = framing
        self.clock = clock
        self.recorder = Recorder(clock.monotonic, trace)
        self.on_i2c = isinstance(port, I2cPort)
        # What auto-detect has sent unasked, by the sender's address.
        self.detections: defaultdict[int, deque[Values]] = defaultdict(
            lambda: deque(maxlen=_KEPT_DETECTIONS)
        )
        self.disturbed = False  # since the last frame went out
        self.echoing = False
        self._buffer = b""
        self._sent = b""
        self._lately_sent: deque[bytes] = deque(maxlen=_ECHOES_AWAITED)
        self._address = frames.FACTORY_ADDRESS

    def set_baud(self, baud: int) -> None:
        if baud != self.baud:
            self.port.set_baud(baud)
            self.baud = baud

    def send(self, frame: Frame, secret: frozenset[int], *, secret_reply: bool) -> None:
        self.listen(0)
        self.disturbed = False
        self._address = frame.address
        self._sent = frames.encode(self.framing, frame)
        self._lately_sent.append(self._sent)
        hidden = frames.hidden_offsets(self.framing, frame, secret)
        self.recorder.sent(self._sent, hidden, secret_reply=secret_reply)
        if isinstance(self.port, I2cPort):
            self.port.select(frame.address, self.framing)
        self.port.write(self._sent)

    def teach_baud(self) -> None:
        """Let a module that has just started learn the rate. Any other drops these bytes."""
        for pause_s in (_PROBE_GAP_S, _QUIET_S):
            self.recorder.sent(frames.BAUD_PROBE)
            self.port.write(frames.BAUD_PROBE)
            self.listen(pause_s)
        self._buffer = self._buffer.replace(frames.BAUD_PROBE, b"")  # their echo is no noise
        self.discard()

    def receive(self, wanted: Callable[[Frame], bool], timeout_s: float) -> Frame | None:
        """The first frame that is `wanted`, for the caller to record; or None after the timeout."""
        byte_s = 0 if self.on_i2c else _BITS_PER_BYTE / self.baud
        deadline = self.clock.monotonic() + timeout_s + len(self._sent) * byte_s
        while True:
            for data in self._cut():
                frame = frames.split(self.framing, data)
                if wanted(frame) and self._stands_alone():
                    return frame
                self._set_aside(data)
            # A long reply at a low rate must have the time to finish.
            left_s = deadline + len(self._buffer) * byte_s - self.clock.monotonic()
            if left_s <= 0 or not self._read(left_s):
                self.discard()
                return None

    def listen(self, duration_s: float, until: Callable[[], object] = lambda: False) -> None:
        """Take in what comes while no reply is awaited."""
        deadline = self.clock.monotonic() + duration_s
        while True:
            came = self._read(max(deadline - self.clock.monotonic(), 0))
            for data in self._cut():
                self._set_aside(data)
            if not came or until() or self.clock.monotonic() >= deadline:
                return

    def discard(self) -> None:
        self._drop(len(self._buffer))

    def _stands_alone(self) -> bool:
        """After noise, a frame with more behind it may be card data within a damaged reply."""
        return not self.disturbed or not (self._buffer or self._read(_QUIET_S))

    def _read(self, timeout_s: float) -> bool:
        data = self.port.read(timeout_s)
        self._buffer += data
        return bool(data)

    def _cut(self) -> Iterator[bytes]:
        """The sound frames in the buffer. What may yet become one stays there."""
        while self._buffer:
            start, head = 0, self.framing.header_size
            while not (length := frames.stated_length(self.framing, self._buffer[start:][:head])):
                start += 1
            self._drop(start)
            if length > len(self._buffer):
                return
            data = self._buffer[:length]
            if frames.fault(self.framing, data):
                self._drop(length)
            else:
                self._buffer = self._buffer[length:]
                if data in self._lately_sent:  # some RS-485 adapters echo what they send
                    self.echoing = True
                else:
                    yield data

    def _drop(self, count: int) -> None:
        if count:
            self.recorder.noise(self._buffer[:count])
            self._buffer = self._buffer[count:]
            self.disturbed = True

    def _set_aside(self, data: bytes) -> None:
        frame = frames.split(self.framing, data)
        if found := detection_in(frame):
            self.record(frame, commands.READ_DETECTION.reply.secret_offsets(frame.info))
            self.detections[frame.address & ~1 if self.framing else self._address].append(found)
        else:
            self.recorder.stray(data)

    def record(self, frame: Frame, secret: frozenset[int]) -> None:
        hidden = frames.hidden_offsets(self.framing, frame, secret)
        self.recorder.received(frames.encode(self.framing, frame), hidden)


def detection_in(frame: Frame) -> Values | None:
    if frame.command_class == commands.MIFARE and frame.code == 0:
        with suppress(ProtocolError):
            found = commands.READ_DETECTION.reply.unpack(frame.info)
            if len(found["uid"]) in (4, 7, 10):
                return found
    return None
