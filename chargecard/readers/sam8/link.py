"""Runs SAM8 commands over a port: once, and with their own reply.

A reply names only its command code, and the reader works in order. So no command goes out while
a reply with its code could still arrive, late or repeated: a probe goes between two commands of
one code, and after a missing reply nothing else is sent until a probe is answered.

In the compact frame a resend makes the reader repeat its last answer, provided that the command
equals the last one it received. That has two holes:

- If a command equals the one before and is lost on its way, its resend fetches the earlier
  command's answer. The probe between the two closes this.
- A restart empties the reader's memory, and the resend then runs. So only a command that cannot
  succeed after a restart is resent, and a failure in answer to a resend proves nothing.
"""

from collections import deque
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

from chargecard.clock import Clock
from chargecard.readers.sam8 import commands as c
from chargecard.readers.sam8 import frames
from chargecard.readers.sam8.echo import Echo
from chargecard.readers.sam8.frames import Basic, Compact, Control, Damaged, Frame, Framing, Packet
from chargecard.readers.sam8.values import MAX_APDU, SearchMode
from dcp_protocol.errors import (
    DcpError,
    LinkError,
    NoReply,
    OutcomeUnknown,
    ParameterError,
    ProtocolError,
)
from dcp_protocol.layout import Values
from dcp_protocol.port import Port
from dcp_protocol.recorder import Recorder
from dcp_protocol.secrets import ApduHistory
from dcp_protocol.trace import Trace

_TRIES = 4
_BUSY_LIMIT_S = 10.0
_QUIET_S = 0.05
_MAX_DRAIN_READS = 64
_MAX_REPORTS = 64
# Queries that change nothing. At most two codes are owed when one is chosen.
_PROBES: dict[c.Command, Values] = {
    c.STATUS: {"details": 0},
    c.GET_SERIAL: {"setting": 0},
    c.SIGNATURE: {"with_random": 0},
}


class _Miss(Enum):
    SILENCE = auto()
    REFUSED = auto()  # a lone NAK
    BUSY = auto()
    GARBLED = auto()


class Link:
    """With `enquiry`, each command in the basic frame waits for the reader's ACK to an ENQ."""

    def __init__(
        self,
        port: Port,
        baud: int,
        clock: Clock,
        framing: Framing,
        *,
        enquiry: bool = False,
        trace: Trace | None = None,
        timeout_s: float = 1.0,
    ) -> None:
        self._timeout_s = timeout_s
        self._port, self._baud, self._clock = port, baud, clock
        self.framing = framing
        self._compact = isinstance(framing, Compact)
        self._enquiry = enquiry
        if enquiry:
            self._need_basic("ENQ")
        self._recorder = Recorder(clock.monotonic, trace)
        self._apdus = ApduHistory()
        self._buffer = bytearray()
        self.echo = Echo()
        self._greeted = False
        self._lost = False
        self._owed: set[int] = set()
        self._probe: c.Command | None = None
        self._doubled = False  # the last command answered had gone out more than once
        self.search: SearchMode | None = None
        self._stopping = False
        self._reports: deque[bytes] = deque(maxlen=_MAX_REPORTS)

    def call(self, command: c.Command, values: Values, *, harmless: bool = False) -> dict[str, Any]:
        """Run a command and return the values of its reply."""
        data = command.request.pack(**values)
        if len(data) > (most := frames.max_data(self.framing)):
            raise ParameterError(
                f"{command.name} has {len(data)} bytes, and the compact frame holds {most}; "
                "use the basic frame"
            )
        if self.search is not None and (self.search.blocking or command.uses_field):
            raise ParameterError(f"{command.name} cannot run during this search; stop it first")
        if "apdu" in values:
            slot = command.code, data[0]
            values = {**values, "apdu": self._apdus.answered(slot, bytes(values["apdu"]))}
        try:
            reply = command.parse(self._run(command, data, values, harmless or command.harmless))
            for name in ("channel", "sam"):
                if name in reply and reply[name] != values[name]:
                    raise ProtocolError(f"the reply to {command.name} names another {name}")
        except DcpError as error:
            error.frames = self._recorder.last_frames()
            raise
        return reply

    def greet(self) -> None:
        """Get in step with a reader that may still owe replies to an earlier host."""
        if not self._greeted:
            # The first answer may be to that host's probe, with its last command still to come.
            self._owed, self._probe = set(), None
            self._sync()
            self._sync()
            self._greeted = True

    def set_baud(self, baud: int) -> None:
        self._port.set_baud(baud)
        self._baud = baud

    def close(self) -> None:
        self._port.close()

    def idle(self) -> bool:
        """Ask with ENQ whether the reader would take a command."""
        self._need_basic("ENQ")
        self._drain()
        self._signal(Control.ENQ)
        deadline = self._clock.monotonic() + self._timeout_s
        while self._clock.monotonic() < deadline:
            for packet, raw in self._read(deadline):
                self._aside(packet, raw)
                if packet in (Control.ACK, Control.BUSY):
                    return packet is Control.ACK
        raise NoReply("the reader does not answer ENQ; check its power, cable and baud rate")

    def start_search(self, values: Values) -> None:
        """Start an autonomous search. The reader acknowledges it, and reports later."""
        self._need_basic("an autonomous search")
        frame = Frame(c.SEARCH.code, c.SEARCH.request.pack(**values), self.framing)
        self._make_way(c.SEARCH)
        self._reports.clear()
        for _ in range(_TRIES):
            self._send(c.SEARCH, frame)
            self.search = SearchMode(values["mode"])
            deadline = self._clock.monotonic() + self._timeout_s
            while self._clock.monotonic() < deadline:
                for packet, raw in self._read(deadline):
                    self._aside(packet, raw)
                    if packet in (Control.ACK, Control.ENQ):
                        self._lost = False
                        return
        self.search = None
        raise NoReply("the reader does not acknowledge the search; check its power and cable")

    def stop_search(self, channel: int) -> None:
        """Switching the field off ends a search, and so does the NAK that its next ENQ gets."""
        self.search = None
        self._stopping = True  # a blocking search would answer every ENQ with BUSY
        try:
            self.call(c.RF_OFF, {"channel": channel})
        finally:
            self._stopping = False

    def next_report(self, wait_s: float) -> bytes | None:
        deadline = self._clock.monotonic() + wait_s
        while not self._reports:
            for packet, raw in self._read(deadline):
                self._aside(packet, raw)
            if self._clock.monotonic() >= deadline:
                break
        return self._reports.popleft() if self._reports else None

    def _need_basic(self, what: str) -> None:
        if self._compact:
            raise ParameterError(f"the compact frame has no {what}; use the basic frame")

    def _make_way(self, command: c.Command) -> None:
        self.greet()
        if self._lost or command.code in self._owed:
            self._sync()

    def _run(self, command: c.Command, data: bytes, values: Values, harmless: bool) -> bytes:
        self._make_way(command)
        resend = 0
        for tries_left in reversed(range(_TRIES)):
            frame = Frame(command.code, data, Compact(resend) if self._compact else self.framing)
            got = self._exchange(command, frame, values, harmless)
            if isinstance(got, Frame):
                if not harmless and _resent(got) and command.failed(got.data):
                    raise _unknown(command)
                return got.data
            # After a doubled command, a NAK could be the late answer to its other copy.
            if got is _Miss.REFUSED and (harmless or not self._doubled):
                continue
            if self._compact and (harmless or command.needs_session):
                resend += 1
            elif not harmless:
                raise _unknown(command)
            elif tries_left:
                self._sync()
        assert isinstance(got, _Miss)
        raise _unknown(command) if resend and not harmless else _unanswered(command, got)

    def _sync(self) -> None:
        # Until it is answered the probe stays the same, so that any of its replies will do.
        probe = self._probe or next(probe for probe in _PROBES if probe.code not in self._owed)
        self._probe = probe
        frame = Frame(probe.code, probe.request.pack(**_PROBES[probe]), self.framing)
        for _ in range(_TRIES):
            got = self._exchange(probe, frame, {}, harmless=True)
            if isinstance(got, Frame):
                self._probe = None
                return
            if got is _Miss.BUSY and (self._stopping or not self._greeted):
                # A blocking search refuses probes. It may be an earlier host's.
                self._send(c.RF_OFF, Frame(c.RF_OFF.code, b"\x01", self.framing))
        assert isinstance(got, _Miss)
        raise _unanswered(probe, got)

    def _exchange(
        self, command: c.Command, frame: Frame, values: Values, harmless: bool
    ) -> Frame | _Miss:
        again = command.code in self._owed
        if self._enquiry and self._greeted and not self._stopping:
            self._wait_until_idle()
        size = self._send(command, frame, command.reply.may_hold_secret(values))
        line_s = (size + MAX_APDU) * 10 / self._baud
        got = self._listen(command, frame, values, command.wait_s + line_s, harmless)
        if isinstance(got, Frame):
            self._lost, self._doubled, self._owed = False, again, {command.code}
            if not (again or command.request.has_secrets or command.reply.has_secrets):
                self._recorder.in_step()
            if self._enquiry and self._greeted:
                self._signal(Control.ACK)
        elif got is _Miss.REFUSED and not (harmless or self._doubled):
            self._owed.remove(command.code)
        return got

    def _wait_until_idle(self) -> None:
        deadline, silences = self._clock.monotonic() + _BUSY_LIMIT_S, 0
        while self._clock.monotonic() < deadline:
            try:
                if self.idle():
                    return
            except NoReply:
                silences += 1
                if silences == _TRIES:
                    raise
            self._clock.sleep(_QUIET_S)
        raise LinkError(f"the reader has been busy for {_BUSY_LIMIT_S:.0f} s; restart it")

    def _send(self, command: c.Command, frame: Frame, secret_reply: bool = False) -> int:
        self._drain()
        self._lost = True
        self._owed.add(frame.code)
        secret = command.request.secret_offsets(frame.data)
        self._recorder.sent(*frames.conceal(frame, secret), secret_reply=secret_reply)
        wire = frames.encode(frame)
        self.echo.expect(wire, unlike_reply=command in (c.STATUS, c.SIGNATURE))
        self._port.write(wire)
        return len(wire)

    def _listen(
        self, command: c.Command, sent: Frame, values: Values, wait_s: float, harmless: bool
    ) -> Frame | _Miss:
        now = self._clock.monotonic
        deadline, limit = now() + self._timeout_s + wait_s, now() + _BUSY_LIMIT_S
        miss, final = _Miss.SILENCE, False
        while not final:
            final = now() >= deadline
            for packet, raw in self._read(deadline, final=final):
                if isinstance(packet, Frame) and _answers(packet, sent):
                    secret = command.reply.secret_offsets(packet.data, values)
                    self._recorder.received(*frames.conceal(packet, secret))
                    return packet
                self._aside(packet, raw)
                if packet is Control.NAK and miss is _Miss.SILENCE:
                    # This may be a damaged ACK. Where that matters, give the reply its full time.
                    miss = _Miss.REFUSED
                    deadline = now() + _QUIET_S if harmless else deadline
                elif packet is Control.BUSY:
                    miss, deadline = _Miss.BUSY, min(now() + self._timeout_s + wait_s, limit)
                else:
                    miss = _Miss.GARBLED
        return miss

    def _read(self, deadline: float, *, final: bool = False) -> Iterator[tuple[Packet, bytes]]:
        """The packets that are waiting, or else those that one read brings."""
        waiting = False
        for item in self._packets(final=False):
            waiting = True
            yield item
        if final or not waiting:
            self._buffer += self._port.read(max(deadline - self._clock.monotonic(), 0))
            yield from self._packets(final=final)

    def _packets(self, *, final: bool) -> Iterator[tuple[Packet, bytes]]:
        packets = frames.split(self._buffer, final=final, only=type(self.framing))
        return ((packet, raw) for packet, raw in packets if not self.echo.take(raw))

    def _drain(self) -> None:
        """Set aside what came before a command: it cannot be the reply."""
        for _ in range(_MAX_DRAIN_READS):
            data = self._port.read(0)
            self._buffer += data
            final = not data and self.search is None  # else it may be half a report
            for packet, raw in self._packets(final=final):
                self._aside(packet, raw)
            if not data:
                return

    def _aside(self, packet: Packet, raw: bytes) -> None:
        """Deal with a packet that is not the awaited reply."""
        if isinstance(packet, Damaged):
            self._recorder.noise(raw)
        elif isinstance(packet, Control):
            self._recorder.received(raw)
            if packet is Control.ENQ:  # NAK ends a search that nobody here wants
                wanted = self.search is not None or (self._enquiry and self._greeted)
                self._signal(Control.ACK if wanted else Control.NAK)
        elif packet.code == c.SEARCH.code and self.search is not None:
            self._recorder.received(raw)
            self._reports.append(packet.data)
            self._signal(Control.ACK)
        else:
            self._recorder.stray(raw)

    def _signal(self, control: Control) -> None:
        self._recorder.sent(control.value)
        self.echo.expect(control.value)
        self._port.write(control.value)


def _resent(frame: Frame) -> int:
    return 0 if isinstance(frame.framing, Basic) else frame.framing.resend


def _answers(reply: Frame, sent: Frame) -> bool:
    return reply.code == sent.code and _resent(reply) <= _resent(sent)


def _unknown(command: c.Command) -> OutcomeUnknown:
    return OutcomeUnknown(
        f"the reply to {command.name} was lost, and the command may have run; "
        "check its effect before repeating it"
    )


def _unanswered(command: c.Command, last: _Miss) -> LinkError:
    if last is _Miss.SILENCE:
        return NoReply(f"no reply to {command.name}; check the reader's power, cable and baud rate")
    cause = {
        _Miss.REFUSED: "the reader answers NAK; check the line, and that its firmware is standard",
        _Miss.BUSY: "the reader stays busy; stop its search, or restart it",
        _Miss.GARBLED: "no sound reply came; check the cable and the baud rate",
    }[last]
    return LinkError(f"{command.name}: {cause}")
