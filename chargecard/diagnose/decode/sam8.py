"""SAM8 captures: basic frames, compact frames and control packets, in any mix."""

from contextlib import suppress
from typing import Any, NamedTuple

from chargecard.diagnose.decode.family import Decoder, Direction, Frame
from chargecard.readers.sam8 import frames
from chargecard.readers.sam8.commands import BY_CODE, SAM_RESET, SET_SERIAL, Command
from chargecard.readers.sam8.frames import DLE, ETX, STX, Checksum, Control, Damaged
from chargecard.readers.sam8.values import BAUDS, SAM_BAUD_CODES, SerialSetting
from dcp_protocol.errors import ProtocolError, StatusError
from dcp_protocol.layout import Layout, Rest
from dcp_protocol.secrets import ApduHistory, always

_CONTROLS = {control.value: control for control in Control}
_HEAD = bytes([DLE, STX])
_CODE_WITHIN = 7
_SAM_BAUDS = {code: baud for baud, code in SAM_BAUD_CODES.items()}
_WITH_SECRETS = {
    code for code, c in BY_CODE.items() if c.request.has_secrets or c.reply.has_secrets
}
# What follows the result of a failure means nothing, but may be left over from an earlier read.
_UNUSED = Rest("unused", optional=True, secret=always)


class _Parts(NamedTuple):
    """Where the parts of a frame seem to be. A data byte comes with its escape."""

    code: int | None
    cells: list[range]
    check: range
    direction: Direction | None = None


def decoder(protocol: str) -> Decoder:
    return _Sam8()


class _Sam8:
    def __init__(self) -> None:
        self._asked: tuple[Command, bytes, dict[str, Any]] | None = None
        self._answered = True
        self._wary = False  # stray bytes could be the rest of a frame with a secret
        self._apdus = ApduHistory()

    def length(self, data: bytes) -> int:
        if data[:2] in _CONTROLS:
            return 2
        if data.startswith(_HEAD):
            kind, length = divmod(int.from_bytes(data[2:4].ljust(2, b"\0")), 0x1000)
            return 6 + length + Checksum(kind).size if kind <= Checksum.SUM16 else 0
        if data[:1] != bytes([STX]):
            return 0
        for cell in _compact_cells(data):
            if len(cell) == 1 and data[cell.start] in (STX, ETX):
                return cell.stop if data[cell.start] == ETX else cell.start
        return len(data) + 1

    def fault(self, frame: Frame) -> str | None:
        packet, raw = next(frames.split(bytearray(frame.data), final=True), (None, b""))
        if isinstance(packet, Damaged) and not (packet.bad_checksum and frame.hidden):
            return packet.problem
        extra = len(frame.data) - len(raw)
        return f"{extra} bytes follow the end of the frame" if extra else None

    def describe(self, frame: Frame) -> None:
        if control := _CONTROLS.get(frame.data):
            frame.name = control.name
            if not self._answered and control is not Control.ENQ:
                frame.direction = frame.direction or "response"
            return
        parts = _Parts(None, [], range(0))
        if frame.data.startswith(_HEAD):
            parts = _basic(frame)
        elif frame.data[:1] == bytes([STX]):
            parts = _compact(frame)
        command = None if parts.code is None else BY_CODE.get(parts.code)
        if not frame.valid:
            self._hide_displaced_secrets(frame, command, parts)
        if command is None:
            frame.name = "noise" if parts.code is None else "unknown command"
            if parts.code is not None:
                frame.add("command", f"{parts.code:02X}")
            return
        frame.add("command", f"{command.code:02X}")
        frame.direction = frame.direction or parts.direction
        self._explain(frame, command, parts)
        frame.name = command.name if frame.direction == "command" else f"reply to {command.name}"

    def _hide_displaced_secrets(self, frame: Frame, command: Command | None, parts: _Parts) -> None:
        """A wrong, lost or added byte may have moved a key anywhere, or changed the code."""
        near_start = enumerate(frame.data[:_CODE_WITHIN])
        suspects = [at + 1 for at, code in near_start if at and code in _WITH_SECRETS]
        if parts.cells:
            data = bytes(frame.data[cell[-1]] for cell in parts.cells)
            plain = command and command.code not in _WITH_SECRETS and not command.failed(data)
            if command and plain and any(_fits(command, data)):
                return
            suspects = [parts.cells[0].start]
        elif self._wary and parts.code is None:
            suspects = [0]
        if suspects:
            frame.hide(range(suspects[0], len(frame.data)))
            self._wary = True

    def _explain(self, frame: Frame, command: Command, parts: _Parts) -> None:
        # Without its escapes, so that the fields lie where the layout says.
        inner = Frame(bytes(frame.data[cell[-1]] for cell in parts.cells))
        inner.hide(at for at, cell in enumerate(parts.cells) if cell[-1] in frame.hidden)
        inner.direction = frame.direction = frame.direction or self._guess(command, inner.data)
        if frame.direction == "command":
            self._command(inner, command)
        else:
            self._response(inner, command)
        frame.fields += inner.fields
        frame.problems += inner.problems
        if inner.hidden:
            frame.hide(at for index in inner.hidden for at in parts.cells[index])
            frame.hide(parts.check)
        self._wary = self._wary and not frame.valid

    def _command(self, inner: Frame, command: Command) -> None:
        values = inner.add_layout(command.request, 0, len(inner.data))
        if not inner.hidden:
            _add_rates(inner, command, values)
        if "apdu" in values:
            values["apdu"] = self._apdus.answered((command.code, inner.data[0]), values["apdu"])
        self._asked, self._answered = (command, inner.data, values), False

    def _response(self, inner: Frame, command: Command) -> None:
        request = self._asked[2] if self._asked and self._asked[0] is command else None
        self._answered = True
        if command.failed(inner.data):
            inner.add("outcome", "failed")
            inner.add_layout(Layout(*command.failure.fields, _UNUSED), 0, len(inner.data), request)
        else:
            inner.add_layout(command.reply, 0, len(inner.data), request)

    def _guess(self, command: Command, data: bytes) -> Direction:
        """Both ways use one code, so go by which layout fits and by whose turn it is."""
        fits_request, fits_reply = _fits(command, data)
        if fits_request and not fits_reply:
            return "command"
        if self._asked and self._asked[0] is command and not self._answered:
            return "command" if data == self._asked[1] else "response"
        return "response" if fits_reply and not fits_request else "command"


def _add_rates(frame: Frame, command: Command, values: dict[str, Any]) -> None:
    """Put into words the numbers that stand for baud rates."""
    if command is SET_SERIAL and values.get("setting") is SerialSetting.BAUD and "value" in values:
        frame.add("baud", BAUDS.get(values["value"], "unknown"))
    elif command is SAM_RESET:
        for step in ("reset", "pts"):
            if baud := _SAM_BAUDS.get(values.get(f"{step}_rate", 0)):
                frame.add(f"{step}_baud", baud)


def _fits(command: Command, data: bytes) -> tuple[bool, bool]:
    """Whether `data` could be this command, and whether it could be its reply."""
    request = reply = False
    with suppress(ProtocolError):
        command.request.unpack(data)
        request = True
    with suppress(ProtocolError):
        with suppress(StatusError):
            command.parse(data)
        reply = True
    return request, reply


def _basic(frame: Frame) -> _Parts:
    data = frame.data
    frame.add("frame", "basic")
    if len(data) < 6 or data[2] >> 4 > Checksum.SUM16:
        return _Parts(None, [], range(0))
    checksum, select = Checksum(data[2] >> 4), data[4]
    end = min(4 + int.from_bytes(data[2:4]) % 0x1000, len(data))
    start = 6 + (0 if not select & 0x40 else 4 if data[6:7] == b"\xff" else 1)
    frame.add("checksum", checksum.name)
    frame.add("cmd_sel", f"{select:02X}")
    if select & 0x0F:
        frame.add("parameter", select & 0x0F)
    direction: Direction | None = None
    if select & 0x20:
        direction = "response" if select & 0x80 else "command"
    check_at = end + 2 * checksum.trails
    check = range(check_at, check_at + checksum.size) if frame.valid else range(end - 1, len(data))
    cells = [range(at, at + 1) for at in range(start, end - (not select & 0x10))]
    return _Parts(data[5], cells, check, direction)


def _compact_cells(data: bytes) -> list[range]:
    cells, at = [], 1
    while at < len(data):
        cells.append(range(at, min(at + 1 + (data[at] == DLE), len(data))))
        at = cells[-1].stop
    return cells


def _compact(frame: Frame) -> _Parts:
    frame.add("frame", "compact")
    cells = _compact_cells(frame.data)
    if len(cells) < 3:
        return _Parts(None, [], range(0))
    frame.add("resend_index", frame.data[cells[2][-1]])
    code = frame.data[cells[1][-1]]
    if len(cells) > 4 and frame.data[cells[-1].start] == ETX:
        return _Parts(code, cells[3:-2], cells[-2])
    return _Parts(code, cells[3:], range(0))
