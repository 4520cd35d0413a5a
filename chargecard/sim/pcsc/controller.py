"""The emulated device controller: SAM switch, clock, LCD, flash, signals and settings."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from chargecard.clock import Clock
from chargecard.readers.pcsc import commands as c
from chargecard.readers.pcsc import values as v
from chargecard.readers.pcsc.atr import contactless_atr
from chargecard.sim.bay import Bay
from chargecard.sim.contract import Silent
from chargecard.sim.mifare import Refused
from chargecard.sim.pcsc.slot import FAILED, Handler, answer
from dcp_protocol.layout import Command

Reply = Mapping[str, Any]

_SERIAL = bytes([1, 5, 7, 9, 9, 4, 3, 8, 6, 9])
_GREETING_MS = 100  # the manual does not say
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ERASED_BLOCK = b"\xff" * c.FLASH_BLOCK_BYTES
_FACTORY: dict[Command, Reply] = {
    c.SET_FONT: {"font": v.Font.SIMPLIFIED_CHINESE},
    c.SET_FAST_BOOT: {"enabled": 0},
    c.SET_SIGNALS: {"signals": v.Signals.BUZZER | v.Signals.LED},
}
_LCD_SETTINGS = (
    *(c.SET_FONT, c.SET_FONT_SIZE, c.SET_BACKLIGHT, c.SET_BOOT_PICTURE, c.SET_IDLE_PICTURE),
    *(c.SHOW_TIME, c.SHOW_DATE, c.SET_DATE_FORMAT),
)
_MR88_ONLY = (c.SET_DATE_FORMAT, c.SET_FONT_SIZE, c.DRAW_TEXT_AT)


class ControllerSlot:
    """It always holds a card, so that programs can connect to it.

    The LCD's text goes to `bay.display`. Pictures are checked, but not drawn.
    """

    occupant = "controller"
    powered = True

    def __init__(self, bay: Bay, clock: Clock, *, mr88: bool, lcd: bool) -> None:
        self._bay = bay
        self._clock = clock
        self._mr88 = mr88
        self._sam = 1
        self._ahead = timedelta()
        self._flash: dict[int, bytes] = {}
        self._lines: dict[int, str] = {}
        self._sam_rates: dict[int, Reply] = {}
        # The values that each setting command last carried.
        self.settings = dict(_FACTORY)
        self._handlers = self._device_handlers() | (self._lcd_handlers() if lcd else {})
        if not mr88:
            for command in _MR88_ONLY:
                self._handlers.pop(command, None)
        self._changes = bay.changes
        bay.on_change.append(self._greet_card)

    def _greet_card(self) -> None:
        changed, self._changes = self._changes != self._bay.changes, self._bay.changes
        if changed and self._bay.cards:
            signals = self.settings[c.SET_SIGNALS]["signals"]
            self._bay.flashes += bool(signals & v.Signals.LED)
            if signals & v.Signals.BUZZER:
                self._bay.beep(_GREETING_MS)

    def _device_handlers(self) -> dict[Command, Handler]:
        settings = (c.SET_CIPHER, c.SET_FAST_BOOT, c.SET_DUAL_MODE, c.SET_SIGNALS)
        default_rates = {"baud": v.SamBaud.BAUD_9600, "pps": v.SamBaud.NO_PPS}
        return {
            **{command: partial(self._remember, command) for command in settings},
            c.SWITCH_SAM: self._switch_sam,
            c.RESET_SAM: lambda slot, baud, pps: {"atr": self._bay.sam_power_on(slot)},
            c.SET_SAM_RATES: lambda slot, **rates: self._sam_rates.update({slot: rates}),
            c.GET_SAM_RATES: lambda slot: self._sam_rates.get(slot, default_rates),
            c.SET_CLOCK: self._set_clock,
            c.GET_CLOCK: self._get_clock,
            c.READ_FLASH: self._read_flash,
            c.WRITE_FLASH: self._write_flash,
            c.GET_SERIAL: lambda: {"serial": _SERIAL},
            c.GET_VERSION: lambda: {"hardware": b"\x01\x00", "software": b"\x01\x05"},
            c.SET_LEDS: self._set_leds,
            c.SET_BUZZER: self._set_buzzer,
            c.GET_FAST_BOOT: lambda: self.settings[c.SET_FAST_BOOT],
            c.GET_SIGNALS: lambda: self.settings[c.SET_SIGNALS],
            c.REBOOT: self._reboot,
            c.FACTORY_RESET: self._factory_reset,
        }

    def _lcd_handlers(self) -> dict[Command, Handler]:
        return {
            **{command: partial(self._remember, command) for command in _LCD_SETTINGS},
            c.GET_FONT: lambda: self.settings[c.SET_FONT],
            c.DRAW_TEXT: lambda style, row, column, text: self._draw(style, row, text),
            c.DRAW_TEXT_AT: lambda style, y, column, text: self._draw(style, y // 8, text),
            c.DRAW_PICTURE: self._draw_picture,
            c.DRAW_STORED: lambda style, row, **_: self._draw(style, row, b""),
            c.ERASE_ROWS: self._erase_rows,
        }

    def power_on(self) -> bytes:
        return contactless_atr(b"controller")

    def power_off(self) -> None:
        """The device runs on."""

    def transmit(self, apdu: bytes) -> bytes:
        if apdu[0] == c.CLASS:
            return answer(self._handlers, apdu)
        with suppress(Silent):
            return self._bay.sam_apdu(self._sam, apdu)
        return FAILED

    def _remember(self, command: Command, /, **values: Any) -> None:
        self.settings[command] = values

    def _switch_sam(self, slot: int) -> None:
        self._sam = slot

    def _now(self) -> datetime:
        return _EPOCH + timedelta(milliseconds=self._clock.wall_ms())

    def _set_clock(self, weekday: int, **parts: Any) -> None:
        try:
            self._ahead = datetime(**parts, tzinfo=UTC) - self._now()
        except ValueError as error:
            raise Refused("there is no such date") from error

    def _get_clock(self) -> Reply:
        try:
            now = self._now() + self._ahead
        except OverflowError as error:
            raise Refused("the clock has run out") from error
        parts = zip(c.GET_CLOCK.reply.fields, (*now.timetuple()[:6], now.isoweekday()), strict=True)
        return {field.name: value for field, value in parts}

    def _flash_block(self, block: int, end: int) -> bytes:
        if end > c.FLASH_BLOCK_BYTES or block >= c.FLASH_BLOCKS // (1 if self._mr88 else 2):
            raise Refused("outside the block or the flash")
        return self._flash.get(block, _ERASED_BLOCK)

    def _read_flash(self, block: int, offset: int, length: int) -> Reply:
        return {"data": self._flash_block(block, offset + length)[offset : offset + length]}

    def _write_flash(self, block: int, offset: int, data: bytes) -> None:
        old = self._flash_block(block, offset + len(data))
        self._flash[block] = old[:offset] + data + old[offset + len(data) :]

    def _set_leds(self, state: int, mask: int, **blink: int) -> None:
        if mask & v.Led.RED:
            self._bay.red = bool(state & v.Led.RED)
        if mask & v.Led.GREEN:
            self._bay.green = bool(state & v.Led.GREEN)

    def _set_buzzer(
        self, state: int, mask: int, first_100ms: int, second_100ms: int, times: int
    ) -> None:
        starts_on = state & (v.Buzzer.STARTS_ON | v.Buzzer.STARTS_ON_BIT_3)
        if mask and times:
            self._bay.beep(100 * (first_100ms if starts_on else second_100ms), times)

    def _draw(self, style: int, row: int, text: bytes) -> None:
        if style & v.Draw.CLEAR_SCREEN or not self._bay.display:
            self._lines.clear()
        self._lines[row] = text.decode(self.settings[c.SET_FONT]["font"].encoding, "replace")
        self._refresh()

    def _draw_picture(
        self, style: int, row: int, column: int, width: int, height: int, dots: bytes
    ) -> None:
        if len(dots) != width * height:
            raise Refused("the dots do not fill the picture")
        self._draw(style, row, b"")

    def _erase_rows(self, rows: bytes) -> None:
        if len(rows) != (2 if self._mr88 else 1):
            raise Refused("the mask is for the other size of LCD")
        mask = int.from_bytes(rows)
        self._lines = {row: text for row, text in self._lines.items() if not mask >> row & 1}
        self._refresh()

    def _refresh(self) -> None:
        self._bay.display = "\n".join(
            text for _, text in sorted(self._lines.items()) if text.strip()
        )

    def _reboot(self) -> None:
        self._sam = 1
        self._bay.restart()

    def _factory_reset(self) -> None:
        self.settings = dict(_FACTORY)
        self._sam_rates.clear()
        self._reboot()
