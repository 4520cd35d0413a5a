"""What PC/SC lists as one reader, and the simplest kind: a SAM slot."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from chargecard.readers.pcsc import commands
from chargecard.readers.pcsc.values import Status
from chargecard.sim.bay import Bay
from chargecard.sim.contract import Silent
from chargecard.sim.mifare import Refused
from dcp_protocol.errors import ProtocolError
from dcp_protocol.layout import Command

# Takes a request's values, and returns those of the reply if it has any.
Handler = Callable[..., Mapping[str, Any] | None]

FAILED = Status.FAILED.to_bytes(2)
NOT_SUPPORTED = Status.NOT_SUPPORTED.to_bytes(2)
SUCCESS = Status.SUCCESS.to_bytes(2)


class Slot(Protocol):
    """`power_on` and `transmit` raise `Silent` for no answer, and `NotActive` if nothing ran."""

    @property
    def occupant(self) -> object:
        """None when empty. Otherwise equal for as long as the same card stays."""

    @property
    def powered(self) -> bool: ...

    def power_on(self) -> bytes:
        """Power or reset the card, and return the ATR."""

    def power_off(self) -> None: ...

    def transmit(self, apdu: bytes) -> bytes: ...


def answer(handlers: Mapping[Command, Handler], apdu: bytes) -> bytes:
    """Run a pseudo-APDU. Whatever goes wrong, the reader says 6300."""
    command = commands.identify(apdu)
    if command is None or command not in handlers:
        return NOT_SUPPORTED
    try:
        values = commands.parse(command, apdu)
        if command is not commands.READ:
            values.pop("le", None)
        reply = handlers[command](**values)
    except (ProtocolError, Refused, Silent):
        return FAILED
    return command.reply.pack(**reply or {}) + SUCCESS


class SamSlot:
    """T=0 has no place for Le after data. Most readers drop it, and some reject the command."""

    def __init__(self, bay: Bay, number: int, *, rejects_le: bool = False) -> None:
        self._rejects_le = rejects_le
        self._bay = bay
        self._number = number

    @property
    def t0(self) -> bool:
        return self._bay.t0

    @property
    def occupant(self) -> object:
        return self._bay.sams.get(self._number)

    @property
    def powered(self) -> bool:
        return self._bay.sam_powered(self._number)

    def power_on(self) -> bytes:
        return self._bay.sam_power_on(self._number)

    def power_off(self) -> None:
        self._bay.sam_power_off(self._number)

    def transmit(self, apdu: bytes) -> bytes:
        if self._rejects_le and len(apdu) > 6 and len(apdu) == 6 + apdu[4]:
            raise Silent("the reader rejects Le after data")
        return self._bay.sam_apdu(self._number, apdu)
