"""The link rules, for one module.

The modules meet a bad frame with silence, so a command without a reply may have run. Only a
harmless one is sent again. Before anything else is sent, a *fence* gets the line back in step: a
query whose reply cannot be mistaken. Bytes keep their order, so nothing older follows that reply.

The addressed frame numbers its commands, and its fence is the version query. A classic reply
shows only its class. There the fence reads the EEPROM, and the count, new each time, serves as the
number; it also goes before any command that a repeat of the last reply would seem to answer.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from chargecard.readers.zlg import commands as c
from chargecard.readers.zlg.frames import ANY_ADDRESS, Frame, Framing
from chargecard.readers.zlg.values import Status
from chargecard.readers.zlg.wire import Wire, detection_in
from dcp_protocol.errors import (
    DcpError,
    NoReply,
    OutcomeUnknown,
    ParameterError,
    PortError,
    PortLost,
    ProtocolError,
    StatusError,
)
from dcp_protocol.layout import Command, Values
from dcp_protocol.secrets import ApduHistory

_SEARCH_TIMEOUT_S = 0.2
_TRIES = 4
# The other replies of the device class have at most 2 bytes, or the version's 20.
_FENCE_COUNTS = range(3, 19)
_CURE = "check its power, the wiring, the baud rate and the address"
_STATUS_NAMES = {status.value: status.name.lower().replace("_", " ") for status in Status}


@dataclass(frozen=True, repr=False)
class _Call:
    command: Command
    values: Values
    info: bytes

    @classmethod
    def of(cls, command: Command, /, **values: Any) -> "_Call":
        return cls(command, values, command.request.pack(**values))

    def could_get(self, frame: Frame) -> bool:
        """Whether a reply could be this call's, going by its class and its shape."""
        command = self.command
        if frame.command_class != command.code >> 8:
            return False
        if frame.code:
            return True
        if command is c.READ_EEPROM:
            return bool(len(frame.info) == self.values["count"])
        if command is c.VERSION:
            return len(frame.info) > 2 and frame.info[:3].isalnum()
        try:
            command.reply.unpack(frame.info)
        except ProtocolError:
            return False
        return True


class Link:
    def __init__(self, wire: Wire, model: c.Model, address: int, timeout_s: float = 1.0) -> None:
        self._timeout_s = timeout_s
        self.wire = wire
        self.model = model
        self.address = address
        self.detecting = False
        self._in_step = True
        self._last: Frame | None = None
        self._sequences = cycle(range(16))
        self._fence_counts = cycle(_FENCE_COUNTS)
        self._apdus = ApduHistory()

    def call(
        self, command: Command, /, *, harmless: bool = False, wait_s: float = 0, **values: Any
    ) -> dict[str, Any]:
        """Run a command and return the fields of its reply. `wait_s` is its own duration."""
        call = self._prepare(command, values)
        harmless = harmless or command.harmless
        with self._reporting():
            for _ in range(_TRIES):
                self._get_in_step(call)
                try:
                    reply = self._exchange(call, self._timeout_s + wait_s)
                except PortError as error:
                    if harmless:
                        raise
                    raise PortLost(f"{command.name} may have run: {error}") from error
                if reply:
                    return _result(call, reply)
                if not harmless:
                    raise OutcomeUnknown(
                        f"{command.name} got no sound reply, and may have run; "
                        "find out whether it did before repeating it"
                    )
            raise NoReply(f"{command.name} got no sound reply in {_TRIES} tries; {_CURE}")

    def post(self, command: Command, /, **values: Any) -> None:
        """Send a command that gets no reply."""
        call = self._prepare(command, values)
        with self._reporting():
            self._get_in_step(call)
            self._send(call)

    def fence(self) -> None:
        """Raise `NoReply` unless the module answers."""
        with self._reporting():
            self._in_step = False
            self._fence(None)

    def search(self, bauds: Sequence[int], framings: Sequence[Framing]) -> None:
        """Leave the wire at the rate and frame that the module answers in.

        The first rate is tried again at the end, with more patience.
        """
        wire, first = self.wire, bauds[0]
        before = wire.baud, wire.framing
        quick = [(baud, _SEARCH_TIMEOUT_S) for baud in (first, *bauds)]
        with self._reporting():
            for baud, timeout_s in (*quick, (first, self._timeout_s), (first, self._timeout_s)):
                wire.set_baud(baud)
                self._teach_baud()
                for wire.framing in framings:
                    if self._try_fence(None, timeout_s):
                        return
            wire.set_baud(before[0])
            wire.framing = before[1]
            raise NoReply(f"no {self.model.name} answers at address {self.address:#04x}; {_CURE}")

    def _prepare(self, command: Command, values: Values) -> _Call:
        call = _Call.of(command, **values)
        framing = self.wire.framing
        if len(call.info) > framing.longest_request:
            cure = "send less" if framing else "switch to the addressed frame"
            raise ParameterError(
                f"{command.name} takes {len(call.info)} bytes, and the {framing.name.lower()} "
                f"frame holds {framing.longest_request}; {cure}"
            )
        return call

    def _get_in_step(self, call: _Call) -> None:
        # Auto-detect ignores long commands, and stops at a short one such as the fence.
        if self.detecting and self._in_step and call.command is c.READ_DETECTION:
            return
        mistakable = not self.wire.framing and self._last and call.could_get(self._last)
        if not self._in_step or self.detecting or mistakable:
            self._fence(call)

    def _fence(self, before: _Call | None) -> None:
        for _ in range(_TRIES):
            if not self._in_step:
                self._teach_baud()  # the silence may have been a restart
            if self._try_fence(before, self._timeout_s):
                return
        raise NoReply(f"the {self.model.name} does not answer; {_CURE}")

    def _try_fence(self, before: _Call | None, timeout_s: float) -> bool:
        call = _Call.of(c.VERSION)
        if not self.wire.framing:
            count = next(self._fence_counts)
            taken = (
                len(self._last.info) if self._last else 0,
                before and before.values.get("count"),
            )
            while count in taken:
                count = next(self._fence_counts)
            call = _Call.of(c.READ_EEPROM, offset=0, count=count)
        if self._exchange(call, timeout_s, fence=True):
            self.detecting = False
        return self._in_step

    def _teach_baud(self) -> None:
        if self.model.learns_baud and not self.wire.on_i2c:
            self.wire.teach_baud()

    def _send(self, call: _Call) -> tuple[Frame, Values]:
        """Returns the frame, and the values that say what is secret in its reply."""
        command, asked = call.command, call.values
        command_class, letter = divmod(command.code, 256)
        if "apdu" in asked:
            asked = {"apdu": self._apdus.answered(command_class, asked["apdu"])}
        frame = Frame(command_class, letter, call.info, self.address, next(self._sequences))
        self._in_step = False
        self.wire.send(
            frame,
            command.request.secret_offsets(call.info),
            secret_reply=command.reply.may_hold_secret(asked),
        )
        return frame, asked

    def _exchange(self, call: _Call, timeout_s: float, *, fence: bool = False) -> Frame | None:
        sent, asked = self._send(call)
        command, wire = call.command, self.wire

        def wanted(frame: Frame) -> bool:
            if wire.framing and not _addressed_to(sent, frame):
                return False
            if call.could_get(frame):
                # A classic failure has no count, so it may be a late one.
                return not (fence and frame.code and not wire.framing)
            # A reply of the wrong shape is the module's mistake, unless it is another's.
            anothers = detection_in(frame) or (sent.command_class == c.DEVICE and not wire.framing)
            return frame.command_class == sent.command_class and not anothers

        reply = wire.receive(wanted, timeout_s)
        if reply is None:
            return None
        self._last = reply
        self._in_step = bool(wire.framing) or call.could_get(reply)
        secret = command.reply.secret_offsets(reply.info, asked)
        wire.record(reply, secret if call.could_get(reply) else frozenset(range(len(reply.info))))
        if self._in_step and not (secret or command.request.secret_offsets(call.info)):
            wire.recorder.in_step()
        return reply

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except DcpError as error:
            error.frames = self.wire.recorder.last_frames()
            raise


def _addressed_to(sent: Frame, frame: Frame) -> bool:
    sender = frame.address | 1 if sent.address == ANY_ADDRESS else sent.address | 1
    return frame.address == sender and frame.sequence == sent.sequence


def _result(call: _Call, reply: Frame) -> dict[str, Any]:
    name = call.command.name
    if reply.code:
        meaning = _STATUS_NAMES.get(reply.code, "undocumented")
        raise StatusError(f"{name}: the module answered {reply.code:#04x} ({meaning})", reply.code)
    try:
        values = call.command.reply.unpack(reply.info)
    except ProtocolError as error:
        raise ProtocolError(f"the reply to {name} is malformed: {error}") from None
    if call.command is c.READ_EEPROM and not call.could_get(reply):
        raise ProtocolError(f"the reply to {name} has {len(reply.info)} bytes, not the count asked")
    return values
