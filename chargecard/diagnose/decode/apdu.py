"""APDUs, alone or inside a reader's frames."""

from chargecard.diagnose.decode.family import Frame
from dcp_protocol.secrets import command_secrets


def add_command(frame: Frame, start: int, end: int) -> None:
    """Explain the command APDU at `frame.data[start:end]`."""
    frame.hide(command_secrets(frame.data[start:end]), start)
    frame.add("instruction", frame.hex(start, start + 2))


def add_answer(frame: Frame, start: int, end: int) -> None:
    """Explain the response APDU at `frame.data[start:end]`."""
    frame.add("status_word", frame.hex(end - 2, end))
