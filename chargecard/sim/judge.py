"""Judges the host: what it did on the line and to the cards that it should not have."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from chargecard.clock import Clock
from chargecard.sim.bay import Operation, Signal
from chargecard.sim.bench import Emulator
from chargecard.sim.device import Complaint, Intent

_MAX_KEPT = 200
_MAX_RESENDS = 3
# The same poll after a longer pause is a new one, not a resend.
_RESEND_WITHIN_S = 0.2
_NAK_PATIENCE_S = 2.0

_OK = b"\x90\x00"
_LOCK, _UNLOCK = b"\xe0\x7c", b"\xe0\x7e"
_DEBITS = (_UNLOCK, b"\x80\x54")
# Lock proof, transaction proof, balance, log, and the commands that begin a new transaction.
_QUESTIONS = (b"\xe0\xca\x00", b"\x80\x5a", b"\x80\x5c", b"\x00\xb2", b"\x80\x50", b"\xe0\x7a")
_CHANGES = (_LOCK, *_DEBITS, b"\x80\x52")
_MIFARE_CHANGES = ("write", "increment", "decrement", "restore", "transfer")
# How soon a driver takes the card after a beep, and how long a refusal may stay on show.
_TAKEN_WITHIN_S = 2.0
_RED_S, _RED_POLLS = 30.0, 50


class Offence(StrEnum):
    BAD_FRAME = "bad_frame"
    GAP = "gap"
    NAK_IGNORED = "nak_ignored"
    TOO_MANY_RESENDS = "too_many_resends"
    BLIND_DEBIT = "blind_debit"
    CARD_LEFT_LOCKED = "card_left_locked"
    RED_WHILE_IDLE = "red_while_idle"
    EARLY_BEEP = "early_beep"


@dataclass(frozen=True, slots=True)
class Finding:
    """`detail` never quotes a frame, which might hold a key or a PIN."""

    offence: Offence
    exchange: int
    detail: str


class Judge:
    """Watches an emulator from now on. What an injected fault did is never held against a host."""

    def __init__(self, emulator: Emulator, clock: Clock) -> None:
        self._faults = emulator.faults
        self._clock = clock
        self._nak = emulator.cable.nak if emulator.cable else b""
        self._kept: deque[Finding] = deque(maxlen=_MAX_KEPT)
        self._counts: Counter[Offence] = Counter()
        self._frame = b""
        self._intent: Intent | None = None
        self._sends = 0  # of this frame, since an answer last came
        self._resends = 0  # likewise, but leaving out what may be polls
        self._answered = True
        self._nak_at: float | None = None
        self._debits: dict[bytes, Operation] = {}  # by UID, until the host asks what happened
        self._decremented: bytes | None = None  # a UID, while the answer is on its way
        self._locked: dict[bytes, int] = {}  # by UID, the exchange that locked it
        self._signals = _Signals(emulator, clock, self._note)
        emulator.bay.after.append(self._observe)
        if emulator.cable:
            emulator.cable.watcher = self

    def findings(self) -> list[Finding]:
        """The latest offences, then what would be one if the host stopped now."""
        return [*self._kept, *self._outstanding()]

    def counts(self) -> Counter[Offence]:
        return self._counts + Counter(finding.offence for finding in self._outstanding())

    def clear(self) -> None:
        self._kept.clear()
        self._counts.clear()
        self._locked.clear()
        self._signals.clear()
        self._nak_at = None

    def complain(self, kind: Complaint, detail: str) -> None:
        self._note(Offence(kind), detail)

    def host_sent(self, frame: bytes, intent: Intent | None) -> None:
        if intent is not None and intent.name == "activate":
            self._signals.polled()
        again = frame == self._frame
        # A host may poll or probe a silent reader for as long as it likes.
        polling = intent is None or intent.name in ("activate", "power_on")
        resent = again and not self._answered and not polling
        if self._nak_at is not None:
            # Some frames change when they are resent, by a sequence number.
            again = again or (intent is not None and intent == self._intent)
            if not again and self._sends <= _MAX_RESENDS:
                self._note(Offence.NAK_IGNORED, "another command followed a NAK; resend instead")
            prompt = self._clock.monotonic() - self._nak_at < _RESEND_WITHIN_S
            resent = again and (prompt or not polling)
        self._sends = self._sends + 1 if again and not self._answered else 1
        self._resends = self._resends + 1 if resent else 0
        if self._resends == _MAX_RESENDS + 1:
            self._note(Offence.TOO_MANY_RESENDS, "a frame was resent 4 times; stop after 3")
        self._frame, self._intent, self._answered, self._nak_at = frame, intent, False, None
        if intent is None or intent.name != "decrement":
            self._decremented = None

    def host_got(self, data: bytes, *, intact: bool) -> None:
        if not intact:
            return
        if data == self._nak:
            self._nak_at = self._clock.monotonic()
            return
        self._answered, self._nak_at = True, None
        # Two equal decrements are two payments, if the host knew that the first was made.
        if self._decremented is not None:
            self._debits.pop(self._decremented, None)
            self._decremented = None

    def _observe(self, operation: Operation) -> None:
        if operation.target != "card":
            return
        uid: bytes = getattr(operation.chip, "uid", b"")
        apdu = operation.data if operation.name == "apdu" else b""
        if operation.name == "read" or apdu.startswith(_QUESTIONS):
            self._debits.pop(uid, None)
        elif apdu.startswith(_DEBITS) or (operation.name == "decrement" and self._faults.serial):
            earlier = self._debits.get(uid)
            if earlier and (earlier.data, earlier.block) == (operation.data, operation.block):
                self._note(
                    Offence.BLIND_DEBIT,
                    f"card {uid.hex().upper()} was sent the same debit again; "
                    "after a lost answer, ask the card what happened",
                )
            self._debits[uid] = operation
            self._decremented = None if apdu else uid
        if operation.answer.endswith(_OK):
            if apdu.startswith(_LOCK):
                self._locked[uid] = self._faults.exchanges
            elif apdu.startswith(_UNLOCK):
                self._locked.pop(uid, None)

    def _outstanding(self) -> list[Finding]:
        found = [
            Finding(Offence.CARD_LEFT_LOCKED, exchange, f"card {uid.hex().upper()} is still locked")
            for uid, exchange in self._locked.items()
        ]
        if (
            self._nak_at is not None
            and self._sends <= _MAX_RESENDS
            and self._clock.monotonic() - self._nak_at > _NAK_PATIENCE_S
        ):
            detail = "nothing followed a NAK; resend the frame"
            found.append(Finding(Offence.NAK_IGNORED, self._faults.exchanges, detail))
        return found

    def _note(self, offence: Offence, detail: str) -> None:
        self._counts[offence] += 1
        self._kept.append(Finding(offence, self._faults.exchanges, detail))


class _Signals:
    """To a driver the red lamp means "refused", and one beep means "take the card"."""

    def __init__(
        self, emulator: Emulator, clock: Clock, note: Callable[[Offence, str], None]
    ) -> None:
        self._bay, self._faults, self._clock = emulator.bay, emulator.faults, clock
        self._note = note
        # Each is the bay's count of changes at the time, and so names one presentation.
        self._beeped_in = self._changed_in = -1
        self._beeped_at = 0.0
        self.clear()
        self._bay.on_signal.append(self._heard)
        self._bay.after.append(self._observe)

    def clear(self) -> None:
        self._red_noted = False
        self._red_since: float | None = None
        self._red_polls = self._fired_before_red = 0

    def polled(self) -> None:
        bay, now = self._bay, self._clock.monotonic()
        if not bay.red or bay.green or bay.cards:
            self._red_since = None
        elif self._red_since is None:
            self._red_since, self._red_polls = now, 0
            self._fired_before_red = self._faults.fired.total()
        elif self._fired_before_red == self._faults.fired.total():  # else its "off" may be lost
            self._red_polls += now - self._red_since > _RED_S
            if self._red_polls >= _RED_POLLS:
                self._note_red("the red lamp was left on with no card; switch it off")

    def _heard(self, signal: Signal) -> None:
        if signal == "searching":
            self._note_red("a wait for a card lit the red lamp; activate with DelayTime 0")
        elif self._faults.exchanges:  # a host that has yet to start could not prevent it
            self._beeped_in, self._beeped_at = self._bay.changes, self._clock.monotonic()

    def _note_red(self, detail: str) -> None:
        """Once, since each poll would repeat it."""
        if not self._red_noted:
            self._red_noted = True
            self._note(Offence.RED_WHILE_IDLE, detail)

    def _observe(self, operation: Operation) -> None:
        name, presentation = operation.name, self._bay.changes
        changes = name in _MIFARE_CHANGES or (name == "apdu" and operation.data[:2] in _CHANGES)
        if operation.target != "card" or not changes or self._changed_in == presentation:
            return
        # Only the first change counts: a card may rest after its beep, and pay when the car stops.
        self._changed_in = presentation
        soon = self._clock.monotonic() - self._beeped_at < _TAKEN_WITHIN_S
        if self._beeped_in == presentation and soon:
            self._note(
                Offence.EARLY_BEEP,
                "one beep came before the card was changed; beep afterwards, "
                "and switch the reader's own beep off",
            )
