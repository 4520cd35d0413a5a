"""Commands and replies over a line that loses, damages, delays, repeats and echoes them.

1. A frame goes out in one write. Replies are framed by length, and may have gaps.
2. A NAK is a lone 0x15. The command did not run, and is sent again, three times at most. A noise
   byte before a slow reply looks the same, so unless the command is harmless the silence after it
   must last the whole reply timeout.
3. The reply timeout is 1 s unless it is set, plus the wait that the command asks for.
4. After a timeout or a damaged reply only a harmless command is sent again.
5. After anything but one command and one clean reply, the link is out of step. The next command
   waits until a version query, sent after all that is in doubt, has been answered.

This module does the waiting. `step` keeps rule 5, and `replies` says which frame is the reply.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from enum import Enum
from typing import Any

from dcp_protocol import frames, statuses
from dcp_protocol.commands import ACTIVATE, DEFAULT_BAUD, VERSION
from dcp_protocol.errors import (
    DcpError,
    LinkError,
    NoReply,
    OutcomeUnknown,
    PortError,
    PortLost,
    ProtocolError,
    StatusError,
)
from dcp_protocol.frames import HEADER, INFO_AT, NAK, STX, Frame, encode, parse
from dcp_protocol.hearing import QUIET_S, Hearing, Item
from dcp_protocol.layout import Command, Values
from dcp_protocol.port import Port
from dcp_protocol.recorder import Recorder
from dcp_protocol.replies import Replies, fits, like_version
from dcp_protocol.step import Step
from dcp_protocol.trace import Trace

REPLY_TIMEOUT_S = 1.0
SENDS = 4
NO_CARD = (statuses.Status.ACTIVATION_FAILED, statuses.Status.NO_CARD_IN_TIME)
_QUERY = encode(VERSION.code)
_POLL = encode(ACTIVATE.code, ACTIVATE.request.pack(wait_ms=0))

_TRACE_POLLS_EVERY_S = 0.2
_PIECE_S = 0.005

_Begun = tuple[bytes, float]  # what has come so far, and when the command went out


class _Miss(Enum):
    SILENCE = "no reply"
    DAMAGE = "a damaged reply"
    NAK = "NAK"


@dataclass(slots=True)
class _Job:
    command: Command
    frame: bytes
    hidden: frozenset[int]
    request: Values
    timeout_s: float
    harmless: bool
    secret_reply: bool


class Link:
    """One reader on one port. It waits only in `Port.read`, and is for one thread.

    `echoing` is set once the adapter has given a frame back.
    """

    def __init__(
        self,
        port: Port,
        baud: int,
        monotonic: Callable[[], float],
        trace: Trace | None,
        reply_timeout_s: float = REPLY_TIMEOUT_S,
    ) -> None:
        self.baud = baud
        self.resends = 0
        self.echoing = False
        self._port = port
        self._monotonic = monotonic
        self._timeout_s = reply_timeout_s
        self._recorder = Recorder(monotonic, trace)
        self._poll = _Job(ACTIVATE, _POLL, frozenset(), {}, reply_timeout_s, True, False)
        self._untraced_until = 0.0
        self._step = Step()
        self._replies = Replies()
        # Rates at which the reader may be, should it fall silent at `baud`.
        self._other_bauds = _others(baud)

    def call(
        self,
        command: Command,
        values: Values,
        *,
        wait_s: float = 0.0,
        harmless: bool | None = None,
        context: Values | None = None,
    ) -> dict[str, Any]:
        """Run a command, and return the values of its reply.

        `context` replaces `values` in deciding which bytes of the reply are secret.
        """
        info, request = command.request.pack(**values), context or values
        job = _Job(
            command,
            encode(command.code, info),
            frames.with_checksum(command.request.packed_secrets(info, values), info),
            request,
            self._timeout_s + wait_s,
            command.harmless if harmless is None else harmless,
            command.reply.may_hold_secret(request),
        )
        return self._run(job) or {}

    def poll(self) -> dict[str, Any] | None:
        """Activate with no wait, and return None for "no card".

        An idle host does this some 30 times a second. So for a short while after a "no card", the
        same answer again is only compared, and is not traced.
        """
        job, empty, begun = self._poll, self._replies.answer_to(_POLL), None
        repeats = self._monotonic() < self._untraced_until and self._step.in_step
        if repeats and empty and empty.code in NO_CARD:
            if self._drain():
                self._step.disturbed()
            else:
                self._step.command_sent(ACTIVATE)
                data, sent_at = begun = self._send(job)
                if parse(data) == empty and self._is_new(job, empty, sent_at):
                    self._step.command_answered(ACTIVATE, clean=True)
                    return None
        self._untraced_until = self._monotonic() + _TRACE_POLLS_EVERY_S
        return self._run(job, NO_CARD, begun)

    def _run(
        self, job: _Job, empty: Container[int] = (), begun: _Begun | None = None
    ) -> dict[str, Any] | None:
        command = job.command
        try:
            if not begun and self._drain():
                self._step.disturbed()
            reply = self._query_version() if command is VERSION else self._exchange(job, begun)
            return None if reply.code in empty else _unpack(command, reply)
        except DcpError as error:
            if isinstance(error, ProtocolError):  # perhaps that was not its reply
                self._step.command_answered(command, clean=False)
            error.frames = self._recorder.last_frames()
            raise

    def switch_baud(self, baud: int, *, sure: bool) -> None:
        """Follow the reader to `baud`. Unless `sure`, it may have stayed where it was."""
        self._other_bauds = _others(baud) if sure else _others(baud, self.baud)
        self._tune(baud)

    def close(self) -> None:
        self._port.close()

    def _tune(self, baud: int) -> None:
        if baud != self.baud:
            self._port.set_baud(baud)
            self.baud = baud

    def _exchange(self, job: _Job, begun: _Begun | None) -> Frame:
        if not begun and not self._step.in_step:
            self._get_in_step(job.command)
        misses: list[_Miss] = []
        while len(misses) < SENDS:
            if misses:
                self.resends += 1
                if self._other_bauds and misses[-1] is not _Miss.NAK:
                    self._get_in_step(job.command)  # a restart puts the reader back at its default
            reply, alone = self._attempt(job, None if misses else begun)
            if isinstance(reply, Frame):
                # Only a NAK that was waited out shows that no second reply can follow.
                clean = alone and not (misses and job.harmless)
                self._step.command_answered(job.command, clean=clean)
                self._replies.taken(job.frame, reply)
                if clean and not job.hidden and not job.secret_reply:
                    self._recorder.in_step()
                return reply
            if reply is not _Miss.NAK and not job.harmless:
                raise _unknown(OutcomeUnknown, job.command, reply.value)
            misses.append(reply)
        raise _gave_up(job.command, misses)

    def _attempt(self, job: _Job, begun: _Begun | None) -> tuple[Frame | _Miss, bool]:
        """Send once. Returns the reply or what came instead, and whether nothing else came."""
        self._step.command_sent(job.command)
        at_s = begun[1] if begun else None
        self._recorder.sent(job.frame, job.hidden, secret_reply=job.secret_reply, at_s=at_s)
        try:
            data, sent_at = begun or self._send(job)
            reply = None if data in (job.frame, _QUERY) else parse(data)
            if reply and self._is_new(job, reply, sent_at):
                self._record_reply(job, reply, data)
                return reply, True
            return self._listen(job, data, sent_at)
        except PortError as error:
            if job.harmless:
                raise
            raise _unknown(PortLost, job.command, f"no reply, as {error}") from error

    def _send(self, job: _Job) -> _Begun:
        sent_at = self._monotonic()
        self._port.write(job.frame)
        data = self._port.read(job.timeout_s)
        # A line delivers even the shortest reply in pieces. Those that follow closely are joined.
        while data and data[0] == STX and len(data) < (frames.claimed_length(data) or HEADER):
            if not (more := self._port.read(_PIECE_S)):
                break
            data += more
        return data, sent_at

    def _is_new(self, job: _Job, reply: Frame, sent_at: float) -> bool:
        early = self._beats_wire(reply, job.frame, sent_at)
        return self._replies.is_new(
            reply, job.command, job.frame, harmless=job.harmless, early=early
        )

    def _beats_wire(self, reply: Frame, sent: bytes, sent_at: float) -> bool:
        wire_s = (len(sent) + INFO_AT + len(reply.info)) * 10 / self.baud
        return self._monotonic() - sent_at < wire_s

    def _listen(self, job: _Job, data: bytes, sent_at: float) -> tuple[Frame | _Miss, bool]:
        """Everything but a reply that came whole in one read."""
        heard = self._hearing(data, sent_at + job.timeout_s, job.frame)
        copies: set[int] = set()  # positions in `heard.items` of old replies over again
        seen = 0
        while True:
            for at, item in enumerate(heard.items[seen:], seen):
                if isinstance(item, Frame) and not self._is_new(job, item, sent_at):
                    copies.add(at)
            seen = len(heard.items)
            if heard.settled(copies, eager=job.harmless) or not heard.more():
                break
        items = self._finish(heard)
        chosen = self._replies.choose(items)
        if chosen is None:
            self._discard(items)
            miss = _miss(items)
            if miss is _Miss.NAK and self._step.overdue and not job.harmless:
                miss = _Miss.DAMAGE  # it may be the late NAK of a query
            return miss, False
        at, reply = chosen
        self._discard(items[:at])
        self._record_reply(job, reply, reply.encode())
        self._discard(items[at + 1 :])
        if copies and items == [reply] and fits(job.command, reply):
            self._replies.paced = False  # nothing better came, so it was the reply after all
        return reply, len(items) == 1 and not copies

    def _hearing(self, data: bytes, deadline: float, sent: bytes = _QUERY) -> Hearing:
        # On a slow line the echo of a query can come after the next command has gone out.
        return Hearing(self._port, self._monotonic, deadline, data, (sent, _QUERY))

    def _finish(self, heard: Hearing) -> list[Item]:
        items = heard.finish()
        self.echoing |= heard.echoed
        return items

    def _record_reply(self, job: _Job, reply: Frame, data: bytes) -> None:
        layout, info = job.command.reply, reply.info
        if job.secret_reply:
            known = fits(job.command, reply)
            secret = layout.secret_offsets(info, job.request) if known else range(len(info))
            self._recorder.received(data, frames.with_checksum(secret, info))
        else:
            self._recorder.received(data)

    def _record_others(self, items: list[Item]) -> None:
        for item in items:
            if isinstance(item, bytes):
                self._recorder.noise(item)
            elif item == self._replies.version:
                self._recorder.received(item.encode())
            else:
                self._recorder.stray(item.encode())

    def _discard(self, items: list[Item]) -> None:
        self._record_others(items)
        # Version replies that come together may be one reply repeated, so they count once.
        if self._replies.version in items:
            self._step.version_passed()

    def _drain(self, timeout_s: float = 0.0) -> bool:
        """Drop what came unasked. Returns whether more of it may be on its way."""
        data = self._port.read(timeout_s)
        if not data:
            return False
        heard = self._hearing(data, self._monotonic())
        while heard.more():
            pass
        items = self._finish(heard)
        self._discard(items)
        return any(item != self._replies.version for item in items)

    def _get_in_step(self, command: Command) -> None:
        try:
            self._query_version()
        except LinkError as error:
            raise type(error)(f"{command.name} was held back: {error}") from None
        # A reader ignores commands while it works on a query, so let it finish.
        self._drain(QUIET_S if self._step.owed else 0.0)

    def _query_version(self) -> Frame:
        """Ask until a reply comes that must be to a query sent after the command in doubt."""
        bauds = [self.baud, *self._other_bauds]
        misses: list[_Miss] = []
        # Each old query that may still be answered takes one more reply to rule out.
        for _ in range(SENDS * len(bauds) + self._step.older + 1):
            self._tune(bauds[len(misses) % len(bauds)])
            reply = self._await_version()
            if isinstance(reply, Frame):
                self._other_bauds = _others(self.baud)
                self._replies.taken(_QUERY, reply)
                return reply
            if reply:
                if reply is not _Miss.NAK:
                    self._step.query_missed()
                misses.append(reply)
                if len(misses) == SENDS * len(bauds):
                    break
        self._tune(bauds[0])
        self._step.disturbed()
        raise _gave_up(VERSION, misses)

    def _await_version(self) -> Frame | _Miss | None:
        """Send one query. None means an answer that settles nothing yet."""
        step, replies = self._step, self._replies
        routine = step.in_step and replies.version is not None
        step.query_sent()
        self._recorder.sent(_QUERY)
        sent_at = self._monotonic()
        self._port.write(_QUERY)
        heard = self._hearing(self._port.read(self._timeout_s), sent_at + self._timeout_s)
        # Any other frame is a late reply, and ours comes behind it.
        while not heard.settled(
            {at for at, item in enumerate(heard.items) if not like_version(item)}, eager=True
        ):
            if not heard.more():
                break
        items = self._finish(heard)
        shaped = [item for item in items if like_version(item)]
        reply = next((it for it in shaped if it == replies.version or step.believes(it)), None)
        replies.version = reply or replies.version
        self._record_others(items)
        if reply is None:
            return None if shaped else _miss(items)
        step.query_answered()
        if not step.in_step:
            return None
        # With no query left unanswered, the reply was to this one and tells the line's pace.
        if not routine and not step.owed and self._beats_wire(reply, _QUERY, sent_at):
            replies.paced = False
        return reply


def _others(baud: int, *possible: int) -> list[int]:
    return sorted({DEFAULT_BAUD, *possible} - {baud})


def _miss(items: list[Item]) -> _Miss:
    if not items:
        return _Miss.SILENCE
    return _Miss.NAK if items == [bytes([NAK])] else _Miss.DAMAGE


def _unpack(command: Command, reply: Frame) -> dict[str, Any]:
    if reply.code:
        raise StatusError(
            f"{command.name}: the reader answered {statuses.describe(reply.code)}", reply.code
        )
    try:
        return command.reply.unpack(reply.info)
    except ProtocolError as error:
        raise ProtocolError(f"{command.name}: the reader's reply is malformed: {error}") from None


def _unknown(kind: type[OutcomeUnknown], command: Command, what: str) -> OutcomeUnknown:
    return kind(f"{command.name} got {what}. It may have run: check before repeating it")


def _gave_up(command: Command, misses: list[_Miss]) -> LinkError:
    if set(misses) == {_Miss.SILENCE}:
        return NoReply(
            f"the reader did not answer {command.name} in {len(misses)} tries; "
            "check its power, the cable and the baud rate"
        )
    got = " or ".join(sorted({miss.value for miss in misses})) or "no reply of its own"
    return LinkError(
        f"{command.name} got {got} in {len(misses)} tries; "
        "check the cable, the baud rate and the reader's model"
    )
