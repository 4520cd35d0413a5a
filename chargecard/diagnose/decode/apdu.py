"""APDUs, alone or inside a reader's frames."""

from collections.abc import Iterable
from contextlib import suppress

from chargecard.cards.apdu import Command, describe_status, parse_command
from chargecard.cards.errors import BadApdu, BadTlv
from chargecard.cards.tlv import Tlv, parse_tlv
from chargecard.diagnose.decode.family import Direction, Frame
from dcp_protocol.mifare import has_access_bits
from dcp_protocol.secrets import ApduHistory, answer_secrets, command_secrets

_TEMPLATES = (0x6F, 0x70, 0x77)
_TAGS = {0x50: "label", 0x84: "df_name", 0x88: "directory_sfi", 0x9F08: "version", 0x9F0C: "issuer"}


class ApduDecoder:
    def __init__(self) -> None:
        self._history = ApduHistory()
        self._answered = b""
        self._awaited = ""
        self._cut_secret = False

    def length(self, data: bytes) -> int:
        return len(data)

    def fault(self, frame: Frame) -> str | None:
        if (frame.direction or self._infer(frame.data)) == "command":
            return _command_fault(frame.data)
        return None if _ends_in_status(frame.data) else "an answer must end in a status word"

    def describe(self, frame: Frame) -> None:
        data = frame.data
        frame.direction = frame.direction or self._infer(data)
        if self._cut_secret and not (frame.valid and len(data) == 2):
            frame.hide(range(len(data)))  # perhaps the rest of it
        self._cut_secret = False
        if frame.direction == "command":
            frame.name = self._awaited = _name(frame, 0, len(data))
            self._answered = self._history.answered(None, data)
            add_command(frame, 0, len(data))
            self._cut_secret = not frame.valid and bool(command_secrets(data))
            return
        frame.name = f"answer to {self._awaited}" if self._awaited else "answer"
        frame.hide(answer_secrets(self._answered, data if frame.valid else data + bytes(2)))
        if not self._awaited and has_access_bits(data[:-2]):
            frame.hide(range(len(data) - 2))
        self._awaited = ""
        if len(data) > 2:
            frame.add("data", frame.hex(0, -2))
        add_answer(frame, 0, len(data))

    def _infer(self, data: bytes) -> Direction:
        if not _ends_in_status(data):
            return "command"
        usual_class = data[0] >> 4 in (0x0, 0x8, 0xA, 0xE, 0xF)
        parses = usual_class and not _command_fault(data)
        if self._awaited:
            # A PIN may well end in 6x xx, and must not be shown as an answer.
            return "command" if parses and command_secrets(data) else "response"
        return "command" if parses and data[-2:] != b"\x90\x00" else "response"


def add_command(frame: Frame, start: int, end: int) -> None:
    """Explain the command APDU at `frame.data[start:end]`."""
    apdu = frame.data[start:end]
    frame.hide(command_secrets(apdu), start)
    if len(apdu) < 4 or frame.hides(start, start + 4):
        return
    frame.add("instruction", _name(frame, start, end))
    for at, name in enumerate(("cla", "ins", "p1", "p2"), start):
        frame.add(name, frame.hex(at, at + 1))
    if fault := _command_fault(apdu):
        if fault not in frame.problems:  # the frame round it may be sound all the same
            frame.add("note", fault)
        return
    command = parse_command(apdu)
    if command.data:
        frame.add("lc", len(command.data))
        frame.add("data", frame.hex(start + 5, start + 5 + len(command.data)))
    if command.le is not None:
        frame.add("le", frame.hex(end - 1, end))


def add_answer(frame: Frame, start: int, end: int) -> None:
    """Explain the response APDU at `frame.data[start:end]`."""
    if end - start < 2 or frame.hides(end - 2, end):
        return
    if frame.data[start] in _TEMPLATES and not frame.hides(start, end):
        with suppress(BadTlv):  # data need not be TLV, whatever its first byte
            _add_objects(frame, parse_tlv(frame.data[start : end - 2]))
    status = int.from_bytes(frame.data[end - 2 : end])
    frame.add("status_word", f"{status:04X} ({describe_status(status)})")


def _add_objects(frame: Frame, objects: Iterable[Tlv]) -> None:
    for item in objects:
        if item.children:
            _add_objects(frame, item.children)
        else:
            frame.add(_TAGS.get(item.tag, f"tag_{item.tag:02X}"), item.value.hex(" ").upper())


def _name(frame: Frame, start: int, end: int) -> str:
    if end - start < 4 or frame.hides(start, start + 4):
        return "command"
    cla, ins, p1, p2 = frame.data[start : start + 4]
    return Command(cla, ins, p1, p2).name


def _command_fault(data: bytes) -> str | None:
    try:
        parse_command(data)
    except BadApdu as error:
        return str(error)
    return None


def _ends_in_status(data: bytes) -> bool:
    return len(data) >= 2 and data[-2] >> 4 in (6, 9) and data[-2] != 0x60
