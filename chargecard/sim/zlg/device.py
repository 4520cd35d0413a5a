"""What the two emulators share: frames, device and SAM commands, and auto-detect.

Methods are named after their commands. Failures use the ZSN603's statuses, as the ZLG600A's manual
gives none.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from chargecard.errors import UsageError
from chargecard.readers.zlg import commands as c
from chargecard.readers.zlg import frames
from chargecard.readers.zlg.frames import Frame, Framing
from chargecard.readers.zlg.modules import ADDRESSES
from chargecard.readers.zlg.values import (
    Antenna,
    CardProtocol,
    DetectMode,
    Key,
    KeySource,
    Request,
    Status,
)
from chargecard.sim.bay import Bay, Target
from chargecard.sim.contract import Silent
from chargecard.sim.device import Intent, SerialDevice
from chargecard.sim.mifare import Refused
from chargecard.sim.zlg.field import BadParameter, Field, Reply
from dcp_protocol.errors import ProtocolError
from dcp_protocol.layout import Command

GAP_S = 0.004
_WORK_S = 0.001
_SAM_SLOT = 1
_LONGEST_WHILE_DETECTING = 2

_OPERATIONS: dict[tuple[Target, str], tuple[Command, ...]] = {
    ("card", "activate"): (c.REQUEST, c.ACTIVATE, c.REQUEST_B, c.ACTIVATE_B),
    ("card", "apdu"): (c.CARD_APDU,),
    ("card", "authenticate"): (c.AUTHENTICATE, c.AUTHENTICATE_STORED),
    ("card", "read"): (c.READ_BLOCK, c.READ_VALUE, c.PLUS_READ),
    ("card", "write"): (c.WRITE_BLOCK, c.WRITE_PAGE, c.WRITE_VALUE, c.PLUS_WRITE),
    ("sam", "power_on"): (c.SAM_RESET, c.SAM_COLD_RESET, c.SAM_WARM_RESET),
    ("sam", "apdu"): (c.SAM_APDU, c.SAM_T0, c.SAM_T1),
}
_INTENTS = {command.name: what for what, group in _OPERATIONS.items() for command in group}


class ZlgDevice(SerialDevice):
    """`on_i2c` is set by the bus that it is put on."""

    model: c.Model
    version_text: bytes

    def __init__(self, bay: Bay, baud: int, address: int, framing: Framing) -> None:
        if baud not in self.model.bauds:
            rates = ", ".join(map(str, sorted(self.model.bauds)))
            raise UsageError(f"option baud: {baud} is wrong; use one of {rates}")
        if address not in ADDRESSES:
            raise UsageError(f"option address: {address:#x} is wrong; use an even one, 2 to 0xFE")
        super().__init__(bay, baud, GAP_S)
        self.address = address
        self.framing = framing
        self.on_i2c = False
        self.field = Field(bay)
        self.eeprom = bytearray(c.EEPROM_SIZE)
        self.registers = bytearray(0x40)
        self._busy_until = 0.0
        self._next_baud: int | None = None
        self._asked = Frame(0, 0)
        self._look: Callable[[float], bool] | None = None  # set while auto-detect runs
        self._detected: Reply | None = None

    def restart(self) -> None:
        super().restart()
        self.configure()
        self._stop_detection()
        self._busy_until = 0.0

    def intent(self, frame: bytes) -> Intent | None:
        with suppress(ProtocolError):
            parsed = frames.parse(self.framing, frame)
            if command := self.model.command(parsed):
                values = command.request.unpack(parsed.info)
                if "change" in values:
                    return Intent("card", values["change"].name.lower())
                if command.name in _INTENTS:
                    return Intent(*_INTENTS[command.name], values.get("apdu", b""))
        return None

    def take_frames(self, now: float) -> None:
        data = bytes(self.buffer)
        length = frames.stated_length(self.framing, data)
        whole = any(not frames.fault(framing, data) for framing in Framing)
        if length > len(data) and not whole and now >= self._busy_until:
            return
        self.buffer.clear()
        if now < self._busy_until:
            return
        if problem := frames.fault(self.framing, data[: length or None]):
            if not whole:  # a host that looks for the module may try the other frame
                self.complain("bad_frame", problem)
            return
        frame = frames.split(self.framing, data[:length])
        if self.framing and frame.address not in (self.address, frames.ANY_ADDRESS):
            return
        if len(frame.info) > self.framing.longest_request and frame.command_class != c.DEVICE:
            self.complain("bad_frame", "a classic frame may have 70 bytes at most")
        elif not self._look or len(frame.info) <= _LONGEST_WHILE_DETECTING:
            self._answer(frame, now)

    def _answer(self, frame: Frame, now: float) -> None:
        command, framing = self.model.command(frame), self.framing
        if command is not c.READ_DETECTION:
            self._stop_detection()
        self._asked = frame
        status, info = self._run(command, frame)
        if len(info) > framing.longest_reply:
            status, info = Status.FAILED, b""
        pause_ms = frame.info[0] if command and command.name == "reset_field" and not status else 0
        self._busy_until = now + _WORK_S + pause_ms / 1000 + self.bay.take_time()
        baud, self._next_baud = self._next_baud, None
        if framing == self.framing or not self.on_i2c:
            reply = replace(frame, code=status, info=info, address=frame.address | 1)
            self.send(frames.encode(framing, reply), self._busy_until, then_baud=baud)
        if self._look and self._detected is None:
            self.wait_for_card(self._look, self._busy_until, None)

    def _run(self, command: Command | None, frame: Frame) -> tuple[Status, bytes]:
        if command is None:
            known = frame.command_class in c.CLASS_NAMES
            return Status.UNKNOWN_COMMAND if known else Status.UNKNOWN_CLASS, b""
        handler = getattr(self, command.name, None) or getattr(self.field, command.name)
        try:
            result = handler(**command.request.unpack(frame.info))
        except (ProtocolError, BadParameter):
            return Status.BAD_PARAMETER, b""
        except (Silent, Refused):
            return Status.FAILED, b""
        # An answer to an APDU goes as it came, even where a fault has spoilt it.
        if isinstance(result, bytes):
            return Status.OK, result
        return Status.OK, command.reply.pack(**result or {})

    def version(self) -> bytes:
        return self.version_text

    def configure(self) -> None:
        self.field.awake = self.field.has_antenna = True
        self.field.protocol = CardProtocol.TYPE_A
        self.field.reset_field()

    def sleep(self) -> None:
        self.field.awake = False
        self.field.reset_field()

    def set_protocol(self, protocol: CardProtocol) -> None:
        if protocol is not self.field.protocol:
            self.bay.deactivate()
        self.field.protocol = protocol

    def load_key(self, key_type: Key, key_slot: int, key: bytes) -> None:
        self.field.keys[key_type, key_slot] = key

    def write_register(self, register: int, value: int) -> None:
        self.registers[register] = value

    def read_register(self, register: int) -> Reply:
        return {"value": self.registers[register]}

    def set_baud(self, baud_code: int) -> None:
        rates = {code: baud for baud, code in self.model.bauds.items()}
        if baud_code not in rates:
            raise BadParameter
        self.default_baud = self._next_baud = rates[baud_code]

    def set_antenna(self, antenna: Antenna) -> None:
        self.field.has_antenna = antenna is not Antenna.NONE
        if not self.field.has_antenna:
            self.field.reset_field()

    def read_eeprom(self, offset: int, count: int) -> bytes:
        if offset + count > c.EEPROM_SIZE:
            raise BadParameter
        return bytes(self.eeprom[offset : offset + count])

    def write_eeprom(self, offset: int, data: bytes) -> None:
        if offset + len(data) > c.EEPROM_SIZE:
            raise BadParameter
        self.eeprom[offset : offset + len(data)] = data

    def set_address(self, address: int) -> None:
        if address not in ADDRESSES:
            raise BadParameter
        self.address = address

    def sam_cold_reset(self, baud: int = 0) -> Reply:
        return {"unused": bytes(range(16)), "atr": self.bay.sam_power_on(_SAM_SLOT)}

    def sam_warm_reset(self, baud: int = 0) -> Reply:
        self.require_sam()
        return self.sam_cold_reset()

    def require_sam(self) -> None:
        if not self.bay.sam_powered(_SAM_SLOT):
            raise Silent("the SAM has no power")

    def sam_power_off(self) -> None:
        self.bay.sam_power_off(_SAM_SLOT)

    def sam_apdu(self, apdu: bytes) -> bytes:
        return self.bay.sam_apdu(_SAM_SLOT, apdu)

    sam_t0 = sam_apdu

    def start_detection(
        self,
        mode: int,
        antenna: Antenna,
        request: Request,
        key_source: KeySource,
        key_type: Key | None,
        key: bytes | None,
        block: int | None,
    ) -> None:
        """A card is reported once for each time that it is laid on the reader."""
        sizes = {KeySource.NONE: (0,), KeySource.STORED: (1,), KeySource.GIVEN: (6, 16)}
        if len(key or b"") not in sizes[key_source] or (key_type is None) != (block is None):
            raise BadParameter
        asked, field = self._asked, self.field

        def find() -> Reply:
            found = {"antenna": antenna or Antenna.TX1, **field.activate(request)}
            if key_type and key and block is not None:
                stored = key_source is KeySource.STORED
                secret = field.stored_key(key_type, key[0]) if stored else key
                field.authenticate(key_type, found["uid"][-4:], secret, block)
                found |= field.read_block(block)
            if mode & DetectMode.HALT:
                field.halt()
            return found

        def look(now: float) -> bool:
            try:
                self._detected = find()
            except (Silent, Refused):
                return False
            if not mode & DetectMode.PUSH or self.on_i2c:
                return True
            info, self._detected = c.READ_DETECTION.reply.pack(**self._detected), None
            report = replace(asked, code=Status.OK, info=info, address=self.address | 1)
            self.send(frames.encode(self.framing, report), now + self.bay.take_time())
            if not mode & DetectMode.REPEAT:
                self._look = None
            return self._look is None

        self._look = look

    def read_detection(self, keep_detecting: int) -> Reply:
        found, self._detected = self._detected, None
        if not keep_detecting:
            self._stop_detection()
        if found is None:
            raise Silent("no card has been detected")
        return found

    def _stop_detection(self) -> None:
        self._look = self._detected = None
        self.cancel_wait()
