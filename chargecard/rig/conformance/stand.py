"""A reader behind its driver, with a card and a SAM, as the checks of every family use them."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from chargecard.cards.apdu import parse_command
from chargecard.cards.keys import Keys
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.sam import Sam
from chargecard.readers.contract import (
    Card,
    CardKind,
    Reader,
    ReaderConfig,
    ReaderError,
    SamNotPowered,
    Wiring,
)
from chargecard.readers.dcp import DcpReader
from chargecard.readers.registry import open_reader
from chargecard.rig.conformance.probe import Breach, Untested

CPU_CARDS = (CardKind.TYPE_A, CardKind.TYPE_B)
SELECT_MF = bytes.fromhex("00A40000023F00")
_CARD_WAIT_MS = 700  # long enough for a SAM8 to look for both types
_PATIENCE_MS = 5000  # so that a slow chip is timed, and not cut off


@dataclass(frozen=True)
class Plan:
    """What the owner has told us. A card is changed only if it is `scrap`."""

    config: ReaderConfig
    profile: PurseProfile = field(default_factory=PurseProfile)
    scrap: bool = False
    keys: Keys | None = None
    pin: str | None = field(default=None, repr=False)
    random: Callable[[int], bytes] = os.urandom


class Stand:
    """`times` has the seconds of each kind of exchange, and `settings` the keys that suit."""

    def __init__(self, plan: Plan, wiring: Wiring) -> None:
        self.plan = plan
        self.profile = plan.profile
        self.clock = wiring.clock
        self.times: dict[str, list[float]] = defaultdict(list)
        self.settings: dict[str, object] = {}
        self.kind: CardKind | None = None
        self._wiring = wiring
        self._reader: Reader | None = None
        self._uid: bytes | None = None

    @property
    def reader(self) -> Reader:
        return self._reader or self.open()

    @property
    def timeout_ms(self) -> int | None:
        """The reply timeout that the owner's settings give. PC/SC sets its own."""
        setting = self.plan.config.options.get("reply_timeout_ms", 1000)
        return setting if self.plan.config.driver != "pcsc" and isinstance(setting, int) else None

    def open(self, **options: object) -> Reader:
        self.close()
        if self.timeout_ms:
            options["reply_timeout_ms"] = max(self.timeout_ms, _PATIENCE_MS)
        config = self.plan.config
        config = replace(config, options={**config.options, **options})
        self._reader = open_reader(config, self._wiring)
        return self._reader

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began_s = self.clock.monotonic()
        yield
        self.times[name].append(self.clock.monotonic() - began_s)

    @contextmanager
    def trying(self, **changes: object) -> Iterator[None]:
        """Other values in the purse profile. If they work, they stay, and are recommended."""
        before = self.profile
        self.profile = before.model_copy(update=changes)
        try:
            yield
        except BaseException:
            self.profile = before
            raise
        written = self.profile.model_dump(mode="json", include=set(changes))
        self.settings |= {f"cards.purse.{name}": value for name, value in written.items()}

    def look(self) -> Card | None:
        """Activate the card afresh. What was said of one card is not taken to hold for another."""
        card = self.find(_CARD_WAIT_MS)
        if card and self._uid not in (None, card.uid):
            raise Breach("the UID has changed; leave one card on the reader, and no phone")
        if card:
            self._uid, self.kind = card.uid, card.kind if card.uid else None
        return card

    def find(self, wait_ms: int = 0) -> Card | None:
        """With no field switch, a CPU card that the doctor left active gives no UID or type."""
        reader = self.reader
        card = reader.find_card(wait_ms)
        if card is None and isinstance(reader, DcpReader) and not reader.has_switched_field:
            with suppress(ReaderError):
                if reader.card_apdu(SELECT_MF, harmless=True)[-2:-1] in (b"\x90", b"\x61"):
                    return Card(b"", CardKind.TYPE_A)
        return card

    def card(self, *kinds: CardKind, lacking: str = "a card") -> Card:
        card = self.look()
        if card is None or (kinds and card.kind not in kinds):
            raise Untested(f"lay {lacking} on the reader")
        return card

    def card_apdu(self, apdu: bytes, /, *, harmless: bool = False) -> bytes:
        with self.timing(f"card: {parse_command(apdu).name}"):
            return self.reader.card_apdu(apdu, harmless=harmless)

    def sam_apdu(self, slot: int, apdu: bytes, /, *, harmless: bool = False) -> bytes:
        with self.timing(f"SAM: {parse_command(apdu).name}"):
            return self.reader.sam_apdu(slot, apdu, harmless=harmless)

    @property
    def purse(self) -> Purse:
        return Purse(self.card_apdu, self.profile)

    @property
    def sam(self) -> Sam:
        return Sam(partial(self.sam_apdu, self.profile.sam_slot), self.profile)

    def reset_sam(self) -> None:
        """Power the profile's SAM, or else the first that answers."""
        wanted, slots = self.profile.sam_slot, range(1, self.reader.sam_slots + 1)
        for slot in sorted(slots, key=lambda slot: slot != wanted):
            changes = {} if slot == wanted else {"sam_slot": slot}
            with suppress(SamNotPowered), self.trying(**changes):
                self.reader.sam_power_on(slot)
                return
        raise Untested("fit a SAM")

    def idle(self) -> None:
        """What the service sends while a SAM waits: polls, version queries and signals."""
        for _ in range(3):
            self.look()
            self.reader.version()
        self.signal()

    def signal(self) -> None:
        for lit in (True, False):
            self.reader.set_lights(green=lit, red=lit)
            self.reader.show("chargecard" if lit else "")
