"""One family of errors for everything that can go wrong between host and reader."""

from dcp_protocol.trace import TraceEvent


class DcpError(Exception):
    """The base of every error in this package.

    `frames` holds the last frames on the line, oldest first, with secrets hidden.
    """

    frames: tuple[TraceEvent, ...] = ()


class ParameterError(DcpError, ValueError):
    """The caller's mistake: a value does not fit the command. Nothing was sent."""


class PortError(DcpError):
    """The port cannot be opened, or has gone."""


class PortMissing(PortError):
    """There is no such port."""


class PortBusy(PortError):
    """Another program holds the port. Nothing on it was sent or changed."""


class PortForbidden(PortError):
    """This user may not open the port."""


class LinkError(DcpError):
    """The line gave no usable reply, even to resends. Repeating the command is safe."""


class NoReply(LinkError):
    """The reader is silent."""


class OutcomeUnknown(DcpError):
    """The reply was lost or damaged. The command may have run, and was not sent again."""


class ProtocolError(DcpError):
    """The peer's mistake: a sound frame holds something that its command does not allow."""


class StatusError(DcpError):
    """The reader answered with a failure. `status` is the 16-bit code as it came."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message, status)
        self.status = status

    def __str__(self) -> str:
        return str(self.args[0])


class PortLost(PortError, OutcomeUnknown):
    """The port went while a command that is not harmless was under way. It may have run."""
