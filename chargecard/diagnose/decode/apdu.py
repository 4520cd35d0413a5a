"""APDUs that stand alone."""

from chargecard.diagnose.decode.family import (
    Direction,
    Frame,
    add_answer,
    add_command,
    command_fault,
    command_name,
)
from dcp_protocol.mifare import has_access_bits
from dcp_protocol.secrets import ApduHistory, answer_secrets, command_secrets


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
            return command_fault(frame.data)
        return None if _ends_in_status(frame.data) else "an answer must end in a status word"

    def describe(self, frame: Frame) -> None:
        data = frame.data
        frame.direction = frame.direction or self._infer(data)
        if self._cut_secret and not (frame.valid and len(data) == 2):
            frame.hide(range(len(data)))  # perhaps the rest of it
        self._cut_secret = False
        if frame.direction == "command":
            frame.name = self._awaited = command_name(frame, 0, len(data))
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
        parses = usual_class and not command_fault(data)
        if self._awaited:
            # A PIN may well end in 6x xx, and must not be shown as an answer.
            return "command" if parses and command_secrets(data) else "response"
        return "command" if parses and data[-2:] != b"\x90\x00" else "response"


def _ends_in_status(data: bytes) -> bool:
    return len(data) >= 2 and data[-2] >> 4 in (6, 9) and data[-2] != 0x60
