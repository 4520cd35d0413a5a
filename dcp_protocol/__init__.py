"""The ZLG600A-DCP wire protocol."""

from dcp_protocol.commands import CONTACTLESS, SAM_1, SAM_2, CardType, Feature
from dcp_protocol.errors import (
    DcpError,
    LinkError,
    NoReply,
    OutcomeUnknown,
    ParameterError,
    PortError,
    ProtocolError,
    StatusError,
)
from dcp_protocol.port import Port
from dcp_protocol.reader import Card, Reader, Reset, Version
from dcp_protocol.statuses import Status
from dcp_protocol.trace import TraceEvent

__all__ = [
    "CONTACTLESS",
    "SAM_1",
    "SAM_2",
    "Card",
    "CardType",
    "DcpError",
    "Feature",
    "LinkError",
    "NoReply",
    "OutcomeUnknown",
    "ParameterError",
    "Port",
    "PortError",
    "ProtocolError",
    "Reader",
    "Reset",
    "Status",
    "StatusError",
    "TraceEvent",
    "Version",
]
