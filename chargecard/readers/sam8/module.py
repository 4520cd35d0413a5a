"""The typed API: the reader itself and its SAM slots. Cards are reached through a `Channel`."""

from collections.abc import Mapping
from typing import Any, Self

from chargecard.clock import Clock, SystemClock
from chargecard.readers.sam8 import commands as c
from chargecard.readers.sam8 import values as v
from chargecard.readers.sam8.channel import Channel
from chargecard.readers.sam8.frames import Basic, Checksum, Framing
from chargecard.readers.sam8.link import Link
from dcp_protocol.errors import ParameterError
from dcp_protocol.port import Port
from dcp_protocol.serial_port import SerialPort
from dcp_protocol.trace import Trace

# The strongest checksum, in a form of which the manual has an example.
DEFAULT_FRAMING = Basic(Checksum.CRC_BEFORE_HEAD)


class Sam8:
    """A SAM8, SAM82 or SAM83 with the standard firmware. Every error is a `DcpError`.

    With `enquiry`, each command is announced with ENQ. SAM slots count from 1.
    """

    def __init__(
        self,
        port: Port,
        *,
        baud: int = v.DEFAULT_BAUD,
        framing: Framing = DEFAULT_FRAMING,
        enquiry: bool = False,
        clock: Clock | None = None,
        trace: Trace | None = None,
        reply_timeout_s: float = 1.0,
    ) -> None:
        clock = clock or SystemClock()
        self._link = Link(
            port, baud, clock, framing, enquiry=enquiry, trace=trace, timeout_s=reply_timeout_s
        )

    @property
    def echoing(self) -> bool:
        """Whether the adapter has given a frame back."""
        return self._link.echo.heard

    @classmethod
    def open(
        cls,
        name: str,
        baud: int = v.DEFAULT_BAUD,
        *,
        framing: Framing = DEFAULT_FRAMING,
        enquiry: bool = False,
        trace: Trace | None = None,
    ) -> Self:
        port = SerialPort.open(name, baud)
        try:
            return cls(port, baud=baud, framing=framing, enquiry=enquiry, trace=trace)
        except ParameterError:
            port.close()
            raise

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def channel(self, number: int = 1) -> Channel:
        """An RF channel, from 1 to 8. A SAM8 has one, a SAM82 two."""
        if number not in range(1, 9):
            raise ParameterError(f"channel must be 1 to 8, not {number}")
        return Channel(self._link, number)

    def idle(self) -> bool:
        """Ask with ENQ whether the reader would take a command. Basic frame only."""
        return self._link.idle()

    def status(self, *, details: bool = False) -> v.Status:
        reply = self._call(c.STATUS, details=details)
        made, selected = reply["made"].hex(), reply["selected_sam"]
        return v.Status(
            _version(reply["version"]),
            _version(reply["loader_version"]),
            f"{made[:4]}-{made[4:6]}-{made[6:]}",
            reply["modulation"],
            None if selected is None else selected + 1,
            reply["sam_rates"],
        )

    def signature(self, *, with_random: bool = False) -> tuple[bytes, bytes]:
        """The hardware signature, and 16 pseudo-random bytes if they were asked for."""
        reply = self._call(c.SIGNATURE, with_random=with_random)
        return reply["signature"], reply["random"]

    def reset(self, *, to_loader: bool = False) -> None:
        """Restart the reader, which comes back at 115200 baud. The loader takes no commands."""
        self._call(c.RESET, to_loader=to_loader)
        self._link.search = None
        self._link.set_baud(v.DEFAULT_BAUD)

    def get_serial(self, setting: v.SerialSetting) -> int:
        return int(self._call(c.GET_SERIAL, setting=setting)["value"])

    def set_serial(self, setting: v.SerialSetting, value: int, *, leave_8n1: bool = False) -> None:
        """Lasts until the reader restarts. The host follows a new baud rate, but stays at 8N1."""
        if value not in (allowed := v.SERIAL_VALUES.get(setting, ())):
            raise ParameterError(f"serial setting {setting} has no value {value}; use {allowed}")
        if v.EIGHT_N_ONE.get(setting, value) != value and not leave_8n1:
            raise ParameterError(
                "this would cut the host off until the reader restarts; pass leave_8n1=True"
            )
        self._call(c.SET_SERIAL, setting=setting, value=value)
        if setting == v.SerialSetting.BAUD:
            self._link.set_baud(v.BAUDS[value])

    def set_baud(self, baud: int) -> None:
        self.set_serial(v.SerialSetting.BAUD, _code("baud", baud, v.BAUD_CODES))

    def read_byte(self, address: int) -> int:
        return int(self._call(c.READ_BYTE, address=address)["value"])

    def write_byte(self, address: int, value: int) -> None:
        self._call(c.WRITE_BYTE, address=address, value=value)

    def read_word(self, address: int) -> bytes:
        return bytes(self._call(c.READ_WORD, address=_aligned(address))["data"])

    def write_word(self, address: int, data: bytes) -> None:
        self._call(c.WRITE_WORD, address=_aligned(address), data=data)

    def read_flash(self, address: int) -> bytes:
        return bytes(self._call(c.READ_FLASH, address=_aligned(address))["data"])

    def write_flash(self, address: int, data: bytes) -> None:
        """Four bytes. A SAM83-B needs `erase_flash` first."""
        self._call(c.WRITE_FLASH, erase=False, address=_aligned(address), data=data)

    def erase_flash(self) -> None:
        self._call(c.WRITE_FLASH, erase=True, address=0, data=bytes(4))

    def sam_reset(self, slot: int, baud: int = 9600, pts_baud: int | None = None) -> bytes:
        """Reset a SAM that starts at `baud`, move it to `pts_baud` if given, and return its ATR."""
        reply = self._call(
            c.SAM_RESET,
            sam=_sam(slot),
            reset_rate=_code("baud", baud, v.SAM_BAUD_CODES),
            pts_rate=0 if pts_baud is None else _code("pts_baud", pts_baud, v.SAM_BAUD_CODES),
        )
        return bytes(reply["atr"])

    def sam_apdu(self, slot: int, apdu: bytes, *, harmless: bool = False) -> bytes:
        reply = self._link.call(c.SAM_APDU, {"sam": _sam(slot), "apdu": apdu}, harmless=harmless)
        return bytes(reply["answer"])

    def _call(self, command: c.Command, **values: Any) -> dict[str, Any]:
        return self._link.call(command, values)


def _version(raw: bytes) -> str:
    """01 02 02 08 is version 1.228."""
    return f"{raw[0]}.{raw[1]}{raw[2]}{raw[3]}"


def _code(name: str, baud: int, codes: Mapping[int, int]) -> int:
    if baud not in codes:
        raise ParameterError(f"{name} must be one of {', '.join(map(str, codes))}, not {baud}")
    return codes[baud]


def _aligned(address: int) -> int:
    if address % 4:
        raise ParameterError(f"address must be a multiple of 4, not {address:#x}")
    return address


def _sam(slot: int) -> int:
    if slot not in range(1, v.SAM_SLOTS + 1):
        raise ParameterError(f"slot must be 1 to {v.SAM_SLOTS}, not {slot}")
    return slot - 1
