"""The `Reader` contract on a SAM8."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count

from chargecard.clock import Clock
from chargecard.errors import UsageError
from chargecard.readers import common
from chargecard.readers.common import check_sam_slot, option, translated
from chargecard.readers.contract import (
    AuthenticationFailed,
    Capability,
    Card,
    CardGone,
    CardKind,
    KeyType,
    Reader,
    ReaderConfig,
    ReaderError,
    SamNotPowered,
    Wiring,
)
from chargecard.readers.sam8 import values as v
from chargecard.readers.sam8.frames import Basic, Checksum, Compact, Framing
from chargecard.readers.sam8.module import DEFAULT_FRAMING, Sam8
from dcp_protocol import errors
from dcp_protocol.mifare import sector_and_block, sector_size
from dcp_protocol.port import Port

_OPTIONS = (
    "frame",
    "checksum",
    "channel",
    "type_b",
    "shanghai_keys",
    "sam_baud",
    "reply_timeout_ms",
)
_CHECKSUMS = {checksum.name.lower(): checksum for checksum in Checksum}
_ACTIVATION_TRIES = 4
_TYPE_B_EVERY = 4
_CALLS_FOR_LAST_TYPE = 2


class _NoAts(Exception):
    """The card has left, or its answer was lost."""


@dataclass(frozen=True, slots=True)
class _Settings:
    framing: Framing
    channel: int
    modulations: tuple[v.Modulation, ...]
    sam_bauds: tuple[int, ...]
    reply_timeout_s: float


def _settings(config: ReaderConfig) -> _Settings:
    common.check_settings(config, _OPTIONS, v.BAUD_CODES)
    compact = option(config, "frame", "basic", ("basic", "compact")) == "compact"
    if compact and "checksum" in config.options:
        raise UsageError("reader.checksum: the compact frame has no choice of it; leave it out")
    checksum = option(config, "checksum", DEFAULT_FRAMING.checksum.name.lower(), _CHECKSUMS)
    shanghai = option(config, "shanghai_keys", False, (True, False))
    modulations = [v.Modulation.TYPE_A_SHANGHAI if shanghai else v.Modulation.TYPE_A]
    if option(config, "type_b", True, (True, False)):
        modulations.append(v.Modulation.TYPE_B)
    sam_baud = option(config, "sam_baud", 9600, v.SAM_BAUD_CODES)
    return _Settings(
        Compact() if compact else Basic(_CHECKSUMS[checksum]),
        option(config, "channel", 1, v.MAPPED_CHANNELS),
        tuple(modulations),
        # ISO 7816 starts at 9600 baud, but many Chinese SAMs start at 38400.
        (sam_baud,) if "sam_baud" in config.options else (9600, 38400),
        common.reply_timeout_s(config),
    )


def check(config: ReaderConfig) -> None:
    _settings(config)


def connect(config: ReaderConfig, wiring: Wiring) -> Reader:
    settings = _settings(config)
    port = common.open_port(config, wiring, v.DEFAULT_BAUD)
    with common.connecting(port, config):
        wanted = config.baud or v.DEFAULT_BAUD
        try:
            module = _reach(port, wanted, settings, wiring)
        except errors.LinkError:
            if wanted == v.DEFAULT_BAUD or common.rate_is_fixed(config):
                raise
            module = _reach(port, v.DEFAULT_BAUD, settings, wiring)  # where every restart leaves it
            module.set_baud(wanted)
        return Sam8Reader(module, settings, wiring.clock)


def _reach(port: Port, baud: int, settings: _Settings, wiring: Wiring) -> Sam8:
    port.set_baud(baud)
    module = Sam8(
        port,
        baud=baud,
        framing=settings.framing,
        clock=wiring.clock,
        trace=wiring.trace,
        reply_timeout_s=settings.reply_timeout_s,
    )
    module.status()
    return module


class Sam8Reader(Reader):
    """`device` and its `channel` have the commands that the contract lacks."""

    capabilities = frozenset({Capability.CPU_CARD, Capability.MIFARE, Capability.SAM})
    sam_slots = v.SAM_SLOTS

    def __init__(self, module: Sam8, settings: _Settings, clock: Clock) -> None:
        self.device = module
        self.channel = module.channel(settings.channel)
        self._settings = settings
        self._clock = clock
        self._modulations = list(settings.modulations)  # that of the last card first
        self._seen_type_b = False
        self._calls = 0
        self._misses = 0  # calls since the last card
        self._next_turn = 0  # a place in `_modulations`
        self._loaded_key: bytes | None = None
        self._opened: tuple[int, v.KeyRef] | None = None
        self._switched_off: set[int] = set()

    @property
    def echoing(self) -> bool:
        return self.device.echoing

    def version(self) -> str:
        with translated():
            status = self.device.status()
        return f"SAM8 {status.version} (loader {status.loader_version}, made {status.made})"

    def find_card(self, wait_ms: int = 0) -> Card | None:
        deadline = self._clock.monotonic() + wait_ms / 1000
        # A restart of the reader empties the key area, and shows as a lost card.
        self._loaded_key = self._opened = None
        self._calls += 1
        first, due = self._searches_due(wait_ms)
        with translated():
            for turn in count(first):
                modulation = self._modulations[turn % len(self._modulations)]
                if card := self._activate(modulation):
                    self._seen_type_b |= card.kind is CardKind.TYPE_B
                    self._modulations.remove(modulation)
                    self._modulations.insert(0, modulation)
                    self._misses = 0
                    return card
                if self._clock.monotonic() >= deadline and turn + 1 - first >= due:
                    self._next_turn = (turn + 1) % len(self._modulations)
                    break
        self._misses += 1
        return None

    def _searches_due(self, wait_ms: int) -> tuple[int, int]:
        """Which type to search for first, and how many searches to make at least.

        An empty search takes 0.28 s, and is for one type. Calls that wait take the types in
        turn, but not while a card may only have been missed.
        """
        if wait_ms:
            return self._next_turn if self._misses >= _CALLS_FOR_LAST_TYPE else 0, 1
        both = self._seen_type_b or self._calls % _TYPE_B_EVERY == 0
        return 0, len(self._modulations) if both else 1

    def _activate(self, modulation: v.Modulation) -> Card | None:
        """A card that is found and gives no ATS is tried again at once."""
        for _ in range(_ACTIVATION_TRIES - 1):
            with suppress(errors.OutcomeUnknown, _NoAts):
                return self._activate_once(modulation)
        with suppress(_NoAts):
            return self._activate_once(modulation)
        return None

    def _activate_once(self, modulation: v.Modulation) -> Card | None:
        # Even after a miss, a card may be half activated and ignore the search.
        self.channel.rf_off()
        self._clock.sleep(common.FIELD_SETTLE_S)
        # Set each time: a restart brings back the 5 s after which the field goes off.
        self.channel.set_modulation(modulation, auto_sleep_ms=None)
        tag = self.channel.search()
        if tag is None:
            return None
        if not tag.takes_apdus:
            return Card(tag.uid, common.storage_kind(tag.sak))
        try:
            ats = self.channel.cpu_init().ats
        except errors.StatusError as error:
            raise _NoAts from error
        type_b = modulation is v.Modulation.TYPE_B
        return Card(tag.uid, CardKind.TYPE_B if type_b else CardKind.TYPE_A, ats)

    def card_apdu(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        with translated(otherwise=CardGone):
            return self.channel.apdu(apdu, harmless=harmless)

    def sam_power_on(self, slot: int) -> bytes:
        check_sam_slot(self, slot)
        *first, last = self._settings.sam_bauds
        self._switched_off.discard(slot)
        with translated(otherwise=SamNotPowered):
            for baud in first:
                with suppress(errors.StatusError):
                    return self.device.sam_reset(slot, baud)
            return self.device.sam_reset(slot, last)

    def sam_power_off(self, slot: int) -> None:
        """The firmware cannot cut a SAM's power. A reset makes it forget as much."""
        check_sam_slot(self, slot)
        with suppress(SamNotPowered):
            self.sam_power_on(slot)
        self._switched_off.add(slot)

    def sam_apdu(self, slot: int, apdu: bytes, *, harmless: bool = False) -> bytes:
        check_sam_slot(self, slot)
        if slot in self._switched_off:
            raise SamNotPowered(f"the SAM in slot {slot} is switched off; power it on")
        return common.ask_sam(partial(self.device.sam_apdu, slot), apdu, harmless)

    def authenticate(self, block: int, key: bytes, key_type: KeyType = "A") -> None:
        sector, reference = sector_and_block(block)[0], v.KeyRef(key_type)
        loaded, self._loaded_key, self._opened = self._loaded_key, None, None
        with translated():
            if key != loaded:
                self.channel.load_key(key)
        with translated(otherwise=AuthenticationFailed):
            # No command only authenticates, but any key that opens a sector may read its trailer.
            self.channel.read_block(sector, sector_size(sector) - 1, reference)
        self._loaded_key, self._opened = key, (sector, reference)

    def read_block(self, block: int) -> bytes:
        sector, index, key = self._in_open_sector(block)
        with translated(otherwise=CardGone):
            return self.channel.read_block(sector, index, key)

    def write_block(self, block: int, data: bytes) -> None:
        sector, index, key = self._in_open_sector(block)
        with translated(otherwise=CardGone):
            self.channel.write_block(sector, index, data, key, irreversible=True)

    def increment(self, block: int, amount: int) -> None:
        """Here rather than on `channel`, since the command names the key of the open sector."""
        sector, index, key = self._in_open_sector(block)
        self.channel.increment(sector, index, amount, key)

    def decrement(self, block: int, amount: int) -> None:
        sector, index, key = self._in_open_sector(block)
        self.channel.decrement(sector, index, amount, key)

    def _in_open_sector(self, block: int) -> tuple[int, int, v.KeyRef]:
        sector, index = sector_and_block(block)
        if self._opened is None or self._opened[0] != sector:
            raise ReaderError(f"the sector of block {block} is not open; authenticate to it first")
        return sector, index, self._opened[1]

    def close(self) -> None:
        self.device.close()
