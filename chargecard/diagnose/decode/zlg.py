"""The classic and addressed frames of the ZLG600A and the ZSN603."""

from contextlib import suppress
from typing import Any

from chargecard.diagnose.decode.family import Direction, Frame
from chargecard.readers.zlg import commands as c
from chargecard.readers.zlg import frames
from chargecard.readers.zlg.frames import BAUD_LOCKED, BAUD_PROBE, Framing
from chargecard.readers.zlg.values import DetectMode, Interface, Status
from chargecard.readers.zlg.wire import detection_in
from dcp_protocol.errors import ProtocolError
from dcp_protocol.layout import Command, Layout
from dcp_protocol.mifare import has_access_bits
from dcp_protocol.secrets import ApduHistory

_HANDSHAKE: dict[bytes, tuple[Direction, str]] = {
    BAUD_PROBE: ("command", "baud probe"),
    BAUD_LOCKED: ("response", "baud rate learnt"),
}
_LONGEST_HANDSHAKE = 8
_SHORTEST_KEYED = 5  # a page number and a password
_BAUDS = {code: baud for model in (c.ZLG600A, c.ZSN603) for baud, code in model.bauds.items()}


def decoder(protocol: str) -> "ZlgDecoder":
    return ZlgDecoder(Framing.CLASSIC if protocol == "zlg-classic" else Framing.ADDRESSED)


class ZlgDecoder:
    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        # Narrowed by a version reply, since one command differs between the two.
        self._models = (c.ZLG600A, c.ZSN603) if framing else (c.ZLG600A,)
        self._asked: frames.Frame | None = None
        self._command: Command | None = None
        self._request: dict[str, Any] = {}
        self._history = ApduHistory()
        self._wary = False  # stray bytes could be the rest of a frame with a secret

    def length(self, data: bytes) -> int:
        # A handshake byte can start a frame too, so it counts only if a frame or nothing follows.
        for at in range(_LONGEST_HANDSHAKE):
            rest = data[at : at + 300]
            length = frames.stated_length(self._framing, rest)
            if not rest or (length and len(rest) >= self._framing.header_size):
                return 1 if at else length
            if rest[:1] not in _HANDSHAKE:
                break
        return frames.stated_length(self._framing, data)

    def fault(self, frame: Frame) -> str | None:
        if frame.data in _HANDSHAKE:
            return None
        return frames.fault(self._framing, frame.data, checksum=not frame.hidden)

    def describe(self, frame: Frame) -> None:
        data, start = frame.data, self._framing.header_size
        if data in _HANDSHAKE:
            direction, frame.name = _HANDSHAKE[data]
            frame.direction = frame.direction or direction
            return
        if len(data) < start or frame.hides(0, start):
            frame.name = "noise"
            frame.hide(range(len(data) if self._wary else 0))
            return
        parsed = frames.split(self._framing, data)
        if parsed.command_class not in c.CLASS_NAMES and not frame.valid:
            # A lost or added byte may have moved a key anywhere.
            frame.name = "noise"
            frame.hide(range(0 if self._wary else start, len(data)))
            self._wary |= bool(frame.hidden)
            return
        self._add_header(frame, parsed)
        end = start + len(parsed.info)
        if frame.direction == "command":
            self._add_command(frame, parsed, start, end)
        else:
            self._add_reply(frame, parsed, start, end)
        checksum_end = end + 1 + self._framing
        if frame.hidden:
            frame.hide(range(end, min(checksum_end, len(data)) if frame.valid else len(data)))
        frame.add("checksum", frame.hex(end, checksum_end))

    def _add_header(self, frame: Frame, parsed: frames.Frame) -> None:
        if self._framing:
            frame.add("address", f"{parsed.address & ~1:02X}")
            frame.add("sequence", parsed.sequence)
            is_reply = bool(parsed.address & 1)
        else:
            is_reply = parsed.code < ord("A") or (
                self._asked is not None and not parsed.info and not self._fitting(parsed)
            )
        frame.direction = frame.direction or ("response" if is_reply else "command")
        name = c.CLASS_NAMES.get(parsed.command_class, "unknown")
        frame.add("class", f"{name} ({parsed.command_class:02X})")

    def _known(self, parsed: frames.Frame) -> list[Command]:
        found = (model.command(parsed) for model in self._models)
        return list(dict.fromkeys(command for command in found if command))

    def _fitting(self, parsed: frames.Frame) -> list[Command]:
        return [command for command in self._known(parsed) if _fits(command.request, parsed.info)]

    def _add_command(self, frame: Frame, parsed: frames.Frame, start: int, end: int) -> None:
        commands = self._fitting(parsed) or self._known(parsed)[:1]
        self._asked, self._command = parsed, commands[-1] if commands else None
        letter = f" ({chr(parsed.code)})" if 0x41 <= parsed.code <= 0x7A else ""
        frame.add("command", f"{parsed.code:02X}{letter}")
        frame.name = " or ".join(command.name for command in commands) or "unknown command"
        command = self._command
        # The damage may be in the code, so any info that is long enough could hold a key.
        secretive = command is None or command.request.has_secrets or end - start >= _SHORTEST_KEYED
        if secretive and not frame.valid:
            frame.hide(range(start, len(frame.data)))
        if command is None:
            _add_info(frame, start, end)
            return
        if command.request.has_secrets and not _fits(command.request, parsed.info):
            frame.hide(range(start, end))
        request = self._request = frame.add_layout(command.request, start, end)
        if not frame.hides(start, start + 1):
            _add_meanings(frame, command, request)
        if isinstance(apdu := request.get("apdu"), bytes):
            request["apdu"] = self._history.answered(parsed.command_class, apdu)
        self._wary |= bool(frame.hidden) or command.reply.may_hold_secret(request)

    def _add_reply(self, frame: Frame, parsed: frames.Frame, start: int, end: int) -> None:
        meaning = "undocumented"
        with suppress(ValueError):
            meaning = Status(parsed.code).name.lower().replace("_", " ")
        frame.add("status", f"{meaning} ({parsed.code:02X})")
        command = self._command if self._is_awaited(parsed) else None
        fits = command and not parsed.code and _fits(command.reply, parsed.info)
        frame.name = f"reply to {command.name}" if command else "reply"
        if not frame.valid and (self._wary or command is None):
            frame.hide(range(start, len(frame.data)))
        if not fits and detection_in(parsed):
            frame.name = "card detected"
            frame.add_layout(c.READ_DETECTION.reply, start, end)
            return
        if command and fits:
            frame.add_layout(command.reply, start, end, self._request)
            self._wary = self._wary and command.reply.may_hold_secret(self._request)
            if command is c.VERSION and not frame.hidden:
                self._add_version(frame, parsed.info)
            elif command is c.WORK_MODE and not frame.hidden:
                _add_work_mode(frame, parsed.info[0])
        else:
            if command and not parsed.code:
                frame.add("note", f"does not fit {command.name}")
            if self._wary or has_access_bits(parsed.info):
                frame.hide(range(start, end))
            _add_info(frame, start, end)
        if command:
            self._asked = None

    def _is_awaited(self, parsed: frames.Frame) -> bool:
        asked = self._asked
        return (
            asked is not None
            and (asked.command_class, asked.sequence) == (parsed.command_class, parsed.sequence)
            and asked.address in (frames.ANY_ADDRESS, parsed.address & ~1)
        )

    def _add_version(self, frame: Frame, text: bytes) -> None:
        frame.add("version", "".join(chr(byte) for byte in text if 0x20 <= byte < 0x7F))
        if self._framing:
            self._models = (c.ZSN603 if text.startswith(b"ZSN") else c.ZLG600A,)


def _fits(layout: Layout, info: bytes) -> bool:
    try:
        layout.unpack(info)
    except ProtocolError:
        return False
    return True


def _add_info(frame: Frame, start: int, end: int) -> None:
    if end > start:
        frame.add("info", frame.hex(start, end))


def _add_work_mode(frame: Frame, mode: int) -> None:
    code = mode & 0x0F
    frame.add("interface", Interface(code).name.lower() if code <= max(Interface) else "reserved")
    frame.add("detects_at_power_up", "yes" if mode & c.DETECT_AT_POWER_UP else "no")


def _add_meanings(frame: Frame, command: Command, request: dict[str, Any]) -> None:
    """Put into words the numbers that are codes."""
    first = next(iter(request.values()), None)
    if not isinstance(first, int):
        return
    if command is c.SET_BAUD:
        frame.add("baud", _BAUDS.get(first, "unknown"))
    elif command is c.BEEP:
        frame.add("beeps", f"{first & 15} of {(first >> 4) * 100} ms")
    elif command is c.SET_WORK_MODE:
        _add_work_mode(frame, first)
    elif command is c.START_DETECTION:
        frame.add("flags", ", ".join(bit.name.lower() for bit in DetectMode if first & bit))
