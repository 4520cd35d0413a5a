"""Commands and replies over a line that loses, damages, delays and repeats them.

DCP frames have no sequence number, so the link leans on two facts: replies come in the order of
their commands, and the reply to a version query can be told from any other.

1. A frame goes out in one write. Replies are framed by length, and may have gaps.
2. A NAK is a lone 0x15. The command did not run, and is sent again, three times at most. A noise
   byte before a slow reply looks the same, so unless the command is harmless the silence after it
   must last the whole reply timeout.
3. The reply timeout is 1 s, plus the wait that the command asks for.
4. After a timeout or a damaged reply only a harmless command is sent again.
5. After anything but one command and one clean reply, the link is out of step. The next command
   waits until a version query, sent after all that is in doubt, has been answered.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

from dcp_protocol import statuses
from dcp_protocol.commands import DEFAULT_BAUD, VERSION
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
from dcp_protocol.frames import INFO_AT, NAK, Frame, encode, parse, with_checksum
from dcp_protocol.hearing import QUIET_S, Hearing, Item
from dcp_protocol.layout import Command, Values
from dcp_protocol.port import Port
from dcp_protocol.recorder import Recorder
from dcp_protocol.trace import Trace

REPLY_TIMEOUT_S = 1.0
SENDS = 4
_MOST_OWED = 32  # no reader holds on to more queries than this
_QUERY = encode(VERSION.code)


class _Miss(Enum):
    SILENCE = "no reply"
    DAMAGE = "a damaged reply"
    NAK = "NAK"


class _Job(NamedTuple):
    command: Command
    frame: bytes
    request: Values
    timeout_s: float
    harmless: bool
    secret_reply: bool


class Link:
    """One reader on one port. It waits only in `Port.read`, and is for one thread."""

    def __init__(
        self, port: Port, baud: int, monotonic: Callable[[], float], trace: Trace | None
    ) -> None:
        self.baud = baud
        self.resends = 0
        self._port = port
        self._monotonic = monotonic
        self._recorder = Recorder(monotonic, trace)
        # Rates at which the reader may be, should it fall silent at `baud`.
        self._other_bauds = [DEFAULT_BAUD] if baud != DEFAULT_BAUD else []
        # The command to which a reply may still come. The link is in step if there is none.
        self._doubt: Command | None = None
        # Version queries whose replies may still come, and how many of them preceded `_doubt`.
        self._owed = 0
        self._owed_before = 0
        self._overdue = False  # one of them got no answer at all in its time
        self._version: Frame | None = None
        self._maybe_version: Frame | None = None
        self._previous: Frame | None = None
        self._previous_command = b""
        # Whether bytes take their time on this line, as they do not on a pseudo-terminal.
        self._paced = True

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
        info = command.request.pack(**values)
        try:
            if command is VERSION:
                self._drain()
                reply = self._query_version()
            else:
                safe = command.harmless if harmless is None else harmless
                reply = self._exchange(command, info, values, context or values, wait_s, safe)
            return _unpack(command, reply)
        except DcpError as error:
            if isinstance(error, ProtocolError):
                self._doubt = command  # perhaps that was not its reply
            error.frames = self._recorder.last_frames()
            raise

    def switch_baud(self, baud: int, *, sure: bool) -> None:
        """Follow the reader to `baud`. Unless `sure`, it may have stayed where it was."""
        others = {DEFAULT_BAUD} if sure else {DEFAULT_BAUD, self.baud}
        self._other_bauds = sorted(others - {baud})
        self._tune(baud)

    def close(self) -> None:
        self._port.close()

    def _tune(self, baud: int) -> None:
        if baud != self.baud:
            self._port.set_baud(baud)
            self.baud = baud

    def _exchange(
        self,
        command: Command,
        info: bytes,
        values: Values,
        request: Values,
        wait_s: float,
        harmless: bool,
    ) -> Frame:
        frame = encode(command.code, info)
        secret_reply = command.reply.may_hold_secret(request)
        job = _Job(command, frame, request, REPLY_TIMEOUT_S + wait_s, harmless, secret_reply)
        hidden = with_checksum(command.request.packed_secrets(info, values), info)
        if self._drain() or self._doubt:
            self._get_in_step(command)
        misses: list[_Miss] = []
        while len(misses) < SENDS:
            if misses:
                self.resends += 1
                if self._other_bauds and misses[-1] is not _Miss.NAK:
                    self._get_in_step(command)  # a restart puts the reader back at its default
            self._doubt, self._owed_before = command, self._owed
            self._recorder.sent(frame, hidden, secret_reply=secret_reply)
            reply, clean = self._attempt(job)
            if isinstance(reply, Frame):
                self._previous, self._previous_command = reply, frame
                # Replies to earlier queries would have come first.
                self._owed, self._owed_before, self._overdue = 0, 0, False
                # Only a NAK that was waited out shows that no second reply can follow.
                if clean and not (misses and harmless):
                    self._doubt = None
                    if not hidden and not secret_reply:
                        self._recorder.in_step()
                return reply
            if reply is not _Miss.NAK and not harmless:
                raise _unknown(OutcomeUnknown, command, reply.value)
            misses.append(reply)
        raise _gave_up(command, misses)

    def _attempt(self, job: _Job) -> tuple[Frame | _Miss, bool]:
        """Send once. Returns the reply or what came instead, and whether nothing else came."""
        sent_at = self._monotonic()
        try:
            self._port.write(job.frame)
            data = self._port.read(job.timeout_s)
            reply = parse(data)
            if reply and self._is_new(job, reply, sent_at):
                self._record_reply(job, reply, data)
                return reply, True
            return self._listen(job, data, sent_at)
        except PortError as error:
            if job.harmless:
                raise
            raise _unknown(PortLost, job.command, f"no reply, as {error}") from error

    def _is_new(self, job: _Job, reply: Frame, sent_at: float) -> bool:
        """Whether this is no old reply over again.

        A copy of the last reply gives itself away by being complete before the line could have
        carried command and reply, by not fitting this command, or by answering a command that
        changes something with another command's data.
        """
        if reply == self._version:
            return False
        too_soon = self._paced and self._beats_wire(reply, job.frame, sent_at)
        if reply != self._previous:
            self._paced = self._paced and not too_soon
            return True
        if job.frame == self._previous_command:
            return not too_soon
        borrowed = len(reply.info) > 2 and not job.harmless
        return not too_soon and not borrowed and _fits(job.command, reply)

    def _beats_wire(self, reply: Frame, sent: bytes, sent_at: float) -> bool:
        wire_s = (len(sent) + INFO_AT + len(reply.info)) * 10 / self.baud
        return self._monotonic() - sent_at < wire_s

    def _listen(self, job: _Job, data: bytes, sent_at: float) -> tuple[Frame | _Miss, bool]:
        """Everything but a reply that came whole in one read."""
        heard = Hearing(self._port, self._monotonic, sent_at + job.timeout_s, data)
        copies: set[int] = set()  # positions in `heard.items` of old replies over again
        seen = 0
        while True:
            for at, item in enumerate(heard.items[seen:], seen):
                if isinstance(item, Frame) and not self._is_new(job, item, sent_at):
                    copies.add(at)
            seen = len(heard.items)
            if heard.settled(copies, eager=job.harmless) or not heard.more():
                break
        items = heard.finish()
        chosen = self._choose(items)
        if chosen is None:
            self._discard(items)
            miss = _miss(items)
            if miss is _Miss.NAK and self._overdue and not job.harmless:
                miss = _Miss.DAMAGE  # it may be the late NAK of a query
            return miss, False
        reply = _frame(items[chosen])
        self._discard(items[:chosen])
        self._record_reply(job, reply, reply.encode())
        self._discard(items[chosen + 1 :])
        if copies and items == [reply] and _fits(job.command, reply):
            self._paced = False  # nothing better came, so it was the reply after all
        return reply, len(items) == 1 and not copies

    def _choose(self, items: list[Item]) -> int | None:
        """Which of the things heard is the reply, if that is beyond doubt."""
        found = [
            at
            for at, item in enumerate(items)
            if isinstance(item, Frame) and item != self._version and not _enclosed(items, at)
        ]
        found = [at for at in found if items[at] != self._previous] or found
        return found[-1] if len({items[at] for at in found}) == 1 else None

    def _record_reply(self, job: _Job, reply: Frame, data: bytes) -> None:
        layout, info = job.command.reply, reply.info
        if job.secret_reply:
            fits = _fits(job.command, reply)
            secret = layout.secret_offsets(info, job.request) if fits else range(len(info))
            self._recorder.received(data, with_checksum(secret, info))
        else:
            self._recorder.received(data)

    def _discard(self, items: list[Item]) -> None:
        for item in items:
            if isinstance(item, bytes):
                self._recorder.noise(item)
            elif item == self._version:
                self._recorder.received(item.encode())
            else:
                self._recorder.stray(item.encode())
        # Version replies that come together may be one reply repeated, so they count once.
        if self._version in items:
            self._owed = max(self._owed - 1, 0)
            self._owed_before = max(self._owed_before - 1, 0)

    def _drain(self, timeout_s: float = 0.0) -> bool:
        """Drop what came unasked. Returns whether more of it may be on its way."""
        data = self._port.read(timeout_s)
        if not data:
            return False
        heard = Hearing(self._port, self._monotonic, self._monotonic(), data)
        while heard.more():
            pass
        items = heard.finish()
        self._discard(items)
        return any(item != self._version for item in items)

    def _get_in_step(self, command: Command) -> None:
        try:
            self._query_version()
        except LinkError as error:
            raise type(error)(f"{command.name} was held back: {error}") from None
        # A reader ignores commands while it works on a query, so let it finish.
        self._drain(QUIET_S if self._owed else 0.0)

    def _query_version(self) -> Frame:
        """Ask until a reply comes that must be to a query sent after the command in doubt."""
        bauds = [self.baud, *self._other_bauds]
        misses: list[_Miss] = []
        # Each old query that may still be answered takes one more reply to rule out.
        for _ in range(SENDS * len(bauds) + self._owed_before + 1):
            self._tune(bauds[len(misses) % len(bauds)])
            self._owed = min(self._owed + 1, _MOST_OWED)
            self._recorder.sent(_QUERY)
            reply = self._await_version()
            if isinstance(reply, Frame):
                if self._other_bauds:
                    self._other_bauds = [DEFAULT_BAUD] if self.baud != DEFAULT_BAUD else []
                self._doubt = self._maybe_version = None
                self._previous, self._previous_command = reply, _QUERY
                return reply
            if reply:
                self._overdue |= reply is not _Miss.NAK
                misses.append(reply)
                if len(misses) == SENDS * len(bauds):
                    break
        self._tune(bauds[0])
        if not self._doubt:
            self._doubt, self._owed_before = VERSION, 0
        raise _gave_up(VERSION, misses)

    def _await_version(self) -> Frame | _Miss | None:
        """Send one query. None means an answer that settles nothing yet."""
        sent_at = self._monotonic()
        self._port.write(_QUERY)
        data = self._port.read(REPLY_TIMEOUT_S)
        if not self._doubt and self._version and parse(data) == self._version:
            self._owed -= 1
            self._recorder.received(data)
            return self._version
        heard = Hearing(self._port, self._monotonic, sent_at + REPLY_TIMEOUT_S, data)
        # Any other frame is a late reply, and ours comes behind it.
        while not heard.settled(
            {at for at, item in enumerate(heard.items) if not _like_version(item)}, eager=True
        ):
            if not heard.more():
                break
        items = heard.finish()
        result: Frame | _Miss | None = _miss(items)
        for item in items:
            if _like_version(item) and not isinstance(result, Frame):
                result = self._weigh(_frame(item))
        self._discard(items)
        # With no query left unanswered, the reply was to this one and tells the line's pace.
        if isinstance(result, Frame) and not self._owed:
            self._paced = self._paced and not self._beats_wire(result, _QUERY, sent_at)
        return result

    def _weigh(self, frame: Frame) -> Frame | None:
        """Return a frame that looks like a version reply if it puts the link in step."""
        known = frame in (self._version, self._maybe_version)
        if not known and self._doubt and self._doubt is not VERSION and _fits(self._doubt, frame):
            self._maybe_version = frame  # a card's answer can look like one, but not twice
            return None
        self._version = frame
        return None if self._doubt and self._owed_before else frame


def _frame(item: Item) -> Frame:
    assert isinstance(item, Frame)
    return item


def _enclosed(items: list[Item], at: int) -> bool:
    """Whether a frame could be mere data inside a damaged reply: a header before it, more after."""
    before = sum(len(item) for item in items[:at] if isinstance(item, bytes))
    return before >= INFO_AT - 1 and any(isinstance(item, bytes) for item in items[at:])


def _miss(items: list[Item]) -> _Miss:
    if not items:
        return _Miss.SILENCE
    return _Miss.NAK if items == [bytes([NAK])] else _Miss.DAMAGE


def _fits(command: Command, reply: Frame) -> bool:
    try:
        if not reply.code:
            command.reply.unpack(reply.info)
    except ProtocolError:
        return False
    return True


def _like_version(item: Item) -> bool:
    return isinstance(item, Frame) and not item.code and _fits(VERSION, item)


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
