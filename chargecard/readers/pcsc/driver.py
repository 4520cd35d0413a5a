"""The `Reader` contract on any PC/SC contactless reader, with extras on a Jinmuyu."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import cast

from chargecard.errors import UsageError
from chargecard.readers.common import check_sam_slot, check_settings, option, translated
from chargecard.readers.contract import (
    AuthenticationFailed,
    Capability,
    Card,
    CardGone,
    CardKind,
    KeyType,
    OutcomeUnknown,
    Reader,
    ReaderConfig,
    ReaderError,
    ReaderOffline,
    SamNotPowered,
    Unsupported,
    Wiring,
)
from chargecard.readers.pcsc import atr, names
from chargecard.readers.pcsc.backend import Backend, PcscError
from chargecard.readers.pcsc.controller import Controller
from chargecard.readers.pcsc.exchange import Channel, CommandFailed, InUse
from chargecard.readers.pcsc.sams import SeparateSams, SwitchedSams
from chargecard.readers.pcsc.storage import StorageCard
from chargecard.readers.pcsc.values import Buzzer, Draw, Font, Led, Signals, Status
from dcp_protocol.recorder import Recorder

# The port of the emulator in this process, which needs no pyscard.
EMULATED_PORT = "chargecard emulator"

_NO_PYSCARD = "reader.driver: pcsc needs pyscard; run pip install pyscard"
_MAX_SAM_READERS = 8
_KEY_SLOT = 0
_MUTE_CARD_PAUSE_S = 0.05
_IN_USE_WAITS = 10
# What fits both LCDs in their default fonts. A line takes two of the reader's rows.
_LCD_LINES, _LCD_LINE_BYTES = 4, 15
_LONGEST_BEEP_MS, _MOST_BEEPS = 25_500, 255


def check(config: ReaderConfig) -> None:
    check_settings(config, ("sam_readers", "control_reader", "keep_settings"), ())
    _keeps_settings(config)
    sams = config.options.get("sam_readers", [])
    if not (
        isinstance(sams, list | tuple)
        and len(sams) <= _MAX_SAM_READERS
        and all(map(_is_name, sams))
    ):
        raise UsageError(
            f'reader.sam_readers: use a list of up to {_MAX_SAM_READERS} names, such as ["SAM1"]'
        )
    if not _is_name(config.port):
        raise UsageError("reader.port: use the contactless reader's name, or part of it")
    if "control_reader" in config.options and not _is_name(config.options["control_reader"]):
        raise UsageError("reader.control_reader: use the device controller's name, or part of it")
    if not config.port.startswith(EMULATED_PORT) and find_spec("smartcard") is None:
        raise UsageError(_NO_PYSCARD)


def _keeps_settings(config: ReaderConfig) -> bool:
    return option(config, "keep_settings", False, (True, False))


def _is_name(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _open_system() -> Backend:
    try:
        from chargecard.readers.pcsc.system import SystemBackend
    except ImportError as error:
        raise UsageError(_NO_PYSCARD) from error
    return SystemBackend()


def connect(config: ReaderConfig, wiring: Wiring) -> "PcscReader":
    try:
        backend = (wiring.open_pcsc or _open_system)()
    except PcscError as error:
        raise ReaderOffline(f"PC/SC: {error}; start pcscd or the Smart Card service") from error
    try:
        sams = cast(list[str] | None, config.options.get("sam_readers"))
        control = cast(str | None, config.options.get("control_reader"))
        channels = names.choose(_list(backend), config.port, sams, control)
        return PcscReader(backend, channels, wiring, keep_settings=_keeps_settings(config))
    except BaseException:
        backend.close()
        raise


def _list(backend: Backend) -> list[str]:
    try:
        return backend.readers()
    except PcscError as error:
        raise ReaderOffline(f"PC/SC: {error}") from error


class PcscReader(Reader):
    """`storage` and `controller` hold the typed commands. Nothing is ever sent twice."""

    def __init__(
        self,
        backend: Backend,
        channels: names.Channels,
        wiring: Wiring,
        *,
        keep_settings: bool = False,
    ) -> None:
        recorder = Recorder(wiring.clock.monotonic, wiring.trace)

        def channel(name: str, absent: type[ReaderError], lost: type[ReaderError]) -> Channel:
            return Channel(backend, name, recorder, absent=absent, lost=lost)

        self._backend: Backend | None = backend
        self._clock = wiring.clock
        self._card = channel(channels.contactless, CardGone, CardGone)
        self._found: Card | None = None
        self._sam_channels = [channel(n, SamNotPowered, OutcomeUnknown) for n in channels.sams]
        self._control = (
            channel(channels.control, ReaderOffline, OutcomeUnknown) if channels.control else None
        )
        self.storage = StorageCard(self._card.transmit)
        self.controller = Controller(self._to_device, mr88="MR88" in channels.contactless)
        self._sams = (
            SwitchedSams(self.controller, self._to_device)
            if self._control and not channels.sams
            else SeparateSams(self._sam_channels)
        )
        self.sam_slots = self._sams.count
        self.switches_sams = isinstance(self._sams, SwitchedSams)
        self._font: Font | None = None
        try:
            self.capabilities = self._claim()
            if self._control and not keep_settings:
                self._stop_own_signals()
        except ReaderError as error:
            self.close()
            raise ReaderOffline(str(error)) from error

    def _claim(self) -> frozenset[Capability]:
        found = {Capability.CPU_CARD, Capability.MIFARE}
        if self._control:
            self._control.connect()
            found |= {Capability.LIGHTS, Capability.BUZZER}
            # No command says whether there is an LCD, but only one has a font.
            with suppress(Unsupported, CommandFailed):
                self._font = self.controller.font()
                found.add(Capability.DISPLAY)
        self._sams.claim()
        if self.sam_slots:
            found.add(Capability.SAM)
        return frozenset(found)

    def _stop_own_signals(self) -> None:
        """A Jinmuyu beeps on finding a card, and one beep tells the driver to take it away."""
        with suppress(Unsupported, CommandFailed):  # firmware from before 2018
            if self.controller.card_signals():
                self.controller.set_card_signals(Signals.NONE)

    def _to_device(self, apdu: bytes) -> bytes:
        """Models without a device controller take some of its commands on the other channels."""
        if self._control:
            return self._control.transmit(apdu)
        for channel in (*self._sam_channels, self._card):
            if channel.connected:
                return channel.transmit(apdu)
        raise Unsupported("this reader has no device controller, and holds no card or SAM")

    def version(self) -> str:
        if self._backend is None or self._card.name not in _list(self._backend):
            raise ReaderOffline(f"{self._card.name} is closed or unplugged")
        if self._control:
            return f"{self._card.name}, {self.controller.version()}"
        return self._card.name

    def find_card(self, wait_ms: int = 0) -> Card | None:
        self._found = None
        deadline = self._clock.monotonic() + wait_ms / 1000
        if self._card.connected:
            self._found = self._activate()
        while self._found is None:
            left_s = max(0.0, deadline - self._clock.monotonic())
            if not self._card.wait_for_card(math.ceil(round(left_s * 1000, 3))):
                break
            self._found = self._activate()
            left_s = deadline - self._clock.monotonic()
            if self._found or left_s <= 0:
                break
            # PC/SC still reports a card that is mute or has just left, so waiting would spin.
            self._clock.sleep(min(left_s, _MUTE_CARD_PAUSE_S))
        return self._found

    def _activate(self) -> Card | None:
        try:
            answer = self.storage.atr = self._reset_card()
            uid = self.storage.uid()
            kind = atr.storage_kind(answer)
            return Card(uid, kind) if kind else self._cpu_card(uid, answer)
        except ReaderOffline:
            raise
        except ReaderError:
            self._card.close(power_off=True)
            return None

    def _reset_card(self) -> bytes:
        # Other programs, and Windows itself, take a short look at each card that arrives.
        for _ in range(_IN_USE_WAITS):
            with suppress(InUse):
                return self._card.reset()
            self._clock.sleep(_MUTE_CARD_PAUSE_S)
        return self._card.reset()

    def _cpu_card(self, uid: bytes, answer: bytes) -> Card:
        # Only a type A card has an ATS, but not every reader will give it.
        with suppress(Unsupported, CommandFailed):
            if ats := self.storage.ats():
                return Card(uid, CardKind.TYPE_A, ats)
        kind = CardKind.TYPE_B if atr.looks_like_type_b(answer) else CardKind.TYPE_A
        return Card(uid, kind, answer)

    def card_apdu(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        with self._on_card(CardGone):
            answer = self._card.transmit(apdu)
            # Readers answer this themselves for a card that fell silent, perhaps after a debit.
            # Passed on, it would read as the card's refusal.
            if answer == Status.FAILED.to_bytes(2):
                raise CardGone("the card did not answer: the reader reports 6300")
        return answer

    def authenticate(self, block: int, key: bytes, key_type: KeyType = "A") -> None:
        with self._on_card(AuthenticationFailed):
            self.storage.load_key(_KEY_SLOT, key)
            self.storage.authenticate(block, _KEY_SLOT, key_type)

    def read_block(self, block: int) -> bytes:
        with self._on_card(CardGone):
            return self.storage.read(block)

    def write_block(self, block: int, data: bytes) -> None:
        if len(data) != 16:
            raise ReaderError(f"a block has 16 bytes, not {len(data)}")
        with self._on_card(CardGone):
            self.storage.write_blocks(block, data, irreversible=True)

    @contextmanager
    def _on_card(self, failure: type[ReaderError]) -> Iterator[None]:
        """After a failure the card must be found again, whatever now lies on the reader."""
        if self._backend is None:
            raise ReaderOffline(f"{self._card.name} is closed")
        if self._found is None:
            raise failure("no card is active; find one first")
        try:
            with translated():
                yield
        except (CommandFailed, CardGone) as error:
            self._found = None
            raise failure(str(error)) from error

    def sam_power_on(self, slot: int) -> bytes:
        check_sam_slot(self, slot)
        return self._sams.power_on(slot)

    def sam_power_off(self, slot: int) -> None:
        check_sam_slot(self, slot)
        self._sams.power_off(slot)

    def sam_apdu(self, slot: int, apdu: bytes, *, harmless: bool = False) -> bytes:
        check_sam_slot(self, slot)
        return self._sams.transmit(slot, apdu)

    def set_lights(self, *, green: bool, red: bool) -> None:
        if self._control:
            on = (Led.GREEN if green else Led.NONE) | (Led.RED if red else Led.NONE)
            with suppress(Unsupported):
                self.controller.set_leds(on, Led.GREEN | Led.RED)

    def beep(self, duration_ms: int, times: int = 1) -> None:
        if self._control and duration_ms > 0 and times > 0:
            ms = min(duration_ms, _LONGEST_BEEP_MS)
            state = Buzzer.STARTS_ON | Buzzer.STARTS_ON_BIT_3
            with suppress(Unsupported):
                self.controller.set_buzzer(
                    state, first_ms=ms, second_ms=ms, times=min(times, _MOST_BEEPS)
                )

    def show(self, text: str) -> None:
        if self._font is None:
            return
        style = Draw.CLEAR_SCREEN | (Draw.BACKLIGHT if text else Draw.PLAIN)
        for number, line in enumerate(_wrap(text, self._font) or [" "]):
            self.controller.draw_text(line, 2 * number, 0, style, self._font)
            style = Draw.BACKLIGHT

    def close(self) -> None:
        backend, self._backend = self._backend, None
        if backend is None:
            return
        self._sams.close()
        for channel in (self._card, *self._sam_channels, self._control):
            if channel:
                channel.retire()
        backend.close()


def _wrap(text: str, font: Font) -> list[str]:
    """Break at spaces where possible, so that an amount stays in one piece."""

    def fits(line: str) -> bool:
        return len(line.encode(font.encoding, "replace")) <= _LCD_LINE_BYTES

    lines: list[str] = []
    # The Chinese fonts have the yuan sign in its full-width form only.
    for paragraph in text[:256].replace("¥", "￥").splitlines():
        line = ""
        for word in "".join(ch if ch.isprintable() else " " for ch in paragraph).split():
            if line and not fits(f"{line} {word}"):
                lines.append(line)
                line = ""
            for character in f" {word}" if line else word:
                if not fits(line + character):
                    lines.append(line)
                    line = ""
                line += character
        lines.append(line or " ")
    return lines[:_LCD_LINES]
