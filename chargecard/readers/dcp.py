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
from chargecard.readers.polling import Polling
from dcp_protocol import CardType, Feature, Status
from dcp_protocol.commands import BAUDS, DEFAULT_BAUD
from dcp_protocol.errors import NoReply
from dcp_protocol.reader import DIALECTS, Dialect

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

_POLL_MS = 32
_SHORTEST_COMMAND_BITS = 70
_SILENCES_FOR_NO_SWITCH = 2
# SELECT of the master file: any answer shows that a card is there, and ends its transaction.
_PROBE = bytes.fromhex("00A40000023F00")
_PROBES = 4


def check(config: ReaderConfig) -> None:
    common.check_settings(config, ("dialect", "poll_ms", "reply_timeout_ms"), BAUDS)
    _dialect(config)
    _poll_s(config)
    common.reply_timeout_s(config)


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
            reply_timeout_s=common.reply_timeout_s(config),
        )
        features = device.version().features
        fixed = common.rate_is_fixed(config)
        if device.baud != baud and not fixed:
            device.set_baud(baud)
    return DcpReader(device, features, wiring.clock, poll_s=_poll_s(config), fixed_rate=fixed)


def _poll_s(config: ReaderConfig) -> float:
    return common.option(config, "poll_ms", _POLL_MS, range(5, 1001)) / 1000


def _dialect(config: ReaderConfig) -> Dialect:
    return "c2" if common.option(config, "dialect", "zlg", DIALECTS) == "c2" else "zlg"


class DcpReader(Reader):
    """`device` has the commands that the contract lacks."""

    sam_slots = 2

    def __init__(
        self,
        device: dcp.Reader,
        features: Feature,
        clock: Clock,
        *,
        poll_s: float = _POLL_MS / 1000,
        fixed_rate: bool = False,
    ) -> None:
        self.device = device
        self.capabilities = frozenset(
            {Capability.CPU_CARD, Capability.MIFARE, Capability.SAM}
            | ({Capability.LIGHTS} if Feature.LED in features else set())
            | ({Capability.BUZZER} if Feature.BUZZER in features else set())
        )
        self._clock = clock
        self._baud = None if fixed_rate else device.baud
        self._card: Card | None = None
        self._polling = Polling(clock, poll_s)
        self._switch_silences: int | None = 0  # of 31 91, until it has once been answered

    @property
    def echoing(self) -> bool:
        return self.device.echoing

    @property
    def has_switched_field(self) -> bool:
        return self._switch_silences is None

    def version(self) -> str:
        with self._errors():
            return str(self.device.version())

    def find_card(self, wait_ms: int = 0) -> Card | None:
        """The waiting is done here. A reader that waits lights its red lamp (manual 4.2.3)."""
        with self._errors():
            if self._baud and self._baud != self.device.baud:  # the reader has restarted
                self._polling.doubt()
                self.device.set_baud(self._baud)
            return self._polling.find(self._look, wait_ms)

    def _look(self, reset: bool) -> Card | None:
        resends = self.device.resends
        card = self._activate_afresh() if reset else self._activate()
        if card is None and self.device.resends != resends:
            # The first try may have activated a card, which then ignored the second.
            self._polling.doubt()
            card = self._activate_afresh()
        return card

    def _activate_afresh(self) -> Card | None:
        if self._reset_field():
            return self._activate()
        # Unless the reader resets the field by itself, a CPU card now ignores activations, and a
        # storage card every second one.
        last = self._card
        card = self._activate() or self._activate()
        if card is None and last and last.kind in (CardKind.TYPE_A, CardKind.TYPE_B):
            card = self._card = last if self._answers_probe() else None
        return card

    def _answers_probe(self) -> bool:
        """A card that is given up stays unseen until it is lifted, so it gets several tries."""
        for _ in range(_PROBES):
            with suppress(dcp.StatusError):
                self.device.transmit(dcp.CONTACTLESS, _PROBE, harmless=True)
                return True
        return False

    def _reset_field(self) -> bool:
        """False on a reader that has no commands for it."""
        if self._switch_silences == _SILENCES_FOR_NO_SWITCH:
            return False
        try:
            self.device.rf_off()
        except dcp.StatusError:
            return False
        except NoReply:
            if self._switch_silences is None:
                raise
            self.device.version()  # the reader is there, and may ignore what it does not know
            self._switch_silences += 1
            return False
        self._switch_silences = self._card = None
        self._settle()
        with suppress(dcp.StatusError):  # an activation may switch it on
            self.device.rf_on()
        self._settle()
        return True

    def _settle(self) -> None:
        """The reader acts on a command only once it is whole, so the next one's bytes count."""
        on_the_line_s = _SHORTEST_COMMAND_BITS / (self._baud or max(BAUDS))
        self._clock.sleep(max(0, common.FIELD_SETTLE_S - on_the_line_s))

    def _activate(self) -> Card | None:
        self._card = None
        try:
            found = self.device.poll()
        except dcp.StatusError as error:
            if _CARD.get(error.status) is not CardGone:
                raise
            return None
        if found:
            kind = _KINDS.get(found.type, CardKind.OTHER)
            # Some readers call an NTAG type A. A type A card that takes APDUs has an ATS.
            is_tag = kind is CardKind.TYPE_A and not found.atr
            self._card = Card(found.uid, CardKind.OTHER if is_tag else kind, found.atr)
        return self._card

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
            self._polling.doubt()
            raise
