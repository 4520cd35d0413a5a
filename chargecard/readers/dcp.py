"""The Reader contract on a ZLG600A-DCP, or another State Grid reader with its frame."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

import dcp_protocol as dcp
from chargecard.clock import Clock
from chargecard.readers import common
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
    SamNotPowered,
    Unsupported,
    Wiring,
)
from dcp_protocol import CardType, Feature, Status
from dcp_protocol.commands import BAUDS, DEFAULT_BAUD
from dcp_protocol.reader import DIALECTS, LONGEST_WAIT_MS, Dialect

_Statuses = Mapping[int, type[ReaderError]]
_KINDS: Mapping[int, CardKind] = {
    CardType.TYPE_A: CardKind.TYPE_A,
    CardType.TYPE_B: CardKind.TYPE_B,
    CardType.MIFARE: CardKind.MIFARE,
}
_CARD: _Statuses = {
    Status.CARD_NOT_ACTIVATED: CardGone,
    Status.ACTIVATION_FAILED: CardGone,
    Status.NO_CARD_IN_TIME: CardGone,
    Status.CARD_ERROR: CardGone,
    Status.SEVERAL_CARDS: CardGone,
    Status.CONTACTLESS_UNSUPPORTED: Unsupported,
}
_SAM_SLOT: _Statuses = {Status.SAM_UNSUPPORTED: Unsupported, Status.SLOT_OUT_OF_RANGE: Unsupported}
_SAM: _Statuses = {
    **_SAM_SLOT,
    Status.SAM_POWER_ON_FAILED: SamNotPowered,
    Status.SAM_NOT_POWERED: SamNotPowered,
    Status.SAM_SILENT: OutcomeUnknown,
    Status.SAM_DATA_ERROR: OutcomeUnknown,
}
# Mifare failures are undocumented, so every status but these is put down to the card.
_NOT_THE_CARD: _Statuses = dict.fromkeys(
    range(Status.BAD_FORMAT, Status.BAD_PARAMETER + 1), ReaderError
)

# ISO 14443-3 gives a card about 5 ms to lose its state, and as long to start.
_FIELD_SETTLE_S = 0.006
# A reader that restarted unseen may have its field off, so even an idle one is cycled at times.
_IDLE_CYCLE_S = 10.0
_RETRY_MS = 100


def check(config: ReaderConfig) -> None:
    common.check_settings(config, ("dialect",), BAUDS)
    _dialect(config)


def connect(config: ReaderConfig, wiring: Wiring) -> "DcpReader":
    baud = config.baud or DEFAULT_BAUD
    port = common.open_port(config, wiring, DEFAULT_BAUD)
    with common.connecting(port, config):
        device = dcp.Reader(
            port,
            baud=baud,
            dialect=_dialect(config),
            trace=wiring.trace,
            monotonic=wiring.clock.monotonic,
        )
        features = device.version().features
        if device.baud != baud:
            device.set_baud(baud)
    return DcpReader(device, features, wiring.clock)


def _dialect(config: ReaderConfig) -> Dialect:
    return "c2" if common.option(config, "dialect", "zlg", DIALECTS) == "c2" else "zlg"


class DcpReader(Reader):
    """`device` has the commands that the contract lacks."""

    sam_slots = 2

    def __init__(self, device: dcp.Reader, features: Feature, clock: Clock) -> None:
        self.device = device
        self.capabilities = frozenset(
            {Capability.CPU_CARD, Capability.MIFARE, Capability.SAM}
            | ({Capability.LIGHTS} if Feature.LED in features else set())
            | ({Capability.BUZZER} if Feature.BUZZER in features else set())
        )
        self._clock = clock
        self._baud = device.baud
        self._card: Card | None = None
        # Until then the field is taken to be on, with no active card in it.
        self._fresh_until: float | None = None

    def version(self) -> str:
        with self._errors():
            return str(self.device.version())

    def find_card(self, wait_ms: int = 0) -> Card | None:
        self._card = None
        with self._errors():
            if self.device.baud != self._baud:  # the reader has restarted
                self._fresh_until = None
                self.device.set_baud(self._baud)
            found = self._await_card(wait_ms)
        if found:
            self._card = Card(found.uid, _KINDS.get(found.type, CardKind.OTHER), found.atr)
        return self._card

    def _await_card(self, wait_ms: int) -> dcp.Card | None:
        deadline = self._clock.monotonic() + wait_ms / 1000
        for _ in range(wait_ms // _RETRY_MS + 1):
            resends = self.device.resends
            card = self._activate(min(wait_ms, LONGEST_WAIT_MS))
            if not card and self.device.resends != resends:
                # The first try may have activated a card, which then ignored the second.
                self._fresh_until = None
                card = self._activate(0)
                if self.device.resends > resends + 1:
                    self._fresh_until = None
            wait_ms = round((deadline - self._clock.monotonic()) * 1000)
            if card or wait_ms <= 0:
                return card
            # Some readers say "no card" without waiting.
            self._clock.sleep(min(wait_ms, _RETRY_MS) / 1000)
            wait_ms -= _RETRY_MS
            if wait_ms <= 0:
                break
        return None

    def _activate(self, wait_ms: int) -> dcp.Card | None:
        if self._fresh_until is None or self._clock.monotonic() > self._fresh_until:
            for switch in (self.device.rf_off, self.device.rf_on):
                switch()
                self._clock.sleep(_FIELD_SETTLE_S)
            self._fresh_until = self._clock.monotonic() + _IDLE_CYCLE_S
        try:
            card = self.device.activate(wait_ms)
        except dcp.StatusError as error:
            if _CARD.get(error.status) is not CardGone:
                raise
            card = self._fresh_until = None
        if card:
            self._fresh_until = None
        return card

    def card_apdu(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        with self._errors(_CARD):
            return self.device.transmit(dcp.CONTACTLESS, apdu, harmless=harmless)

    def sam_power_on(self, slot: int) -> bytes:
        with self._errors({**_NOT_THE_CARD, **_SAM_SLOT}, SamNotPowered):
            return self.device.power_on(self._slot(slot)).atr

    def sam_power_off(self, slot: int) -> None:
        with suppress(SamNotPowered), self._errors(_SAM):
            self.device.power_off(self._slot(slot))

    def sam_apdu(self, slot: int, apdu: bytes, *, harmless: bool = False) -> bytes:
        with self._errors(_SAM):
            return self.device.transmit(self._slot(slot), apdu, harmless=harmless)

    def authenticate(self, block: int, key: bytes, key_type: KeyType = "A") -> None:
        if self._card is None:
            raise AuthenticationFailed("no card is active; find one first")
        with self._errors(_NOT_THE_CARD, AuthenticationFailed):
            self.device.authenticate(block, key, key_type)

    def read_block(self, block: int) -> bytes:
        with self._errors(_NOT_THE_CARD, CardGone):
            return self.device.read_block(block)

    def write_block(self, block: int, data: bytes) -> None:
        with self._errors(_NOT_THE_CARD, CardGone):
            self.device.write_block(block, data)

    def set_lights(self, *, green: bool, red: bool) -> None:
        self._signal(Capability.LIGHTS, lambda: self.device.set_leds(green=green, red=red))

    def beep(self, duration_ms: int, times: int = 1) -> None:
        with suppress(OutcomeUnknown):  # nobody can be asked whether it sounded
            self._signal(Capability.BUZZER, lambda: self.device.beep(duration_ms, times))

    def close(self) -> None:
        with suppress(dcp.DcpError):
            self.device.close()

    def _signal(self, capability: Capability, send: Callable[[], None]) -> None:
        """Some readers claim a buzzer or lights, and then refuse the command."""
        if capability in self.capabilities:
            with self._errors(), suppress(dcp.StatusError):
                send()

    def _slot(self, slot: int) -> int:
        common.check_sam_slot(self, slot)
        return dcp.SAM_1 + slot - 1

    @contextmanager
    def _errors(
        self, statuses: _Statuses | None = None, otherwise: type[ReaderError] = ReaderError
    ) -> Iterator[None]:
        try:
            with common.translated(statuses, otherwise):
                yield
        except ReaderError:
            self._fresh_until = None  # the reader may have restarted, or a card be half active
            raise
