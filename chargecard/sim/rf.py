"""The cards in a reader's RF field, each in its state of ISO 14443.

    idle --request--> ready --select--> active --RATS--> protocol
    ready --ATTRIB--> protocol, for type B
    any --halt or deselect--> halted --wake-up request--> ready

A ready or active type A card that hears what it does not expect falls back without a word, to
where it was before the request. A card in the protocol state ignores all but its own blocks, so
only a deselect or the loss of the field brings it back. A card never learns that its answer was
lost.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol, cast

from chargecard.readers.contract import CardKind
from chargecard.sim.contract import ContactlessChip
from chargecard.sim.mifare import MifareClassic


class VirtualCard(Protocol):
    """Anything that can lie on a reader. One with `process` is a CPU card."""

    uid: bytes

    def reset(self) -> bytes: ...

    def dump(self) -> dict[str, Any]: ...


def kind_of(card: VirtualCard) -> CardKind:
    if isinstance(card, MifareClassic):
        return CardKind.MIFARE
    # isinstance on a protocol is far slower than this.
    if not hasattr(card, "process"):
        return CardKind.OTHER
    return CardKind.TYPE_B if cast(ContactlessChip, card).type_b else CardKind.TYPE_A


class CardState(Enum):
    IDLE = auto()
    READY = auto()
    ACTIVE = auto()
    PROTOCOL = auto()
    HALTED = auto()


@dataclass(slots=True, eq=False)
class HeldCard:
    card: VirtualCard
    kind: CardKind
    state: CardState = CardState.IDLE
    rests_in: CardState = CardState.IDLE  # halted, once it has been
    last_step_lost: bool = False  # of the activation under way

    def rest(self, state: CardState) -> None:
        if self.state not in (CardState.IDLE, CardState.HALTED):
            self.card.reset()
        self.state = self.rests_in = state

    def fall_back(self) -> None:
        if self.state is not CardState.PROTOCOL:
            self.rest(self.rests_in)


class RfField:
    """`addressed` is the card that the reader last called, while it is there and has power."""

    def __init__(self) -> None:
        self.on = True
        self.addressed: HeldCard | None = None
        self.turns: list[HeldCard] = []  # the card that has waited longest comes first

    def hold(self, cards: Iterable[VirtualCard]) -> None:
        """Have just these cards in the field. Those that stay keep their states."""
        coming = {id(card): card for card in cards}
        for held in list(self.turns):
            if coming.pop(id(held.card), None) is None:
                held.rest(CardState.IDLE)
                self.turns.remove(held)
        self.turns += [HeldCard(card, kind_of(card)) for card in coming.values()]
        if self.addressed not in self.turns:
            self.addressed = None

    def switch(self, on: bool) -> None:
        self.on = on
        if not on:
            self.addressed = None
            for held in self.turns:
                held.rest(CardState.IDLE)

    def request(self, type_b: bool | None, *, halted_too: bool) -> HeldCard | None:
        """Every card of the type hears it. Of those that answer, each wins in turn."""
        self.on, winner = True, None
        for held in self.turns:
            is_b = held.kind is CardKind.TYPE_B
            if type_b not in (None, is_b) or held.state is CardState.PROTOCOL:
                continue
            if held.state in (CardState.READY, CardState.ACTIVE) and not is_b:
                held.fall_back()
            elif halted_too or held.state is not CardState.HALTED:
                winner = winner or held
        if winner:
            self.turns.remove(winner)
            self.turns.append(winner)
            self.addressed, winner.last_step_lost = winner, False
        return winner
