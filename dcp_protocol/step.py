"""Whether the link is in step with the reader. No I/O.

DCP frames have no sequence number, so the link leans on two facts: replies come in the order of
their commands, and the reply to a version query can be told from any other.
"""

from enum import StrEnum, auto

from dcp_protocol.frames import Frame
from dcp_protocol.layout import Command
from dcp_protocol.replies import fits

_MOST_OWED = 32  # no reader holds on to more queries than this


# Both hash as strings do. A plain `Enum` hashes in Python, which shows in every exchange.
class State(StrEnum):
    IN_STEP = auto()  # nothing can still come but replies to version queries
    IN_DOUBT = auto()  # a command's reply may still come, and then before the next version reply
    BEHIND = auto()  # likewise, but the next version reply may be older than that command


class Event(StrEnum):
    COMMAND = auto()
    COMMAND_BEHIND_QUERIES = auto()  # sent while a version query is unanswered
    CLEAN_REPLY = auto()  # the only reply that the command can get
    DOUBTFUL_REPLY = auto()  # another may follow, or it may be another command's
    VERSION_REPLY = auto()
    CAUGHT_UP = auto()  # the last query that is older than the command has been answered
    DISTURBED = auto()  # bytes that nobody asked for, or queries that nobody answered


# A new command goes out only in step: from the other states, a command is a resend.
# One clean reply restores step, and so does the reply to a query sent after all that is in doubt.
# Any reply to a command shows that the queries before it will not be answered any more.
MOVES: dict[State, dict[Event, State]] = {
    State.IN_STEP: {
        Event.COMMAND: State.IN_DOUBT,
        Event.COMMAND_BEHIND_QUERIES: State.BEHIND,
        Event.DOUBTFUL_REPLY: State.IN_DOUBT,
        Event.VERSION_REPLY: State.IN_STEP,
        Event.DISTURBED: State.IN_DOUBT,
    },
    State.IN_DOUBT: {
        Event.COMMAND: State.IN_DOUBT,
        Event.CLEAN_REPLY: State.IN_STEP,
        Event.DOUBTFUL_REPLY: State.IN_DOUBT,
        Event.VERSION_REPLY: State.IN_STEP,
        Event.DISTURBED: State.IN_DOUBT,
    },
    State.BEHIND: {
        Event.COMMAND_BEHIND_QUERIES: State.BEHIND,
        Event.CLEAN_REPLY: State.IN_STEP,
        Event.DOUBTFUL_REPLY: State.IN_DOUBT,
        Event.CAUGHT_UP: State.IN_DOUBT,
        Event.DISTURBED: State.BEHIND,
    },
}


class Step:
    """Is told what went out and what came back. A move that is not in the table is our mistake."""

    def __init__(self) -> None:
        self.state = State.IN_STEP
        self.owed = 0  # version queries whose replies may still come
        self.older = 0  # those of them that went out before the command in doubt
        self.overdue = False  # one of them was met by silence or damage, so a NAK may be its own
        self._command: Command | None = None  # the one in doubt
        self._lookalike: Frame | None = None

    @property
    def in_step(self) -> bool:
        return self.state is State.IN_STEP

    def command_sent(self, command: Command) -> None:
        self._move(Event.COMMAND_BEHIND_QUERIES if self.owed else Event.COMMAND)
        self._command, self.older = command, self.owed

    def command_answered(self, command: Command, *, clean: bool) -> None:
        self._move(Event.CLEAN_REPLY if clean else Event.DOUBTFUL_REPLY)
        self._command = None if clean else command
        self.owed, self.older, self.overdue = 0, 0, False

    def query_sent(self) -> None:
        self.owed = min(self.owed + 1, _MOST_OWED)

    def query_missed(self) -> None:
        self.overdue = True

    def believes(self, frame: Frame) -> bool:
        """Whether a new frame that is shaped like a version reply is one.

        A card's late answer can have that shape, but it does not come twice.
        """
        if frame == self._lookalike or not (self._command and fits(self._command, frame)):
            return True
        self._lookalike = frame
        return False

    def query_answered(self) -> None:
        """A version reply came while a query was waiting for it."""
        if self.state is not State.BEHIND:
            self._move(Event.VERSION_REPLY)
            self._command = self._lookalike = None
        self.version_passed()

    def version_passed(self) -> None:
        """A version reply came. If no query was waiting for it, it proves nothing."""
        if self.older == 1:
            self._move(Event.CAUGHT_UP)
        self.owed, self.older = max(self.owed - 1, 0), max(self.older - 1, 0)

    def disturbed(self) -> None:
        self._move(Event.DISTURBED)

    def _move(self, event: Event) -> None:
        self.state = MOVES[self.state][event]
