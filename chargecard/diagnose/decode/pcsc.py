"""APDUs as a PC/SC reader sees them: class FF is for the reader, and the rest for the card."""

from chargecard.diagnose.decode.apdu import ApduDecoder
from chargecard.diagnose.decode.family import Frame, add_answer
from chargecard.readers.pcsc import commands
from chargecard.readers.pcsc.values import Status
from dcp_protocol.layout import Command, Values

_STATUSES: dict[int, str] = {
    Status.FAILED: "the reader reports a failure",
    Status.NOT_SUPPORTED: "the reader does not support this",
}


def decoder(protocol: str) -> "PcscDecoder":
    return PcscDecoder()


class PcscDecoder(ApduDecoder):
    """The plain decoder settles direction, faults and secrets. This one names what it can."""

    def __init__(self) -> None:
        super().__init__()
        self._pending: tuple[Command, Values] | None = None

    def describe(self, frame: Frame) -> None:
        pending, self._pending = self._pending, None
        super().describe(frame)
        if frame.direction == "command":
            command = commands.identify(frame.data)
            if command and not frame.hides(0, len(commands.header(command))):
                self._pending = command, _name_command(frame, command)
        elif pending and frame.valid and not frame.hides(len(frame.data) - 2, len(frame.data)):
            _name_answer(frame, *pending)


def _label(command: Command) -> str:
    return command.name.replace("_", " ").upper()


def _name_command(frame: Frame, command: Command) -> Values:
    frame.name = _label(command)
    frame.fields[:] = [("instruction", frame.name)]
    return frame.add_layout(command.request, len(commands.header(command)), len(frame.data))


def _name_answer(frame: Frame, command: Command, request: Values) -> None:
    end = len(frame.data) - 2
    status = int.from_bytes(frame.data[end:])
    frame.name = f"answer to {_label(command)}"
    frame.fields.clear()
    if end or status == Status.SUCCESS:
        frame.add_layout(command.reply, 0, end, request)
    if status in _STATUSES:
        frame.add("status_word", f"{status:04X} ({_STATUSES[status]})")
    else:
        add_answer(frame, end, end + 2)
