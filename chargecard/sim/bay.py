"""What every emulated reader holds: the RF field, the SAM slots, the lights and the buzzer.

Every family reaches cards and SAMs only through a `Bay`, so that faults, the judge and
observers work the same on them all.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, cast

from chargecard.readers.contract import Card, CardKind, KeyType
from chargecard.sim.contract import Chip, Silent
from chargecard.sim.mifare import MifareClassic, Refused, ValueMode
from chargecard.sim.options import Habits
from chargecard.sim.rf import CardState, HeldCard, RfField
from chargecard.sim.rf import VirtualCard as VirtualCard
from chargecard.sim.rf import kind_of as kind_of
from chargecard.sim.t0 import T0

Target = Literal["card", "sam"]
# One beep, which tells a driver to take the card; or a red lamp that the host did not ask for.
Signal = Literal["beep", "searching"]
OPERATIONS = (
    *("activate", "apdu", "power_on", "authenticate", "read", "write"),
    *("increment", "decrement", "restore", "transfer"),
)
_WRONG_LENGTH = b"\x67\x00"


class NotActive(Silent):
    """No card is activated, or the SAM slot is empty or unpowered. Nothing ran."""


@dataclass(slots=True)
class Operation:
    """One command to a card or SAM. `name` is one of `OPERATIONS`, or a family's own.

    `data` is the APDU, the block's new content or the amount, and never a Mifare key. `block`
    is the one written, where one is. `answer` is set for the `after` hooks.
    """

    target: Target
    name: str
    chip: VirtualCard | Chip
    data: bytes = b""
    block: int | None = None
    slot: int | None = None
    answer: bytes = b""


Hook = Callable[[Operation], None]


class Bay:
    """Card operations raise `Silent` for no answer; Mifare ones raise `Refused` too.

    `before` hooks run before each operation, and `after` hooks once it has taken effect. What a
    hook raises reaches the host's own call on a simulated line, which is how to crash it there.
    Whoever shares a bay between threads holds `lock` round each use.
    """

    def __init__(self, *, t0: bool = False, habits: Habits | None = None) -> None:
        self.habits = habits or Habits()
        self.lock = threading.RLock()
        self.t0 = t0  # SAMs answer 61xx and 6Cxx
        self.cards: tuple[VirtualCard, ...] = ()  # all that are in the field
        self.rf = RfField()
        self.changes = 0  # counts arrivals and removals
        self.mishaps = 0  # counts the activations that a fault has spoilt
        self.sams: dict[int, Chip] = {}
        self.green = self._red = False
        self.searching = False  # the reader has lit the red lamp by itself
        self.flashes = 0  # of the reader's own LED, at the sight of a card
        self.beeps: deque[tuple[int, int]] = deque(maxlen=100)  # duration_ms, times
        self.display = ""
        self.before: list[Hook] = []
        self.after: list[Hook] = []
        self.on_change: list[Callable[[], None]] = []
        self.on_signal: list[Callable[[Signal], None]] = []
        # Set by `Faults`: given an operation and the means to run it, returns the answer.
        self.interfere: Callable[[Operation, Callable[[], bytes]], bytes] | None = None
        self._powered: dict[int, T0] = {}
        self._worked_ms = 0
        self._card_t0: T0 | None = None

    @property
    def card(self) -> VirtualCard | None:
        """The card that the reader last called, or else the one whose turn it is."""
        held = self.rf.addressed or next(iter(self.rf.turns), None)
        return held.card if held else None

    @property
    def state(self) -> CardState:
        """That of the card which the reader last called."""
        return self.rf.addressed.state if self.rf.addressed else CardState.IDLE

    @property
    def active(self) -> bool:
        return self.state in (CardState.ACTIVE, CardState.PROTOCOL)

    @property
    def field_on(self) -> bool:
        return self.rf.on

    @property
    def red(self) -> bool:
        """The lamp as a driver sees it."""
        return self._red or self.searching

    @red.setter
    def red(self, on: bool) -> None:
        self._red = on

    # What people do.

    def present(self, card: VirtualCard, *others: VirtualCard) -> None:
        """Hold cards up together, in place of any others. They answer the polls in turn."""
        with self.lock:
            self.rf.hold(())
            self._change((card, *others))

    def add(self, card: VirtualCard) -> None:
        """Bring one more card into the field. The others are not disturbed."""
        with self.lock:
            self._change((*self.cards, card))

    def remove(self, card: VirtualCard | None = None) -> None:
        """Take one card away, or all of them."""
        with self.lock:
            self._change(() if card is None else [c for c in self.cards if c is not card])

    def insert_sam(self, slot: int, sam: Chip) -> None:
        """Slots count from 1."""
        self.sam_power_off(slot)
        self.sams[slot] = sam

    def _change(self, cards: Sequence[VirtualCard]) -> None:
        self.rf.hold(cards)
        self.cards = tuple({id(card): card for card in cards}.values())
        self.changes += 1
        self.notify()

    def notify(self) -> None:
        """Wake whatever serves this bay, after a change made from outside its thread."""
        with self.lock:
            for listener in self.on_change:
                listener()

    # What a reader does.

    def restart(self) -> None:
        """The reader lost power."""
        self.set_field(False)
        self._powered.clear()
        self._worked_ms = 0
        self.green = self.red = self.searching = False
        self.display = ""

    def take_time(self) -> float:
        """How many seconds the cards and SAMs have worked since the last call."""
        worked_ms, self._worked_ms = self._worked_ms, 0
        return worked_ms / 1000

    def beep(self, duration_ms: int, times: int = 1) -> None:
        self.beeps.append((duration_ms, times))
        if times == 1:
            self._signal("beep")

    def show_search(self) -> None:
        """Light the red lamp until `searching` is cleared."""
        self.searching = True
        self._signal("searching")

    def _signal(self, signal: Signal) -> None:
        for listener in self.on_signal:
            listener(signal)

    def set_field(self, on: bool) -> None:
        self.rf.switch(on)

    def request(self, type_b: bool | None = None, *, halted_too: bool = True) -> Card:
        """Switch the field on, and make a card ready. `atr` is the ATS that RATS will bring."""
        held = self.rf.request(type_b, halted_too=halted_too)
        if held is None:
            raise Silent("no card answers the request")

        def wake() -> bytes:
            self._card_t0 = T0(bare_9000=True) if self.habits.bare_9000 else None
            held.state = CardState.READY
            return held.card.reset()

        ats = self._run(Operation("card", "activate", held.card), wake)
        return Card(held.card.uid, held.kind, ats)

    def select(self) -> None:
        """End the anticollision of a ready type A card."""
        held = self._in_state(CardState.READY)
        held.state = CardState.ACTIVE
        if held.last_step_lost and held.kind is not CardKind.TYPE_A:
            raise Silent("the card's SAK was lost")

    def enter_protocol(self) -> None:
        """RATS, or ATTRIB for type B."""
        kind = self.rf.addressed.kind if self.rf.addressed else None
        held = self._in_state(CardState.READY if kind is CardKind.TYPE_B else CardState.ACTIVE)
        if kind not in (CardKind.TYPE_A, CardKind.TYPE_B):
            held.fall_back()
            raise Silent("this card is no CPU card")
        held.state = CardState.PROTOCOL
        if held.last_step_lost:
            raise Silent("the card's answer was lost")

    def halt(self) -> None:
        if self.rf.addressed:
            self.rf.addressed.rest(CardState.HALTED)

    def deactivate(self) -> None:
        """The card hears a command that it does not expect."""
        if self.rf.addressed:
            self.rf.addressed.fall_back()

    def poll(self) -> Card | None:
        """Every step of an activation, of cards in whatever states they are."""
        try:
            card = self.request()
        except Silent:
            return None
        try:
            if card.kind is not CardKind.TYPE_B:
                self.select()
            if card.kind in (CardKind.TYPE_A, CardKind.TYPE_B):
                self.enter_protocol()
        except Silent:
            self.rf.addressed = None  # the reader has no session with it
            return None
        return card

    def activate(self) -> Card | None:
        """Switch the field off and on, and `poll`."""
        self.set_field(False)
        return self.poll()

    def on_card(
        self,
        name: str,
        action: Callable[[], bytes | None],
        data: bytes = b"",
        block: int | None = None,
        *,
        forgiving: bool = False,
    ) -> bytes:
        """Run `action` as an operation on the active card: for a family's own kinds of card.

        Unless it is `forgiving`, a storage card falls back once it has refused something.
        """
        operation = Operation("card", name, self._active_card(), data, block)
        try:
            return self._run(operation, action)
        except Refused:
            if not forgiving:
                self.deactivate()
            raise

    def card_apdu(self, apdu: bytes) -> bytes:
        self._active_card()
        card = cast(Chip, self._in_state(CardState.PROTOCOL).card)

        def run(command: bytes) -> bytes:
            lacks_le = self.habits.needs_le and _is_internal_authenticate_without_le(command)
            return _WRONG_LENGTH if lacks_le else card.process(command)

        def process(command: bytes) -> bytes:
            return self.on_card("apdu", lambda: run(command), command)

        return self._card_t0.exchange(apdu, process) if self._card_t0 else process(apdu)

    def authenticate(
        self, block: int, key: bytes, key_type: KeyType = "A", uid: bytes | None = None
    ) -> None:
        """`uid`, where the family's command carries one, must be the UID's last four bytes."""
        card = self._mifare()
        if uid is not None and uid != card.uid[-4:]:
            self.deactivate()
            raise Refused("the UID is another card's")
        self.on_card("authenticate", lambda: card.authenticate(block, key, key_type), block=block)

    def read_block(self, block: int) -> bytes:
        card = self._mifare()
        return self.on_card("read", lambda: card.read(block), block=block)

    def write_block(self, block: int, data: bytes) -> None:
        card = self._mifare()
        self.on_card("write", lambda: card.write(block, data), data, block)

    def change_value(self, mode: ValueMode, block: int, amount: int, to: int | None) -> None:
        """Calculate, then transfer to block `to`. With None the result waits for `transfer`."""
        card = self._mifare()

        def action() -> None:
            card.calculate(mode, block, amount)
            if to is not None:
                card.transfer(to)

        self.on_card(mode, action, amount.to_bytes(8, "big", signed=True), to)

    def transfer(self, block: int) -> None:
        card = self._mifare()
        self.on_card("transfer", lambda: card.transfer(block), block=block)

    def sam_powered(self, slot: int) -> bool:
        return slot in self._powered

    def sam_power_on(self, slot: int) -> bytes:
        """Power or reset a SAM, and return its ATR."""
        sam = self.sams.get(slot)
        if sam is None:
            raise NotActive(f"SAM slot {slot} is empty")
        atr = self._run(Operation("sam", "power_on", sam, slot=slot), sam.reset)
        self._powered[slot] = T0(bare_9000=self.habits.bare_9000)
        return atr

    def sam_power_off(self, slot: int) -> None:
        self._powered.pop(slot, None)

    def sam_apdu(self, slot: int, apdu: bytes) -> bytes:
        if slot not in self._powered:
            raise NotActive(f"SAM slot {slot} is not powered")
        sam = self.sams[slot]

        def process(command: bytes) -> bytes:
            operation = Operation("sam", "apdu", sam, command, slot=slot)
            return self._run(operation, lambda: sam.process(command))

        shows_t0 = self.t0 or self.habits.bare_9000
        return self._powered[slot].exchange(apdu, process) if shows_t0 else process(apdu)

    def _in_state(self, state: CardState) -> HeldCard:
        held = self.rf.addressed
        if held is None or held.state is not state:
            self.deactivate()
            raise Silent("no card is in the state for this command")
        return held

    def _active_card(self) -> VirtualCard:
        if self.rf.addressed is None or not self.active:
            raise NotActive("no card is activated")
        return self.rf.addressed.card

    def _mifare(self) -> MifareClassic:
        card = self._active_card()
        if not isinstance(card, MifareClassic):
            self.deactivate()
            raise Refused("this card is not a Mifare Classic")
        return card

    def _run(self, operation: Operation, action: Callable[[], bytes | None]) -> bytes:
        def run() -> bytes:
            # A hook or a fault may just have taken the card away.
            held = self.rf.addressed
            if operation.target == "card" and (held is None or held.card is not operation.chip):
                raise Silent("the card has left")
            self._worked_ms += self._duration_ms(operation)
            operation.answer = action() or b""
            for hook in self.after:
                hook(operation)
            return operation.answer

        for hook in self.before:
            hook(operation)
        return self.interfere(operation, run) if self.interfere else run()

    def _duration_ms(self, operation: Operation) -> int:
        if operation.name == "apdu":
            return self.habits.card_ms if operation.target == "card" else self.habits.sam_ms
        return 0 if operation.name in ("activate", "power_on") else self.habits.mifare_ms


def _is_internal_authenticate_without_le(apdu: bytes) -> bool:
    return apdu.startswith(b"\x00\x88") and len(apdu) > 5 and len(apdu) == 5 + apdu[4]
