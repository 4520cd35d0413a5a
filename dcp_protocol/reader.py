"""The reader's commands as typed calls."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, Self

from dcp_protocol import commands, guards
from dcp_protocol.commands import BAUDS, CONTACTLESS, DEFAULT_BAUD, Feature, KeyType, ValueMode
from dcp_protocol.errors import OutcomeUnknown, ParameterError, PortError, StatusError
from dcp_protocol.layout import Command
from dcp_protocol.link import NO_CARD, REPLY_TIMEOUT_S, Link
from dcp_protocol.mifare import is_trailer, trailer_of
from dcp_protocol.port import Port
from dcp_protocol.secrets import ApduHistory
from dcp_protocol.trace import Trace

Dialect = Literal["zlg", "c2"]
DIALECTS: tuple[Dialect, ...] = ("zlg", "c2")
LONGEST_WAIT_MS = commands.WAIT_FOR_EVER - 1


@dataclass(frozen=True, slots=True)
class Version:
    specification: bytes
    features: Feature
    acquirer: bytes
    vendor: bytes

    def __str__(self) -> str:
        text = "".join(chr(b) if 32 <= b < 127 else " " for b in self.vendor).strip()
        return text or f"DCP reader, specification {self.specification.hex()}"


@dataclass(frozen=True, slots=True)
class Card:
    """An activated card. `uid` is in wire order; `type` is a `CardType` if it is a known one."""

    type: int
    uid: bytes
    atr: bytes


@dataclass(frozen=True, slots=True)
class Reset:
    """A contact card's answer to reset. `protocol` is 0 for T=0 and 1 for T=1."""

    protocol: int
    atr: bytes


class Reader:
    """A ZLG600A-DCP, or another reader with its frame. For one thread at a time.

    Slots are as on the wire: 0x10 and 0x11 for the SAMs, 0xFF for the contactless card.
    """

    def __init__(
        self,
        port: Port,
        *,
        baud: int = DEFAULT_BAUD,
        dialect: Dialect = "zlg",
        trace: Trace | None = None,
        monotonic: Callable[[], float] = time.monotonic,
        reply_timeout_s: float = REPLY_TIMEOUT_S,
    ) -> None:
        """Use a port that is already open at `baud`."""
        _check_settings(baud, dialect, reply_timeout_s)
        self._link = Link(port, baud, monotonic, trace, reply_timeout_s)
        self._c2 = dialect == "c2"
        self._history = ApduHistory()
        self._uid: bytes | None = None
        self._open_trailer: int | None = None
        self._just_read = False

    @classmethod
    def open(
        cls,
        port: str,
        baud: int = DEFAULT_BAUD,
        *,
        dialect: Dialect = "zlg",
        trace: Trace | None = None,
        reply_timeout_s: float = REPLY_TIMEOUT_S,
    ) -> Self:
        """Open a device or a `socket://` or `rfc2217://` URL exclusively. Sends nothing."""
        from dcp_protocol.serial_port import SerialPort

        _check_settings(baud, dialect, reply_timeout_s)
        line = SerialPort.open(str(port), baud)
        return cls(line, baud=baud, dialect=dialect, trace=trace, reply_timeout_s=reply_timeout_s)

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def baud(self) -> int:
        """The rate in use. It follows the reader back to 57600 after a restart."""
        return self._link.baud

    @property
    def resends(self) -> int:
        """How often a command has been sent again."""
        return self._link.resends

    @property
    def echoing(self) -> bool:
        """Whether the adapter has given back a frame that was sent. The link drops the echo."""
        return self._link.echoing

    def set_baud(self, baud: int) -> None:
        """Move the reader and the port to another rate, until the reader next restarts."""
        _check_settings(baud, "zlg")
        try:
            self._link.call(commands.SET_BAUD, {"baud_code": BAUDS.index(baud)})
        except PortError:
            raise
        except OutcomeUnknown:
            self._link.switch_baud(baud, sure=False)
            self.version()
            if self.baud != baud:
                raise
        else:
            self._link.switch_baud(baud, sure=True)

    def version(self) -> Version:
        reply = self._link.call(commands.VERSION, {})
        return Version(
            reply["specification"], Feature(reply["features"]), reply["acquirer"], reply["vendor"]
        )

    def beep(self, duration_ms: int = 100, times: int = 1) -> None:
        values = {"duration_ms": duration_ms, "times": times}
        commands.BEEP.request.pack(**values)  # check them before computing with them
        # The reply may come only after the beeps and the pauses between them.
        self._link.call(commands.BEEP, values, wait_s=2 * duration_ms * times / 1000)

    def set_leds(self, *, green: bool = False, red: bool = False) -> None:
        leds = (commands.GREEN if green else 0) | (commands.RED if red else 0)
        self._link.call(commands.SET_LEDS, {"leds": leds})

    def rf_on(self) -> None:
        self._link.call(commands.RF_ON, {})

    def rf_off(self) -> None:
        self._uid = self._open_trailer = None
        self._link.call(commands.RF_OFF, {})

    def power_on(self, slot: int, wait_ms: int = 0) -> Reset:
        """Power or reset a SAM or contact card."""
        values = {"wait_ms": wait_ms, "slot": slot}
        return Reset(**self._link.call(commands.POWER_ON, values, wait_s=_seconds(wait_ms)))

    def power_off(self, slot: int) -> None:
        self._link.call(commands.POWER_OFF, {"slot": slot})

    def activate(self, wait_ms: int = 0) -> Card | None:
        """Activate a contactless card, or return None if none came within `wait_ms`.

        The wait runs to its end, and the reader lights its red lamp meanwhile. A card that is
        active, or whose activation failed, may not answer until the field has been off and on.
        """
        wait_s = _seconds(wait_ms)
        self._uid = self._open_trailer = None
        try:
            reply = self._link.call(commands.ACTIVATE, {"wait_ms": wait_ms}, wait_s=wait_s)
        except StatusError as error:
            if error.status in NO_CARD:
                return None
            raise
        return self._found(reply)

    def poll(self) -> Card | None:
        """`activate(0)` for a tight loop. Of a run of empty polls, one in each 0.2 s is traced."""
        self._uid = self._open_trailer = None
        reply = self._link.poll()
        return self._found(reply) if reply else None

    def _found(self, reply: dict[str, Any]) -> Card:
        self._uid = reply["uid"]
        return Card(reply["card_type"], reply["uid"], reply["atr"])

    def transmit(self, slot: int, apdu: bytes, *, harmless: bool = False) -> bytes:
        """Exchange one APDU. The answer ends in its status word.

        If the reply is lost this raises `OutcomeUnknown`, unless the APDU is `harmless` twice.
        """
        if slot != CONTACTLESS and slot not in range(0x20):
            raise ParameterError(f"slot must be 0x00 to 0x1F, or 0xFF, not {slot!r}")
        if not isinstance(apdu, (bytes, bytearray)):
            raise ParameterError("apdu must be bytes")
        answer: bytes = self._link.call(
            commands.TRANSMIT,
            {"slot": slot, "apdu": apdu},
            harmless=harmless,
            context={"apdu": self._history.answered(slot, apdu)},
        )["answer"]
        return answer

    def authenticate(
        self, block: int, key: bytes, key_type: Literal["A", "B"] = "A", *, uid: bytes | None = None
    ) -> None:
        """Open the sector of `block`. `uid` defaults to that of the card last activated."""
        uid = uid or self._uid
        if not isinstance(uid, bytes | bytearray):
            raise ParameterError("no card is active: activate one first, or give its uid as bytes")
        if key_type not in ("A", "B"):
            raise ParameterError("key_type must be 'A' or 'B'")
        command = commands.C2_AUTHENTICATE if self._c2 else commands.AUTHENTICATE
        values = {"key_type": KeyType[key_type], "uid": uid[-4:], "key": key, "block": block}
        command.request.pack(**values)  # check them before the read below
        trailer = trailer_of(block)
        if self._open_trailer not in (None, trailer) and not self._just_read:
            # The reader moves to another sector only after a read. Any key may read a trailer.
            with suppress(StatusError):
                self.read_block(self._open_trailer)
        self._open_trailer, self._just_read = None, False
        self._link.call(command, values)
        self._open_trailer = trailer

    def read_block(self, block: int) -> bytes:
        command = commands.C2_READ_BLOCK if self._c2 else commands.READ_BLOCK
        data: bytes = self._link.call(command, {"block": block})["data"]
        self._just_read = True
        return data

    def write_block(self, block: int, data: bytes) -> None:
        """Write 16 bytes. A trailer whose access bits would block its sector is refused."""
        command = commands.C2_WRITE_BLOCK if self._c2 else commands.WRITE_BLOCK
        command.request.pack(block=block, data=data)
        guards.check_access_bits(block, data)
        self._just_read = False
        # New keys or access bits may refuse the second write, and so hide that the first worked.
        harmless = not is_trailer(block)
        self._link.call(command, {"block": block, "data": data}, harmless=harmless)

    def read_value(self, block: int) -> int:
        return self._value_call(commands.READ_VALUE, block=block)["value"]

    def write_value(self, block: int, value: int) -> None:
        """Format `block` as a value block that holds `value`."""
        _check_value_block(block)
        self._value_call(commands.WRITE_VALUE, block=block, value=value)

    def increment(self, block: int, amount: int, to_block: int | None = None) -> None:
        """Add to a value block. The result goes to `to_block` if one is given."""
        self._change_value(ValueMode.INCREMENT, block, amount, to_block)

    def decrement(self, block: int, amount: int, to_block: int | None = None) -> None:
        """Subtract from a value block. The result goes to `to_block` if one is given."""
        self._change_value(ValueMode.DECREMENT, block, amount, to_block)

    def _change_value(self, mode: ValueMode, block: int, amount: int, to_block: int | None) -> None:
        if isinstance(amount, int) and amount < 0:
            raise ParameterError(f"amount must not be negative, as {amount} is")
        to_block = block if to_block is None else to_block
        _check_value_block(to_block)
        self._value_call(
            commands.CHANGE_VALUE, mode=mode, block=block, amount=amount, to_block=to_block
        )

    def _value_call(self, command: Command, **values: int) -> dict[str, int]:
        if self._c2:
            raise ParameterError("the c2 dialect has no value commands; read and write blocks")
        self._just_read = False
        return self._link.call(command, values)


def _check_settings(baud: int, dialect: str, timeout_s: float = REPLY_TIMEOUT_S) -> None:
    if not isinstance(timeout_s, int | float) or not 0.1 <= timeout_s <= 60:
        raise ParameterError(f"reply_timeout_s must be 0.1 to 60, not {timeout_s!r}")
    if baud not in BAUDS:
        raise ParameterError(f"baud must be one of {', '.join(map(str, BAUDS))}, not {baud!r}")
    if dialect not in DIALECTS:
        raise ParameterError(f"dialect must be one of {', '.join(DIALECTS)}, not {dialect!r}")


def _check_value_block(block: int) -> None:
    if block in range(256) and isinstance(block, int):  # the layout refuses the rest
        guards.check_value_block(block)


def _seconds(wait_ms: int) -> float:
    # FFFF would wait for ever, and only interrupting it, which races with the card, would end it.
    if not isinstance(wait_ms, int) or not 0 <= wait_ms <= LONGEST_WAIT_MS:
        raise ParameterError(f"wait_ms must be 0 to {LONGEST_WAIT_MS}, not {wait_ms!r}")
    return wait_ms / 1000
