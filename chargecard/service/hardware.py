"""Keeps the reader connected and its SAMs powered. For the reader's thread alone."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum

from billing.session import Scheme
from chargecard.cards.errors import CardError
from chargecard.cards.sam import Sam
from chargecard.errors import Failure, UsageError
from chargecard.readers.contract import (
    Capability,
    Card,
    Reader,
    ReaderError,
    ReaderOffline,
    SamNotPowered,
    Wiring,
)
from chargecard.readers.registry import open_reader
from chargecard.service.evidence import PurseEvidence
from chargecard.service.store import SessionStore
from chargecard.settings import Settings

RECONNECT_S = 1.0
PROBE_S = 2.0
PROBE_SPARE_S = 30.0  # a slot that may well be empty
MAX_FAILED_POLLS = 5
LIGHTS_S = 3.0
LIGHTS_REST_S = 600.0
_STARTING = "still starting"

_NEEDS = {
    Scheme.GREY_LOCK: {Capability.CPU_CARD, Capability.SAM},
    Scheme.PREPAY: {Capability.CPU_CARD, Capability.SAM},
    Scheme.STORED_VALUE: {Capability.MIFARE, Capability.SAM},
    Scheme.ACCOUNT: set(),
}


class SamTrouble(Failure):
    """A SAM is missing or misbehaves. It is opened afresh before its next use."""


class Signal(Enum):
    """Green light, red light, beeps. A beep tells the driver to take the card away."""

    DONE = (True, False, 1)
    HOLD = (True, True, 0)
    REFUSED = (False, True, 3)
    OFF = (False, False, 0)


@dataclass(frozen=True, slots=True)
class OpenSam:
    slot: int
    terminal_id: bytes
    sam: Sam


class Hardware:
    def __init__(self, settings: Settings, wiring: Wiring, store: SessionStore) -> None:
        self._settings = settings
        self.wiring = wiring
        self._clock = wiring.clock
        self._store = store
        self._reader: Reader | None = None
        self.ever_online = False
        self._connect_at_s = 0.0
        self._failed_polls = 0
        self._lights_off_s: float | None = None
        self._lights_rest_until_s = 0.0
        self._lights_answer = False
        self._shown = Signal.OFF
        self._probes_locks = settings.cards.purse.probe_locked_sam
        self._sams: dict[int, OpenSam] = {}
        self._seen_slots: set[int] = set()
        self._probe_at_s: dict[int, float] = {}
        self.reader_fault: str | None = _STARTING
        self.version = ""
        self.sam_faults = dict.fromkeys(self._settings.required_slots, _STARTING)

    @property
    def reader(self) -> Reader:
        if self._reader is None:
            raise ReaderOffline(self.reader_fault)
        return self._reader

    @property
    def shows_hold(self) -> bool:
        """Whether the reader's own lights tell the driver to hold the card."""
        has_lights = self._lights_answer and Capability.LIGHTS in self.reader.capabilities
        return has_lights and self._shown is Signal.HOLD

    def slot_for(self, connector: int) -> int:
        """Unless the settings say, even connectors get the other slot if it has a SAM."""
        slots, first = self._settings.pile.sam_slots, self._settings.cards.purse.sam_slot
        if slots:
            return slots[(connector - 1) % len(slots)]
        has_own = connector % 2 == 0 and self._spare_slot() in self._seen_slots
        return self._spare_slot() if has_own else first

    def supports(self, scheme: Scheme) -> bool:
        return _NEEDS[scheme] <= self.reader.capabilities

    def terminal_ids(self) -> dict[int, bytes]:
        return {slot: each.terminal_id for slot, each in list(self._sams.items())}

    def tend(self) -> bool:
        """Reconnect, and check the SAMs, as far as that is due. Returns whether it is online."""
        now_s = self._clock.monotonic()
        if self._reader is None:
            if now_s < self._connect_at_s:
                return False
            self._connect()
        for slot, due_s in self._probe_at_s.items():
            if now_s >= due_s:
                self._probe(slot)
        if self._lights_off_s is not None and now_s >= self._lights_off_s:
            self.signal(Signal.OFF)
        return True

    def poll(self, wait_ms: int) -> Card | None:
        try:
            card = self.reader.find_card(wait_ms)
        except ReaderError as error:
            self._failed_polls += 1
            if self._failed_polls >= MAX_FAILED_POLLS:
                raise ReaderOffline(str(error)) from error
            raise
        self._failed_polls = 0
        return card

    def go_offline(self, cause: str) -> None:
        self.close()
        self._connect_at_s = self._clock.monotonic() + RECONNECT_S
        if self.reader_fault in (None, _STARTING):
            self._store.note("reader_offline", cause=cause)
        self.reader_fault = cause

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
        self._reader = None
        self._sams.clear()

    def sam(self, slot: int, *, select: bool = False) -> OpenSam:
        """The SAM in a slot, powered and with its application selected."""
        if slot not in self._sams:
            try:
                self._sams[slot] = self._open_sam(slot, select)
            except ReaderOffline:
                raise
            except (ReaderError, CardError) as error:
                cause = (
                    f"SAM slot {slot}: {error}; check that the SAM is seated and is this issuer's"
                )
                self._set_sam_fault(slot, cause)
                raise SamTrouble(cause) from error
            self._seen_slots.add(slot)
            self._set_sam_fault(slot, None)
        return self._sams[slot]

    def fenced_sam(self, slot: int) -> Sam:
        """For a command whose bare 9000 is a proof: no earlier 9000 can still be on the line."""
        sam = self.sam(slot).sam
        self.reader.version()
        return sam

    def reopen(self, slot: int) -> OpenSam:
        """For a SAM that has refused a command: it may only have lost its place."""
        self._sams.pop(slot, None)
        return self.sam(slot, select=True)

    @contextmanager
    def blaming_sam(self, slot: int) -> Iterator[None]:
        """For commands that go to a SAM alone, and that it has no good reason to refuse."""
        try:
            yield
        except ReaderOffline:
            raise
        except (ReaderError, CardError) as error:
            self._sams.pop(slot, None)
            raise SamTrouble(f"SAM slot {slot}: {error}") from error

    def signal(self, signal: Signal, text: str = "") -> None:
        green, red, beeps = signal.value
        lit = signal is not Signal.OFF
        held, self._shown = signal is self._shown is Signal.HOLD, signal
        self._lights_off_s = self._clock.monotonic() + LIGHTS_S if lit else None
        if held:
            return
        # The next poll finds out whether the reader is really gone.
        may_try = signal is not Signal.HOLD or self._lights_answer  # a card is waiting
        if may_try and self._clock.monotonic() >= self._lights_rest_until_s:
            try:
                self.reader.set_lights(green=green, red=red)
                self._lights_answer = True
            except ReaderError:  # some readers claim lights, then let each command time out
                self._lights_answer = False
                self._lights_rest_until_s = self._clock.monotonic() + LIGHTS_REST_S
        with suppress(ReaderError):
            self.reader.show(text)
            if beeps:
                self.reader.beep(60, beeps)

    def _connect(self) -> None:
        self._reader = open_reader(self._settings.reader.config(), self.wiring)
        try:
            self.version = self._reader.version()
        except ReaderError as error:
            raise ReaderOffline(str(error)) from error
        if lack := self._lack():
            raise ReaderOffline(lack) if self.ever_online else UsageError(lack)
        self.ever_online, self._failed_polls, self._lights_rest_until_s = True, 0, 0.0
        slots = {*self._settings.required_slots, *self._optional_slots()}
        self._probe_at_s = dict.fromkeys(sorted(slots), 0.0)
        for slot in self._probe_at_s:
            self._probe(slot)
        self.signal(Signal.OFF)
        self.reader_fault = None
        self._store.note("reader_online", version=self.version)

    def _lack(self) -> str | None:
        reader, driver = self.reader, self._settings.reader.driver
        for scheme in sorted(self._settings.cards.accept or ()):
            if missing := _NEEDS[scheme] - reader.capabilities:
                return (
                    f"cards.accept names {scheme}, but this {driver} reader has no"
                    f" {', '.join(sorted(missing))}; remove it, or change the reader"
                )
        if (slot := max(self._settings.required_slots, default=0)) > reader.sam_slots:
            return (
                f"the settings use SAM slot {slot}, but this {driver} reader has"
                f" {reader.sam_slots}; change pile.sam_slots, cards.purse.sam_slot or cards.accept"
            )
        return None

    def _optional_slots(self) -> set[int]:
        pile, spare = self._settings.pile, self._spare_slot()
        wanted = pile.connectors > 1 and not pile.sam_slots and self._settings.required_slots
        return {spare} if wanted and spare <= self.reader.sam_slots else set()

    def _spare_slot(self) -> int:
        return 2 if self._settings.cards.purse.sam_slot == 1 else 1

    def _probe(self, slot: int) -> None:
        """A reader that restarts says nothing, but its SAMs have lost power."""
        locks = self._store.locks_in(slot)
        # A SAM that waits for a card's MAC2 may forget the transaction at any other command.
        if slot in self._sams and all(each.confirmed and self._probes_locks for each in locks):
            with suppress(SamTrouble), self.blaming_sam(slot):
                self._sams[slot].sam.probe()
        with suppress(SamTrouble):
            self.sam(slot)
        expected = slot in self._seen_slots or slot in self.sam_faults
        self._probe_at_s[slot] = self._clock.monotonic() + (PROBE_S if expected else PROBE_SPARE_S)

    def _open_sam(self, slot: int, select: bool) -> OpenSam:
        def exchange(apdu: bytes, /, *, harmless: bool = False) -> bytes:
            try:
                return self.reader.sam_apdu(slot, apdu, harmless=harmless)
            except SamNotPowered:
                if self._sams.pop(slot, None):
                    self._set_sam_fault(slot, f"SAM slot {slot} lost power; the reader restarted")
                raise

        sam = Sam(exchange, self._settings.cards.purse)
        self.reader.version()  # no earlier answer may pass for the terminal ID
        if locks := self._store.locks_in(slot):
            # Not every SAM may keep its lock through a reset, or even a SELECT.
            with suppress(ReaderError, CardError):
                if select:
                    return OpenSam(slot, sam.open(), sam)
                if self._probes_locks or self.sam_faults.get(slot) not in (None, _STARTING):
                    sam.probe()
                return OpenSam(slot, PurseEvidence.of(locks[0]).terminal_id, sam)
        self.reader.sam_power_on(slot)
        return OpenSam(slot, sam.open(), sam)

    def _set_sam_fault(self, slot: int, cause: str | None) -> None:
        before = self.sam_faults.get(slot)
        if cause is None:
            self.sam_faults = {key: each for key, each in self.sam_faults.items() if key != slot}
            if before not in (None, _STARTING):
                self._store.note("sam_online", slot=slot)
        elif before or slot in self._seen_slots:
            self.sam_faults = {**self.sam_faults, slot: cause}
            if before in (None, _STARTING):
                self._store.note("sam_offline", slot=slot, cause=cause)
