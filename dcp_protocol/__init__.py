"""The ZLG600A-DCP wire protocol."""

from importlib import import_module
from typing import TYPE_CHECKING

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
from dcp_protocol.statuses import Status
from dcp_protocol.trace import TraceEvent

if TYPE_CHECKING:
    from dcp_protocol.commands import CONTACTLESS, SAM_1, SAM_2, CardType, Feature
    from dcp_protocol.reader import Card, Reader, Reset, Version
else:

    def __getattr__(name: str) -> object:
        """Every command line imports the errors; few need the command tables and the link."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = "reader" if name in ("Card", "Reader", "Reset", "Version") else "commands"
        return getattr(import_module(f"{__name__}.{module}"), name)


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
