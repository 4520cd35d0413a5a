"""An emulated ZLG600A-DCP, and other makers' State Grid readers that share its frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from chargecard.errors import UsageError
from chargecard.readers.contract import CardKind
from chargecard.sim.bay import Bay, NotActive
from chargecard.sim.contract import Silent
from chargecard.sim.device import Intent, SerialDevice
from chargecard.sim.mifare import Refused
from chargecard.sim.options import read_options
from dcp_protocol import commands, frames
from dcp_protocol.commands import CardType, Feature, KeyType, ValueMode
from dcp_protocol.errors import ProtocolError
from dcp_protocol.layout import Command
from dcp_protocol.mifare import decode_value, encode_value, trailer_of
from dcp_protocol.statuses import Status

# ZLG's own host driver expects exactly 23 bytes here.
_VENDOR = b"ZLG600A-DCP emulator V1"
_SAM_SLOTS = {commands.SAM_1: 1, commands.SAM_2: 2}
_CARD_TYPES = {CardKind.TYPE_B: CardType.TYPE_B, CardKind.TYPE_A: CardType.TYPE_A}
_MIFARE_OPERATIONS = {
    commands.AUTHENTICATE: "authenticate",
    commands.READ_BLOCK: "read",
    commands.WRITE_BLOCK: "write",
    commands.READ_VALUE: "read",
    commands.WRITE_VALUE: "write",
    commands.C2_AUTHENTICATE: "authenticate",
    commands.C2_READ_BLOCK: "read",
    commands.C2_WRITE_BLOCK: "write",
}


@dataclass(frozen=True)
class DcpOptions:
    """Where real readers differ, or the manual is silent. docs/emulator.md explains each."""

    dialect: Literal["zlg", "c2"] = "zlg"
    baud: Literal[9600, 19200, 38400, 57600, 115200] = 57600
    gap_ms: int = 4
    latency_ms: int = 0
    buzzer: bool = True
    leds: bool = True
    waits: bool = True
    no_card_status: int = 0
    not_active_status: int = Status.ACTIVATION_FAILED
    mifare_status: int = Status.CARD_ERROR
    bad_command: Literal["status", "silence"] = "status"
    bad_checksum: Literal["nak", "status"] = "nak"
    short_mifare_reply: bool = False
    alternate_polls: bool = False
    needs_rf_on: bool = False
    needs_read: bool = True
    rf_switch: bool = True
    resets_field: bool = False
    tags_as_type_a: bool = False


class _Failed(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


def create(bay: Bay, options: Mapping[str, object]) -> "DcpDevice":
    settings = read_options(DcpOptions, options)
    if settings.dialect == "c2" and "needs_read" not in options:
        settings = replace(settings, needs_read=False)
    if settings.needs_rf_on and not settings.rf_switch:
        raise UsageError("option needs_rf_on: nothing could switch the field on; allow rf_switch")
    for name in ("no_card_status", "not_active_status", "mifare_status"):
        if getattr(settings, name) > 0xFFFF:
            raise UsageError(f"option {name}: a status has two bytes, as in 0x3005")
    return DcpDevice(bay, settings)


class DcpDevice(SerialDevice):
    """Each handler takes its command's fields, and returns the reply's info or raises `_Failed`."""

    nak = bytes([frames.NAK])

    def __init__(self, bay: Bay, options: DcpOptions) -> None:
        super().__init__(bay, options.baud, options.gap_ms / 1000)
        self._options = options
        self._open_sector: int | None = None  # until a block of it has been read
        self._handlers: dict[Command, Callable[..., bytes | None]] = {
            commands.VERSION: self._version,
            commands.POWER_ON: self._power_on,
            commands.POWER_OFF: lambda slot: bay.sam_power_off(_sam_slot(slot)),
            commands.TRANSMIT: self._apdu,
        }
        if options.rf_switch:
            self._handlers[commands.RF_ON] = lambda: bay.set_field(True)
            self._handlers[commands.RF_OFF] = lambda: bay.set_field(False)
        if options.buzzer:
            self._handlers[commands.BEEP] = bay.beep
        if options.leds:
            self._handlers[commands.SET_LEDS] = self._set_leds
        if options.dialect == "c2":
            self._handlers[commands.C2_AUTHENTICATE] = self._authenticate
            self._handlers[commands.C2_READ_BLOCK] = self._read
            self._handlers[commands.C2_WRITE_BLOCK] = self._write
        else:
            self._handlers[commands.AUTHENTICATE] = self._authenticate
            self._handlers[commands.READ_BLOCK] = self._read
            self._handlers[commands.WRITE_BLOCK] = self._write
            self._handlers[commands.READ_VALUE] = self._read_value
            self._handlers[commands.WRITE_VALUE] = self._write_value
            self._handlers[commands.CHANGE_VALUE] = self._change_value

    def take_frames(self, now: float) -> None:
        buffer = self.buffer
        if self.busy:
            buffer.clear()
            return
        start = _first_header(buffer)
        if start:
            self.complain("bad_frame", "bytes came that begin no frame; send STX, then the length")
            del buffer[:start]
        length = frames.claimed_length(bytes(buffer[: frames.HEADER]))
        if not length or len(buffer) < length:
            return
        # The reader takes one command, and hears nothing more until it has answered.
        data = bytes(buffer[:length])
        buffer.clear()
        frame = frames.parse(data)
        if frame is not None:
            self.cancel_wait()
            self.bay.searching = False
            self._execute(frame, now)
            return
        fault = "BCC is wrong" if data[-1] == frames.ETX else "length does not end at an ETX"
        self.complain("bad_frame", f"a frame's {fault}")
        if self._options.bad_checksum == "nak":
            self.send(self.nak, now)
        else:
            self._reply(Status.BAD_CHECKSUM, now)

    def intent(self, frame: bytes) -> Intent | None:
        parsed = frames.parse(frame)
        command = commands.COMMANDS.get(parsed.code) if parsed else None
        if parsed is None or command is None:
            return None
        first = int.from_bytes(parsed.info[:1])
        if command is commands.TRANSMIT:
            return Intent(
                "card" if first == commands.CONTACTLESS else "sam", "apdu", parsed.info[1:]
            )
        if command is commands.ACTIVATE:
            return Intent("card", "activate")
        if command is commands.POWER_ON:
            return Intent("sam", "power_on")
        if command is commands.CHANGE_VALUE:
            return Intent("card", "decrement" if first == ValueMode.DECREMENT else "increment")
        return (
            Intent("card", _MIFARE_OPERATIONS[command]) if command in _MIFARE_OPERATIONS else None
        )

    def _execute(self, frame: frames.Frame, now: float) -> None:
        command = commands.COMMANDS.get(frame.code)
        special = command in (commands.ACTIVATE, commands.SET_BAUD)
        if command is None or not (special or command in self._handlers):
            self._reject(Status.BAD_COMMAND, now)
            return
        try:
            values = command.request.unpack(frame.info)
        except ProtocolError as error:
            self.complain("bad_frame", f"{command.name}: {error}")
            self._reject(_status_of_bad_request(command, frame.info), now)
            return
        if command is commands.ACTIVATE:
            self._activate(values["wait_ms"], now)
        elif command is commands.SET_BAUD:
            self._set_baud(values["baud_code"], now)
        else:
            self._run(command, values, now)

    def _run(self, command: Command, values: dict[str, Any], now: float) -> None:
        status, info = 0, None
        try:
            info = self._handlers[command](**values)
        except _Failed as failure:
            status = failure.status
        except (Silent, Refused) as error:
            if command is commands.C2_AUTHENTICATE:
                status = Status.AUTHENTICATION_FAILED
            elif isinstance(error, NotActive):
                status = self._options.not_active_status
            elif command is commands.TRANSMIT:
                status = Status.CARD_ERROR
            else:
                status = self._options.mifare_status
        self._reply(status, now, info or b"")

    def _reply(self, status: int, now: float, info: bytes = b"", baud: int | None = None) -> None:
        self.bay.searching = False
        at = now + self._options.latency_ms / 1000 + self.bay.take_time()
        self.send(frames.Frame(status, info).encode(), at, then_baud=baud)

    def _reject(self, status: int, now: float) -> None:
        if self._options.bad_command == "status" or status == Status.SLOT_OUT_OF_RANGE:
            self._reply(status, now)

    def _set_baud(self, code: int, now: float) -> None:
        if code < len(commands.BAUDS):
            self._reply(Status.OK, now, baud=commands.BAUDS[code])
        else:
            self._reply(Status.BAUD_UNSUPPORTED, now)

    def _version(self) -> bytes:
        features = Feature.CONTACTLESS | Feature.SAM
        features |= Feature.LED * self._options.leds | Feature.BUZZER * self._options.buzzer
        return commands.VERSION.reply.pack(
            specification=b"\x01\x00", features=features, acquirer=bytes(8), vendor=_VENDOR
        )

    def _set_leds(self, leds: int) -> None:
        self.bay.green, self.bay.red = bool(leds & commands.GREEN), bool(leds & commands.RED)

    def _power_on(self, wait_ms: int, slot: int) -> bytes:
        try:
            atr = self.bay.sam_power_on(_sam_slot(slot))
        except Silent:
            raise _Failed(Status.SAM_POWER_ON_FAILED) from None
        return commands.POWER_ON.reply.pack(protocol=0, atr=atr)

    def _apdu(self, slot: int, apdu: bytes) -> bytes:
        if slot == commands.CONTACTLESS:
            return self.bay.card_apdu(apdu)
        try:
            return self.bay.sam_apdu(_sam_slot(slot, Status.SAM_UNSUPPORTED), apdu)
        except NotActive:
            raise _Failed(Status.SAM_NOT_POWERED) from None
        except Silent:
            raise _Failed(Status.SAM_SILENT) from None

    def _activate(self, wait_ms: int, now: float) -> None:
        options = self._options
        usual = Status.NO_CARD_IN_TIME if wait_ms else Status.ACTIVATION_FAILED

        def give_up(at: float) -> None:
            self._reply(options.no_card_status or usual, at)

        if wait_ms and options.waits:
            timeout_s = None if wait_ms == commands.WAIT_FOR_EVER else wait_ms / 1000
            self.wait_for_card(self._poll, now, timeout_s, give_up)
            if options.leds and not self.busy:
                self.bay.show_search()
        elif not self._poll(now):
            give_up(now)

    def _poll(self, now: float) -> bool:
        bay, options = self.bay, self._options
        self._open_sector = None
        if options.needs_rf_on and not bay.field_on:
            return False
        if not options.alternate_polls:
            # The reader asks twice, since an active card only falls idle at the first request.
            for held in bay.rf.turns:
                held.fall_back()
        card = bay.activate() if options.resets_field else bay.poll()
        if card is None:
            return False
        card_type = _CARD_TYPES.get(card.kind, CardType.MIFARE)
        if card.kind is CardKind.OTHER and options.tags_as_type_a:
            card_type = CardType.TYPE_A
        short = options.short_mifare_reply and card_type == CardType.MIFARE
        info = commands.ACTIVATE.reply.pack(
            card_type=card_type, uid=card.uid, atr=None if short else card.atr
        )
        self._reply(Status.OK, now, info)
        return True

    def _authenticate(self, key_type: KeyType, uid: bytes, key: bytes, block: int) -> None:
        if self._options.needs_read and self._open_sector not in (None, trailer_of(block)):
            self.bay.deactivate()
            raise Refused("a read must come between two sectors")
        self.bay.authenticate(block, key, "A" if key_type == KeyType.A else "B", uid)
        self._open_sector = trailer_of(block)

    def _read(self, block: int) -> bytes:
        self._open_sector = None
        return self.bay.read_block(block)

    def _write(self, block: int, data: bytes) -> None:
        self._open_sector = trailer_of(block)
        self.bay.write_block(block, data)

    def _read_value(self, block: int) -> bytes:
        value = decode_value(self._read(block))
        if value is None:
            raise Refused("not a value block")
        return commands.READ_VALUE.reply.pack(value=value)

    def _write_value(self, block: int, value: int) -> None:
        self._write(block, encode_value(value, block))

    def _change_value(self, mode: ValueMode, block: int, amount: int, to_block: int) -> None:
        self._open_sector = trailer_of(block)
        adds = mode == ValueMode.INCREMENT
        self.bay.change_value("increment" if adds else "decrement", block, amount, to_block)


def _first_header(buffer: bytearray) -> int:
    """Where a frame may begin: at a header, or at what could yet become one."""
    at = buffer.find(frames.STX)
    while at >= 0:
        header = bytes(buffer[at : at + frames.HEADER])
        if len(header) < frames.HEADER or frames.claimed_length(header):
            return at
        at = buffer.find(frames.STX, at + 1)
    return len(buffer)


def _sam_slot(slot: int, unknown: Status = Status.SLOT_OUT_OF_RANGE) -> int:
    if slot not in _SAM_SLOTS:
        raise _Failed(Status.CONTACT_CARD_UNSUPPORTED if slot < commands.SAM_1 else unknown)
    return _SAM_SLOTS[slot]


def _status_of_bad_request(command: Command, info: bytes) -> Status:
    spans = list(command.request.spans(info))
    wrong = [span for span in spans if span.problem and span.problem != "is cut short"]
    if not wrong:
        return Status.BAD_LENGTH
    return Status.SLOT_OUT_OF_RANGE if wrong[0].field.name == "slot" else Status.BAD_PARAMETER
