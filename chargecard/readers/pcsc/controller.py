"""Typed commands for a Jinmuyu reader itself: SAM slots, clock, LCD, flash, signals, settings."""

from collections.abc import Iterable
from dataclasses import asdict
from datetime import datetime

from chargecard.readers.contract import ReaderError
from chargecard.readers.pcsc import commands as c
from chargecard.readers.pcsc import values as v
from chargecard.readers.pcsc.exchange import Transmit, run
from dcp_protocol.errors import ParameterError

_ALL_LEDS = v.Led.RED | v.Led.GREEN | v.Led.BLUE | v.Led.YELLOW
_SHOWN = 0x01
_PICTURE_CHUNK = 240
_WRITE_CHUNK, _READ_CHUNK = 128, 256
# The fonts fill the flash below these blocks.
_FIRST_FREE_BLOCK = 1303
_FIRST_FREE_BLOCK_MR88 = 10360


class Controller:
    """A model without the part that a command needs raises `Unsupported` or `CommandFailed`."""

    def __init__(self, transmit: Transmit, *, mr88: bool = False) -> None:
        """An `mr88` model has the larger LCD, and more of its flash holds fonts."""
        self._transmit = transmit
        self._mr88 = mr88

    # SAMs. Slot 0 is the full-size contact card.

    def switch_sam(self, slot: int) -> None:
        """Choose the SAM that ordinary APDUs to the device controller reach."""
        run(self._transmit, c.SWITCH_SAM, slot=slot)

    def reset_sam(
        self, slot: int, baud: v.SamBaud = v.SamBaud.BAUD_9600, pps: v.SamBaud = v.SamBaud.NO_PPS
    ) -> bytes:
        """Returns the ATR."""
        return bytes(run(self._transmit, c.RESET_SAM, slot=slot, baud=_rate(baud), pps=pps)["atr"])

    def set_sam_rates(self, slot: int, baud: v.SamBaud, pps: v.SamBaud) -> None:
        """How the reader resets this SAM whenever it starts."""
        run(self._transmit, c.SET_SAM_RATES, slot=slot, baud=_rate(baud), pps=pps)

    def sam_rates(self, slot: int) -> tuple[v.SamBaud, v.SamBaud]:
        reply = run(self._transmit, c.GET_SAM_RATES, slot=slot)
        return reply["baud"], reply["pps"]

    # The clock, which knows no time zone.

    def set_clock(self, when: datetime) -> None:
        parts = ("year", "month", "day", "hour", "minute", "second")
        values = {part: getattr(when, part) for part in parts}
        run(self._transmit, c.SET_CLOCK, **values, weekday=when.isoweekday())

    def clock(self) -> datetime:
        reply = run(self._transmit, c.GET_CLOCK)
        del reply["weekday"]
        try:
            return datetime(**reply)  # noqa: DTZ001
        except ValueError as error:
            raise ReaderError(f"the reader's clock holds no date ({error}); set it") from None

    def show_time(self, row: int = 0, column: int = 0, *, enabled: bool = True) -> None:
        run(self._transmit, c.SHOW_TIME, enabled=enabled, row=row, column=column)

    def show_date(self, row: int = 0, column: int = 0, *, enabled: bool = True) -> None:
        run(self._transmit, c.SHOW_DATE, enabled=enabled, row=row, column=column)

    def set_date_format(self, date_format: v.DateFormat) -> None:
        run(self._transmit, c.SET_DATE_FORMAT, format=date_format)

    # The LCD.

    def set_font(self, font: v.Font) -> None:
        run(self._transmit, c.SET_FONT, font=font)

    def font(self) -> v.Font:
        return v.Font(run(self._transmit, c.GET_FONT)["font"])

    def set_font_size(self, size: v.FontSize) -> None:
        run(self._transmit, c.SET_FONT_SIZE, size=size)

    def draw_text(
        self,
        text: str,
        row: int = 0,
        column: int = 0,
        style: v.Draw = v.Draw.PLAIN,
        font: v.Font = v.Font.SIMPLIFIED_CHINESE,
    ) -> None:
        """`font` is the one that the reader is set to. A character that it lacks shows as ?."""
        data = text.encode(font.encoding, "replace")
        run(self._transmit, c.DRAW_TEXT, style=style, row=row, column=column, text=data)

    def draw_text_at(
        self,
        text: str,
        y: int,
        column: int,
        size: v.FontSize,
        style: v.Draw = v.Draw.PLAIN,
        font: v.Font = v.Font.SIMPLIFIED_CHINESE,
    ) -> None:
        """Start at any dot, on an MR88x."""
        if style & v.Draw.CLEAR_ROWS:
            raise ParameterError("text at a dot has no rows to clear; use CLEAR_SCREEN or neither")
        data, flags = text.encode(font.encoding, "replace"), int(style) | (size + 1) << 4
        run(self._transmit, c.DRAW_TEXT_AT, style=flags, y=y, column=column, text=data)

    def draw_picture(
        self, dots: bytes, width: int, row: int = 0, column: int = 0, style: v.Draw = v.Draw.PLAIN
    ) -> None:
        """Each byte is a column of 8 dots, and `width` bytes make a row. Any size that fits."""
        if not 1 <= width <= _PICTURE_CHUNK or not dots or len(dots) % width:
            raise ParameterError(f"dots must be whole rows of 1 to {_PICTURE_CHUNK} bytes")
        if row + len(dots) // width > 16:
            raise ParameterError("the picture runs past row 15")
        step = _PICTURE_CHUNK // width * width
        for at in range(0, len(dots), step):
            band = dots[at : at + step]
            place = {"row": row + at // width, "column": column}
            size = {"width": width, "height": len(band) // width}
            run(self._transmit, c.DRAW_PICTURE, style=style, **place, **size, dots=band)
            style &= ~v.Draw.CLEAR_SCREEN

    def erase_rows(self, rows: Iterable[int]) -> None:
        """Rows are 8 dots high: 8 of them, or 16 on an MR88x."""
        size, mask = 2 if self._mr88 else 1, 0
        for row in rows:
            if not 0 <= row < 8 * size:
                raise ParameterError(f"row must be 0 to {8 * size - 1}, not {row}")
            mask |= 1 << row
        run(self._transmit, c.ERASE_ROWS, rows=mask.to_bytes(size))

    def draw_stored(self, picture: v.StoredPicture, style: v.Draw = v.Draw.PLAIN) -> None:
        run(self._transmit, c.DRAW_STORED, style=style, **asdict(picture))

    def set_boot_picture(
        self, picture: v.StoredPicture | None, seconds: int = 0, style: v.Draw = v.Draw.PLAIN
    ) -> None:
        """Show it for `seconds` at each start. None shows no picture."""
        run(self._transmit, c.SET_BOOT_PICTURE, **_standing(picture, style), seconds=seconds)

    def set_idle_picture(
        self, picture: v.StoredPicture | None, seconds: int = 0, style: v.Draw = v.Draw.PLAIN
    ) -> None:
        """Show it once the LCD has been left alone for `seconds`."""
        run(self._transmit, c.SET_IDLE_PICTURE, **_standing(picture, style), seconds=seconds)

    def set_backlight(self, mode: v.Backlight, seconds: int = 0) -> None:
        run(self._transmit, c.SET_BACKLIGHT, mode=mode, seconds=seconds)

    # Flash, in blocks of 512 bytes. A call may span blocks.

    def read_flash(self, block: int, offset: int, length: int) -> bytes:
        data = b""
        for place, size in _pieces(block, offset, length, _READ_CHUNK):
            data += run(self._transmit, c.READ_FLASH, **place, length=size)["data"]
        if len(data) != length:
            raise ReaderError(f"asked for {length} bytes of flash, but {len(data)} came")
        return data

    def write_flash(self, block: int, offset: int, data: bytes) -> None:
        first = _FIRST_FREE_BLOCK_MR88 if self._mr88 else _FIRST_FREE_BLOCK
        if block < first:
            raise ParameterError(f"flash block {block} holds the fonts; use {first} or above")
        at = 0
        for place, size in _pieces(block, offset, len(data), _WRITE_CHUNK):
            run(self._transmit, c.WRITE_FLASH, **place, data=data[at : at + size])
            at += size

    # Lights and buzzer. A blink spends `first_ms` in its starting state and `second_ms` out of it.

    def set_leds(
        self,
        on: v.Led,
        among: v.Led = _ALL_LEDS,
        *,
        start_on: v.Led = v.Led.NONE,
        first_ms: int = 0,
        second_ms: int = 0,
        times: int = 0,
    ) -> None:
        """Blink the lights `among` so many `times`, then leave those `on` lit."""
        blink = _blink(first_ms, second_ms, times)
        run(self._transmit, c.SET_LEDS, state=int(on) | int(start_on) << 4, mask=among, **blink)

    def set_buzzer(
        self, state: v.Buzzer, *, first_ms: int = 0, second_ms: int = 0, times: int = 0
    ) -> None:
        run(self._transmit, c.SET_BUZZER, state=state, mask=1, **_blink(first_ms, second_ms, times))

    # The device and its settings.

    def serial_number(self) -> bytes:
        return bytes(run(self._transmit, c.GET_SERIAL)["serial"])

    def version(self) -> v.Version:
        reply = run(self._transmit, c.GET_VERSION)
        return v.Version(tuple(reply["hardware"]), tuple(reply["software"]))

    def set_dual_card_mode(self, mode: v.DualCardMode) -> None:
        """Takes effect at the card's next arrival."""
        run(self._transmit, c.SET_DUAL_MODE, mode=mode)

    def set_cipher(self, cipher: v.Cipher) -> None:
        run(self._transmit, c.SET_CIPHER, cipher=cipher)

    def set_fast_boot(self, enabled: bool) -> None:
        """A fast boot skips the self-test."""
        run(self._transmit, c.SET_FAST_BOOT, enabled=enabled)

    def fast_boot(self) -> bool:
        return bool(run(self._transmit, c.GET_FAST_BOOT)["enabled"])

    def set_card_signals(self, signals: v.Signals) -> None:
        run(self._transmit, c.SET_SIGNALS, signals=signals)

    def card_signals(self) -> v.Signals:
        return v.Signals(run(self._transmit, c.GET_SIGNALS)["signals"])

    def reboot(self) -> None:
        """Close the reader afterwards, and open it again."""
        run(self._transmit, c.REBOOT)

    def factory_reset(self, *, irreversible: bool = False) -> None:
        """Forget every setting, and reboot."""
        if not irreversible:
            raise ParameterError("a factory reset erases the settings; pass irreversible=True")
        run(self._transmit, c.FACTORY_RESET)


def _rate(baud: v.SamBaud) -> v.SamBaud:
    if baud > v.SamBaud.BAUD_230400:
        raise ParameterError("baud must be a rate; FROM_ATR and NO_PPS are for pps only")
    return baud


def _standing(picture: v.StoredPicture | None, style: v.Draw) -> dict[str, int]:
    if picture is None:
        return {"style": 0, **asdict(v.StoredPicture(0, 1, 1))}
    return {"style": style | _SHOWN, **asdict(picture)}


def _blink(first_ms: int, second_ms: int, times: int) -> dict[str, int]:
    """The reader counts in 100 ms. Rounding up keeps a short beep audible."""
    return {
        "first_100ms": -(-first_ms // 100),
        "second_100ms": -(-second_ms // 100),
        "times": times,
    }


def _pieces(block: int, offset: int, length: int, most: int) -> list[tuple[dict[str, int], int]]:
    """Cut a stretch of flash so that no piece is over `most` bytes or crosses a block."""
    at = block * c.FLASH_BLOCK_BYTES + offset
    end = at + length
    if min(block, offset) < 0 or not at < end <= c.FLASH_BLOCKS * c.FLASH_BLOCK_BYTES:
        raise ParameterError(f"give 1 or more bytes within flash blocks 0 to {c.FLASH_BLOCKS - 1}")
    pieces = []
    while at < end:
        block, offset = divmod(at, c.FLASH_BLOCK_BYTES)
        size = min(most, end - at, c.FLASH_BLOCK_BYTES - offset)
        pieces.append(({"block": block, "offset": offset}, size))
        at += size
    return pieces
