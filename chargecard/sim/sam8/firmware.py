"""What each command does. A method is named after its command and takes the request's fields."""

import hashlib
from contextlib import suppress
from typing import Any

from chargecard.cards.atr import parse_atr
from chargecard.cards.errors import CardError
from chargecard.readers.contract import Card, CardKind
from chargecard.readers.sam8 import values as v
from chargecard.readers.sam8.commands import Command
from chargecard.sim.bay import Bay
from chargecard.sim.contract import Silent
from chargecard.sim.rf import CardState
from chargecard.sim.sam8.memory import ChannelMemory, Failed, Memory
from chargecard.sim.sam8.options import Options

Reply = dict[str, Any] | None
_IDENTITY = {
    "version": bytes.fromhex("01020208"),
    "loader_version": bytes.fromhex("00010206"),
    "made": bytes.fromhex("20140401"),
}
_SIGNATURE = b"chargecard-sim-8"
_LONGEST_SLEEP = 0xFF0


class Field:
    """The RF field of the channel that cards are presented to, and the card selected there."""

    def __init__(self, bay: Bay, memory: Memory, antenna: int) -> None:
        self.bay, self.memory, self.antenna = bay, memory, antenna
        self.now = 0.0
        self.card: Card | None = None
        self.sector: int | None = None
        self.off_at: float | None = None

    def off(self, channel: int) -> None:
        self.memory.channel(channel)
        if channel == self.antenna:
            self.bay.set_field(False)
            self.card = self.off_at = None

    def select(self, channel: int) -> dict[str, Any]:
        """Select a card, and return it as a search reports it."""
        state = self.memory.channel(channel)
        if channel != self.antenna:
            raise Failed(v.Result.NO_CARD)
        type_b, self.card, self.sector = bool(state.modulation & 1), None, None
        try:
            card = self.bay.request(type_b)
            if not type_b:
                self.bay.select()
        except Silent:
            raise Failed(v.Result.NO_CARD) from None
        self.card, lying = card, self.bay.card
        ticks, uid = state.auto_sleep_100ms, self.card.uid
        self.off_at = self.now + ticks / 10 if ticks <= _LONGEST_SLEEP else None
        takes_apdus = self.card.kind in (CardKind.TYPE_A, CardKind.TYPE_B)
        sak = getattr(lying, "sak", 0x20 * takes_apdus)
        atqa = getattr(lying, "atqa", bytes([(len(uid) // 3 - 1) << 6 | 4, 0]))
        state.put(v.LAST_SAK, bytes([sak]))
        state.put(v.LAST_UID, uid, 10)
        state.put(v.LAST_ATQA, atqa)
        status = takes_apdus << 7 | len(uid)
        return {"atqa": atqa, "sak": sak, "tag_status": status, "uid": uid.ljust(10, b"\0")}

    def selected(self, channel: int) -> tuple[Card, ChannelMemory]:
        state = self.memory.channel(channel)
        if channel != self.antenna or self.card is None or self.bay.state is CardState.IDLE:
            raise Failed(v.Result.SELECT_FAILED)
        return self.card, state


class Firmware:
    """All but the storage-card commands and those that the device times itself."""

    def __init__(self, bay: Bay, options: Options) -> None:
        self._bay, self._options = bay, options
        self.memory = Memory(options.channels)
        self.field = Field(bay, self.memory, options.antenna)
        self._serial = {v.SerialSetting.BAUD: 0, **v.EIGHT_N_ONE}
        self._random = _SIGNATURE

    def restart(self) -> None:
        self.field.off(self.field.antenna)
        self.memory.restart()
        self._serial = {v.SerialSetting.BAUD: 0, **v.EIGHT_N_ONE}

    @property
    def baud(self) -> int:
        return v.BAUDS[self._serial[v.SerialSetting.BAUD]]

    def status(self, details: int) -> Reply:
        if not details:
            return _IDENTITY
        return _IDENTITY | {
            "modulation": self.memory.channel(1).modulation,
            "selected_sam": self.memory.sams[0],
            "sam_rates": self.memory.sam_rates(),
        }

    def signature(self, with_random: int) -> Reply:
        self._random = hashlib.sha256(self._random).digest()[:16]
        return {"signature": _SIGNATURE, "random": self._random if with_random else None}

    def get_serial(self, port: int, setting: v.SerialSetting) -> Reply:
        return {"value": self._serial[setting]}

    def set_serial(self, port: int, setting: v.SerialSetting, value: int) -> None:
        if value not in v.SERIAL_VALUES[setting]:
            raise Failed
        self._serial[setting] = value

    def write_word(self, address: int, data: bytes) -> None:
        self.memory.mapped(address, 4, "write")[:] = data

    def read_word(self, address: int) -> Reply:
        return {"data": bytes(self.memory.mapped(address, 4, "read"))}

    def write_byte(self, address: int, value: int) -> None:
        self.memory.mapped(address, 1, "write")[0] = value

    def read_byte(self, address: int) -> Reply:
        return {"value": self.memory.mapped(address, 1, "read")[0]}

    def write_flash(self, erase: int, address: int, data: bytes) -> None:
        if erase:
            self.memory.erase_flash()
        else:
            self.memory.flash_word(address)[:] = data

    def read_flash(self, address: int) -> Reply:
        return {"data": bytes(self.memory.flash_word(address))}

    def write_eeprom(self, channel: int, address: int, is_key: int, data: bytes) -> None:
        self.memory.channel(channel).write_eeprom(address, data, bool(is_key))

    def read_eeprom(self, channel: int, address: int, length: int) -> Reply:
        return {"data": self.memory.channel(channel).read_eeprom(address, length)}

    def sam_reset(self, sam: int, reset_rate: int, pts_rate: int) -> Reply:
        if reset_rate != v.SAM_BAUD_CODES[self._options.sam_baud]:
            self._bay.sam_power_off(sam + 1)
            raise Failed
        atr, historical = self._bay.sam_power_on(sam + 1), b""
        with suppress(CardError):
            historical = parse_atr(atr).historical
        self.memory.note_sam(sam + 1, historical, pts_rate or reset_rate)
        return {"atr": atr}

    def sam_apdu(self, sam: int, apdu: bytes) -> Reply:
        self.memory.sams[0] = sam
        return {"answer": self._bay.sam_apdu(sam + 1, apdu)}

    def set_modulation(self, channel: int, modulation: v.Modulation, auto_sleep_100ms: int) -> None:
        state = self.memory.channel(channel)
        state.modulation, state.auto_sleep_100ms = modulation, auto_sleep_100ms

    def rf_off(self, channel: int) -> None:
        self.field.off(channel)

    def halt(self, channel: int, tag_type: v.TagType) -> None:
        self.field.off(channel)

    def cpu_init(self, channel: int, rate: int) -> Reply:
        card, state = self.field.selected(channel)
        self._bay.enter_protocol()
        state.put(v.LAST_ATS, card.atr[:64], 64)
        # The virtual cards stay at 106 kbit/s.
        return {"rate": 0, "ats": card.atr[:64].ljust(64, b"\0")}

    def cpu_apdu(self, channel: int, apdu: bytes) -> Reply:
        self.field.selected(channel)
        return {"answer": self._bay.card_apdu(apdu)}


def success(command: Command, values: dict[str, Any]) -> bytes:
    """The data of a reply, from the request's values and the command's own."""
    values = {"result": command.ok, "error_info": 0, **values}
    if "answer" in values:  # passed on as it came, even without a status word
        answer: bytes = values["answer"]
        return failure(command, values, command.ok, short=True) + len(answer).to_bytes(4) + answer
    return command.reply.pack(**{f.name: values.get(f.name) for f in command.reply.fields})


def failure(command: Command, values: dict[str, Any], result: int, *, short: bool) -> bytes:
    values = {"error_info": 0, **values, "result": result}
    data = command.failure.pack(**{f.name: values[f.name] for f in command.failure.fields})
    if not short:
        for field in command.reply.fields[len(command.failure.fields) :]:
            data += bytes(getattr(field, "size", 0))
    return data
