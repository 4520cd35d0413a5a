"""What every emulated reader holds: the RF field, the SAM slots, the lights and the buzzer.

Every family reaches cards and SAMs only through a `Bay`, so that faults, the judge and
observers work the same on them all.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, cast

from chargecard.readers.contract import Card, CardKind, KeyType
from chargecard.sim.contract import Chip, ContactlessChip, Silent
from chargecard.sim.mifare import MifareClassic, Refused, ValueMode
from chargecard.sim.options import Habits
from chargecard.sim.t0 import T0

Target = Literal["card", "sam"]
OPERATIONS = (
    *("activate", "apdu", "power_on", "authenticate", "read", "write"),
    *("increment", "decrement", "restore", "transfer"),
)


class VirtualCard(Protocol):
    """Anything that can lie on a reader. One with `process` is a CPU card."""

    uid: bytes

    def reset(self) -> bytes: ...

    def dump(self) -> dict[str, Any]: ...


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
        self.card: VirtualCard | None = None  # the one that the reader last spoke to, or the first
        self.active = False
        self.field_on = True
        self.changes = 0  # counts arrivals and removals
        self.sams: dict[int, Chip] = {}
        self.green = self.red = False
        self.beeps: deque[tuple[int, int]] = deque(maxlen=100)  # duration_ms, times
        self.display = ""
        self.before: list[Hook] = []
        self.after: list[Hook] = []
        self.on_change: list[Callable[[], None]] = []
        # Set by `Faults`: given an operation and the means to run it, returns the answer.
        self.interfere: Callable[[Operation, Callable[[], bytes]], bytes] | None = None
        self._powered: dict[int, T0] = {}
        self._worked_ms = 0
        self._turns: list[VirtualCard] = []  # the card that has waited longest comes first

    # What people do.

    def present(self, card: VirtualCard, *others: VirtualCard) -> None:
        """Hold cards up together, in place of any others. They answer the polls in turn."""
        with self.lock:
            self.deactivate()
            self._turns = []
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
        self.cards = tuple(dict.fromkeys(cards))
        self._turns = [c for c in dict.fromkeys([*self._turns, *cards]) if c in self.cards]
        if self.card not in self.cards or not self.active:
            self.deactivate()
            self.card = next(iter(self._turns), None)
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
        self.green = self.red = False
        self.display = ""

    def take_time(self) -> float:
        """How many seconds the cards and SAMs have worked since the last call."""
        worked_ms, self._worked_ms = self._worked_ms, 0
        return worked_ms / 1000

    def beep(self, duration_ms: int, times: int = 1) -> None:
        self.beeps.append((duration_ms, times))

    def set_field(self, on: bool) -> None:
        self.field_on = on
        if not on:
            self.deactivate()

    def deactivate(self) -> None:
        if self.active and self.card is not None:
            self.card.reset()
        self.active = False

    def activate(self, type_b: bool | None = None) -> Card | None:
        """Switch the field on and activate the next card afresh. `atr` is a CPU card's ATS."""
        self.field_on, self.active = True, False
        for card in self._turns:
            if type_b in (None, kind_of(card) is CardKind.TYPE_B):
                break
        else:
            return None
        self._turns.remove(card)
        self._turns.append(card)
        self.card = card
        try:
            ats = self._run(Operation("card", "activate", card), card.reset)
        except Silent:
            return None
        self.active = self.card is card
        return Card(card.uid, kind_of(card), ats)

    def on_card(
        self,
        name: str,
        action: Callable[[], bytes | None],
        data: bytes = b"",
        block: int | None = None,
    ) -> bytes:
        """Run `action` as an operation on the active card: for a family's own kinds of card."""
        operation = Operation("card", name, self._active_card(), data, block)
        try:
            return self._run(operation, action)
        except (Silent, Refused):
            self.deactivate()
            raise

    def card_apdu(self, apdu: bytes) -> bytes:
        card = self._active_card()
        if not hasattr(card, "process"):
            self.deactivate()
            raise Silent("this card takes no APDU")
        return self.on_card("apdu", lambda: cast(Chip, card).process(apdu), apdu)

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
        self._powered[slot] = T0()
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

        return self._powered[slot].exchange(apdu, process) if self.t0 else process(apdu)

    def _active_card(self) -> VirtualCard:
        if self.card is None or not self.active:
            raise NotActive("no card is activated")
        return self.card

    def _mifare(self) -> MifareClassic:
        card = self._active_card()
        if not isinstance(card, MifareClassic):
            self.deactivate()
            raise Refused("this card is not a Mifare Classic")
        return card

    def _run(self, operation: Operation, action: Callable[[], bytes | None]) -> bytes:
        def run() -> bytes:
            # A hook or a fault may just have taken the card away.
            if operation.target == "card" and operation.chip is not self.card:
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


def kind_of(card: VirtualCard) -> CardKind:
    if isinstance(card, MifareClassic):
        return CardKind.MIFARE
    # isinstance on a protocol is far slower than this.
    if not hasattr(card, "process"):
        return CardKind.OTHER
    return CardKind.TYPE_B if cast(ContactlessChip, card).type_b else CardKind.TYPE_A
