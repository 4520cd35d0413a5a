"""Which of the frames on the line is the reply, and which an old reply over again. No I/O."""

from typing import TypeGuard

from dcp_protocol.commands import VERSION
from dcp_protocol.errors import ProtocolError
from dcp_protocol.frames import INFO_AT, Frame
from dcp_protocol.layout import Command


class Replies:
    """Remembers the reader's version reply, and the last exchange."""

    def __init__(self) -> None:
        self.version: Frame | None = None
        # Whether bytes take their time on this line, as they do not on a pseudo-terminal.
        self.paced = True
        self._last: Frame | None = None
        self._last_sent = b""

    def taken(self, sent: bytes, reply: Frame) -> None:
        self._last_sent, self._last = sent, reply

    def answer_to(self, sent: bytes) -> Frame | None:
        """The last reply, if that was the last command."""
        return self._last if sent == self._last_sent else None

    def is_new(
        self, reply: Frame, command: Command, sent: bytes, *, harmless: bool, early: bool
    ) -> bool:
        """`early` says that it was complete before a line could have carried command and reply.

        A copy of the last reply gives itself away by that, by not fitting this command, or by
        answering a command that changes something with another command's data.
        """
        if reply == self.version:
            return False
        too_soon = self.paced and early
        if reply != self._last:
            self.paced = self.paced and not too_soon
            return True
        if sent == self._last_sent:
            return not too_soon
        borrowed = len(reply.info) > 2 and not harmless
        return not too_soon and not borrowed and fits(command, reply)

    def choose(self, items: list[Frame | bytes]) -> tuple[int, Frame] | None:
        """The reply and its place among frames and noise, if it is beyond doubt."""
        found = [
            (at, item)
            for at, item in enumerate(items)
            if isinstance(item, Frame) and item != self.version and not _enclosed(items, at)
        ]
        found = [(at, frame) for at, frame in found if frame != self._last] or found
        return found[-1] if len({frame for _, frame in found}) == 1 else None


def fits(command: Command, reply: Frame) -> bool:
    try:
        if not reply.code:
            command.reply.unpack(reply.info)
    except ProtocolError:
        return False
    return True


def like_version(item: Frame | bytes) -> TypeGuard[Frame]:
    return isinstance(item, Frame) and not item.code and fits(VERSION, item)


def _enclosed(items: list[Frame | bytes], at: int) -> bool:
    """Whether a frame could be mere data inside a damaged reply: a header before it, more after."""
    before = sum(len(item) for item in items[:at] if isinstance(item, bytes))
    return before >= INFO_AT - 1 and any(isinstance(item, bytes) for item in items[at:])
