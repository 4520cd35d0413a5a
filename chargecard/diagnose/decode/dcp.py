"""The ZLG600A-DCP's frames."""

from typing import Any

from chargecard.diagnose.decode.family import Direction, Frame
from dcp_protocol import commands, statuses
from dcp_protocol.commands import COMMANDS, Feature
from dcp_protocol.errors import ProtocolError
from dcp_protocol.frames import (
    ETX,
    HEADER,
    INFO_AT,
    MAX_DATA,
    NAK,
    OVERHEAD,
    STX,
    bcc,
    claimed_length,
)
from dcp_protocol.layout import Command
from dcp_protocol.mifare import has_access_bits
from dcp_protocol.secrets import ApduHistory

_NAK = bytes([NAK])
_SHORTEST = OVERHEAD + 2
_SLOTS = {commands.SAM_1: "SAM 1", commands.SAM_2: "SAM 2", commands.CONTACTLESS: "contactless"}


def decoder(protocol: str) -> "DcpDecoder":
    return DcpDecoder()


class DcpDecoder:
    def __init__(self) -> None:
        self._command: Command | None = None
        self._request: dict[str, Any] = {}
        self._awaited = False
        self._history = ApduHistory()
        # Since a secret passed, no reply has shown the line to be in step.
        self._wary = False

    def length(self, data: bytes) -> int:
        if data[0] == NAK:
            return int(len(data) == 1 or data[1] in (STX, NAK))
        return claimed_length(data)

    def fault(self, frame: Frame) -> str | None:
        data = frame.data
        if data == _NAK:
            return None
        if data[0] != STX:
            return "no frame starts here: the first byte is not STX (02)"
        if len(data) < _SHORTEST:
            return f"cut short: a frame has at least {_SHORTEST} bytes, not {len(data)}"
        stated, actual = int.from_bytes(data[1:HEADER]), len(data) - OVERHEAD
        if stated != actual:
            return f"the length field says {stated} bytes of data, but the frame has {actual}"
        if stated > MAX_DATA:
            return f"a frame holds {MAX_DATA} bytes of data at most, not {stated}"
        if data[-1] != ETX:
            return "the last byte is not ETX (03)"
        if not frame.hidden and bcc(data[HEADER:-1]):
            return "the checksum (BCC) is wrong"
        return None

    def describe(self, frame: Frame) -> None:
        data = frame.data
        if data == _NAK:
            frame.direction = frame.direction or "response"
            frame.name = "NAK"
            frame.add("meaning", "the reader received a damaged command, and did not run it")
            return
        if not frame.valid:
            self._hide_displaced_secrets(frame)
        if data[0] != STX or len(data) < INFO_AT or frame.hides(0, INFO_AT):
            frame.name = "noise"
            return
        code = int.from_bytes(data[HEADER:INFO_AT])
        cut_short = claimed_length(data) > len(data) and data[-1] != ETX
        end = len(data) if cut_short else max(INFO_AT, len(data) - 2)
        frame.direction = frame.direction or self._infer(code, end - INFO_AT)
        frame.add("length", int.from_bytes(data[1:HEADER]))
        if frame.direction == "command":
            self._add_command(frame, code, end)
        else:
            self._add_reply(frame, code, end)
        if end < len(data):
            _add_checksum(frame, end)

    def _infer(self, code: int, info_size: int) -> Direction:
        if code == commands.SET_BAUD.code:  # also a status, which has no info
            return "command" if info_size else "response"
        if code in COMMANDS:
            return "command"
        return "response" if self._awaited or code in list(statuses.Status) else "command"

    def _hide_displaced_secrets(self, frame: Frame) -> None:
        """A lost or added byte moves a secret out of its field, so hide all that could be one."""
        data = frame.data
        for at in range(min(len(data), 2 * INFO_AT)):
            command = COMMANDS.get(int.from_bytes(data[at : at + 2]))
            if command and command.request.secret_offsets(data[at + 2 :]):
                frame.hide(range(at + 2, len(data)))
                self._wary = True
                return
        code = int.from_bytes(data[HEADER:INFO_AT])
        if self._wary and not claimed_length(data):
            frame.hide(range(len(data)))
        elif self._wary and code not in COMMANDS:
            frame.hide(range(HEADER if code else INFO_AT, len(data)))

    def _add_command(self, frame: Frame, code: int, end: int) -> None:
        command = self._command = COMMANDS.get(code)
        self._awaited = True
        frame.name = command.name if command else "unknown command"
        frame.add("command", frame.hex(HEADER, INFO_AT))
        if command is None:
            _add_info(frame, end)
            return
        request = self._request = frame.add_layout(command.request, INFO_AT, end)
        if not frame.hides(INFO_AT, INFO_AT + 1):
            _add_meanings(frame, request)
        if "apdu" in request:
            request["apdu"] = self._history.answered(request["slot"], request["apdu"])
        self._wary |= bool(frame.hidden) or command.reply.may_hold_secret(request)

    def _add_reply(self, frame: Frame, status: int, end: int) -> None:
        command = self._command if self._awaited else None
        self._awaited = False
        frame.name = f"reply to {command.name}" if command else "reply"
        frame.add("status", statuses.describe(status))
        info = frame.data[INFO_AT:end]
        if command and not status:
            try:
                command.reply.unpack(info)
            except ProtocolError as error:
                frame.name = "reply"
                frame.add("note", f"does not fit {command.name}: {error}")
            else:
                _add_meanings(frame, frame.add_layout(command.reply, INFO_AT, end, self._request))
                self._wary = self._wary and command.reply.may_hold_secret(self._request)
                return
        if self._wary or has_access_bits(info):
            frame.hide(range(INFO_AT, end))
        _add_info(frame, end)


def _add_info(frame: Frame, end: int) -> None:
    if end > INFO_AT:
        frame.add("info", frame.hex(INFO_AT, end))


def _add_checksum(frame: Frame, at: int) -> None:
    if frame.hidden:
        frame.hide([at])
    shown, expected = frame.hex(at, at + 1), bcc(frame.data[HEADER:at])
    if not frame.hidden and frame.data[at] != expected:
        shown += f" (should be {expected:02X})"
    frame.add("bcc", shown)


def _add_meanings(frame: Frame, values: dict[str, Any]) -> None:
    """Put into words the numbers that are codes."""
    if values.get("slot") in _SLOTS:
        frame.add("target", _SLOTS[values["slot"]])
    if values.get("baud_code") in range(len(commands.BAUDS)):
        frame.add("baud", commands.BAUDS[values["baud_code"]])
    if isinstance(leds := values.get("leds"), int):
        frame.add("green", "on" if leds & commands.GREEN else "off")
        frame.add("red", "on" if leds & commands.RED else "off")
    if "vendor" in values and not frame.hidden:
        frame.add("has", ", ".join(str(f.name).lower() for f in Feature(values["features"])))
        text = "".join(chr(byte) if 32 <= byte < 127 else " " for byte in values["vendor"])
        frame.add("vendor_text", text.strip())
