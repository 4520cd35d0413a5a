"""The typed API: a module, its device commands, and its card commands by class."""

from copy import copy
from typing import ClassVar, Self

from chargecard.clock import Clock, SystemClock
from chargecard.readers.contract import KeyType
from chargecard.readers.zlg import cards, i2c
from chargecard.readers.zlg import commands as c
from chargecard.readers.zlg.frames import ANY_ADDRESS, FACTORY_ADDRESS, Framing
from chargecard.readers.zlg.link import Link
from chargecard.readers.zlg.values import Antenna, CardProtocol, Interface, WorkMode
from chargecard.readers.zlg.wire import Wire
from dcp_protocol.errors import NoReply, OutcomeUnknown, ParameterError, ProtocolError
from dcp_protocol.port import Port
from dcp_protocol.serial_port import SerialPort
from dcp_protocol.trace import Trace

ADDRESSES = range(2, 0x100, 2)
_I2C_SWITCH_S = 0.05
_BEEP_UNIT_MS, _BEEP_PAUSE_MS = 100, 200


def _check_address(address: int) -> int:
    if address not in ADDRESSES:
        raise ParameterError("address must be even, from 0x02 to 0xFE")
    return address


class Module:
    """What the two modules share. One thread owns it. Errors are those of `dcp_protocol`."""

    model: ClassVar[c.Model]

    def __init__(
        self,
        port: Port,
        *,
        baud: int | None = None,
        framing: Framing = Framing.ADDRESSED,
        address: int = FACTORY_ADDRESS,
        clock: Clock | None = None,
        trace: Trace | None = None,
        reply_timeout_s: float = 1.0,
    ) -> None:
        """Take a port as it is, and send nothing. Address 0 reaches a lone module at any."""
        baud = self._check_baud(baud or self.model.default_baud)
        if framing not in self.model.framings:
            raise ParameterError(f"a {self.model.name} has only the addressed frame")
        self._wire = Wire(port, baud, Framing(framing), clock or SystemClock(), trace)
        self._timeout_s = reply_timeout_s
        self._attach(address)

    @classmethod
    def open(
        cls,
        name: str,
        *,
        baud: int | None = None,
        address: int = FACTORY_ADDRESS,
        trace: Trace | None = None,
    ) -> Self:
        """Open a serial port or `/dev/i2c-N`, and `find` the module. Changes no stored setting."""
        baud, clock = cls._check_baud(baud or cls.model.default_baud), SystemClock()
        port: Port
        if i2c.is_bus(name):
            port = i2c.I2cPort.open(name, _check_address(address), clock)
        else:
            port = SerialPort.open(name, baud)
        try:
            module = cls(port, baud=baud, address=address, clock=clock, trace=trace)
            module.find()
        except BaseException:
            port.close()
            raise
        return module

    def _attach(self, address: int) -> None:
        if address != ANY_ADDRESS or self._wire.on_i2c:
            _check_address(address)
        self._link = Link(self._wire, self.model, address, self._timeout_s)
        self.mifare = cards.Mifare(self._link)
        self.plus = cards.Plus(self._link)

    def at(self, address: int) -> Self:
        """Another module on the same bus. Ask once for each, and use them from one thread."""
        if not self.framing:
            raise ParameterError("modules that share a bus need the addressed frame; switch first")
        other = copy(self)
        other._attach(address)
        return other

    @property
    def address(self) -> int:
        return self._link.address

    @property
    def baud(self) -> int:
        return self._wire.baud

    @property
    def framing(self) -> Framing:
        return self._wire.framing

    @property
    def on_i2c(self) -> bool:
        return self._wire.on_i2c

    @property
    def echoing(self) -> bool:
        """Whether the adapter has given a frame back."""
        return self._wire.echoing

    def find(self) -> None:
        """Search for the module's baud rate and frame, starting with the present ones."""
        bauds = sorted(self.model.bauds, key=lambda baud: baud != self.baud)
        framings = sorted(self.model.framings, key=lambda framing: framing != self.framing)
        if self.framing and not self.on_i2c and self.address not in (FACTORY_ADDRESS, ANY_ADDRESS):
            framings = [Framing.ADDRESSED]  # a classic frame would be answered by any module
        self._link.search(bauds[:1] if self.on_i2c else bauds, framings)

    def close(self) -> None:
        self._wire.port.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def version(self) -> str:
        text = self._link.call(c.VERSION)["text"].partition(b"\0")[0]
        return "".join(chr(byte) if 0x20 <= byte < 0x7F else "?" for byte in text)

    def configure(self) -> None:
        """Start the RF chip afresh, for type A cards."""
        self._link.call(c.CONFIGURE)

    def sleep(self) -> None:
        """Stop the RF chip until `configure`."""
        self._link.call(c.SLEEP)

    def set_protocol(self, protocol: CardProtocol) -> None:
        self._link.call(c.SET_PROTOCOL, protocol=protocol)

    def load_key(self, slot: int, key: bytes, key_type: KeyType = "A") -> None:
        """Store a key of 6 or 16 bytes in slot 0 to 15."""
        self._link.call(c.LOAD_KEY, key_type=cards.key_code(key_type), key_slot=slot, key=key)

    def read_register(self, register: int) -> int:
        return int(self._link.call(c.READ_REGISTER, register=register)["value"])

    def write_register(self, register: int, value: int) -> None:
        self._link.call(c.WRITE_REGISTER, register=register, value=value)

    def set_baud(self, baud: int) -> None:
        """Stored in the module. The port follows; after `OutcomeUnknown`, call `find`."""
        code = self.model.bauds[self._check_baud(baud)]
        self._link.call(c.SET_BAUD, baud_code=code, harmless=baud == self.baud)
        self._wire.set_baud(baud)

    def set_antenna(self, antenna: Antenna) -> None:
        self._link.call(c.SET_ANTENNA, antenna=antenna)

    def read_eeprom(self, offset: int, count: int) -> bytes:
        data = b""
        for at, size in _pieces(offset, count, min(self.framing.longest_reply, 0xFF)):
            data += self._link.call(c.READ_EEPROM, offset=at, count=size)["data"]
        return data

    def write_eeprom(self, offset: int, data: bytes) -> None:
        for at, size in _pieces(offset, len(data), min(self.framing.longest_request - 2, 0xFF)):
            self._link.call(c.WRITE_EEPROM, offset=at, data=data[at - offset :][:size])

    @classmethod
    def _check_baud(cls, baud: int) -> int:
        if baud not in cls.model.bauds:
            rates = ", ".join(map(str, sorted(cls.model.bauds)))
            raise ParameterError(f"a {cls.model.name} has no {baud} baud; use one of {rates}")
        return baud


def _pieces(offset: int, count: int, longest: int) -> list[tuple[int, int]]:
    end = offset + count
    if not 0 <= offset <= end <= c.EEPROM_SIZE:
        raise ParameterError(f"the EEPROM has bytes 0 to {c.EEPROM_SIZE - 1}; stay within them")
    return [(at, min(longest, end - at)) for at in range(offset, end, longest)]


class Zlg600a(Module):
    model = c.ZLG600A

    def _attach(self, address: int) -> None:
        super()._attach(address)
        self.iso14443 = cards.Zlg600aIso14443(self._link)
        self.sam = cards.Zlg600aSam(self._link)

    def set_framing(self, framing: Framing) -> None:
        """Stored in the module. After `OutcomeUnknown`, call `find`."""
        if not self.on_i2c:
            self._link.call(c.SET_FRAMING, framing=framing)
            self._wire.framing = Framing(framing)
            return
        # On I²C the module switches at once and sends no reply, so ask it something else.
        self._link.post(c.SET_FRAMING, framing=framing)
        self._wire.clock.sleep(_I2C_SWITCH_S)
        self._wire.framing = Framing(framing)
        try:
            self._link.fence()
        except NoReply as error:
            raise OutcomeUnknown("the module is silent in the new frame; call find") from error

    def work_mode(self) -> WorkMode:
        reply = self._link.call(c.WORK_MODE)
        code = reply["mode"] & 0x0F
        if code > max(Interface):
            raise ProtocolError(f"the module reports the reserved work mode {code}")
        detect = bool(reply["mode"] & c.DETECT_AT_POWER_UP)
        return WorkMode(Interface(code), reply["address"], detect)

    def set_work_mode(self, mode: WorkMode) -> None:
        """Stored in the module. The address applies at once, and the rest from power-up."""
        if mode.interface not in list(Interface):
            raise ParameterError("interface must be an Interface")
        code = mode.interface | (c.DETECT_AT_POWER_UP if mode.detect else 0)
        stays = _check_address(mode.address) == self.address
        self._link.call(c.SET_WORK_MODE, mode=code, address=mode.address, harmless=stays)
        self._link.address = mode.address

    def load_user_key(self, slot: int, key: bytes) -> None:
        """Store 16 bytes in slot 0 or 1."""
        self._link.call(c.LOAD_USER_KEY, key_slot=slot, key=key)


class Zsn603(Module):
    model = c.ZSN603

    def _attach(self, address: int) -> None:
        super()._attach(address)
        self.iso14443 = cards.Zsn603Iso14443(self._link)
        self.sam = cards.Zsn603Sam(self._link)

    def select_channel(self, channel: int) -> None:
        """Switch to antenna 0 to 7."""
        self._link.call(c.SELECT_CHANNEL, channel=channel)

    def set_address(self, address: int) -> None:
        """Stored in the chip, and used from the next command on."""
        self._link.call(c.SET_ADDRESS, address=_check_address(address))
        self._link.address = address

    def set_led(self, on: bool) -> None:
        self._link.call(c.SET_LED, on=on)

    def beep(self, duration_ms: int = 100, times: int = 1) -> None:
        units, rest = divmod(duration_ms, _BEEP_UNIT_MS)
        if rest or units not in range(1, 16) or times not in range(1, 8):
            raise ParameterError("duration_ms must be 100 to 1500 in hundreds, and times 1 to 7")
        wait_s = (duration_ms + _BEEP_PAUSE_MS) * times / 1000
        self._link.call(c.BEEP, pattern=units << 4 | times, wait_s=wait_s)
