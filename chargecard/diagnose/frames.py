"""Frames for a support file: their timing, length and header, and none of their data.

Card numbers travel in many shapes, some of them escaped, reversed or damaged. Looking for them
would miss one, so everything after the header is left out.
"""

from dcp_protocol.frames import INFO_AT
from dcp_protocol.trace import TraceEvent


def outline(event: TraceEvent, driver: str) -> str:
    head = event.hex().split()[: _header_size(event, driver)]
    return " ".join([f"{event.at_s:.3f}", event.direction, f"[{len(event.data)}]", *head])


def _header_size(event: TraceEvent, driver: str) -> int:
    data = event.data
    if event.direction == "noise" or not data:
        return 0
    if driver == "dcp":
        return INFO_AT
    if driver == "sam8":
        return 6 if data.startswith(b"\x10\x02") else 3
    if driver == "pcsc":
        return 4 if event.direction == "tx" else 0
    return 4 if data[0] == len(data) else 8  # ZLG's classic frame begins with its length
