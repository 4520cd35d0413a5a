"""Turns polls, some of which miss, into presentations: one per time that a card is held up."""

from dataclasses import dataclass

from chargecard.readers.contract import Card, CardKind

MISSES_FOR_REMOVAL = 3


@dataclass(slots=True)
class Visit:
    """One presentation of one card."""

    uid: bytes
    card: str | None = None  # its number, once read
    spent: bool = False  # it has started, stopped or settled a session, and may start none
    idle: bool = False  # nothing more happens until the card is lifted
    awaits_ledger: bool = False  # its debit can go on once the ledger works
    interrupted: bool = False  # its last try failed
    failures: int = 0
    misses: int = 0
    missing_since_s: float = 0.0


def visit_key(card: Card) -> bytes:
    """The UID, or one shared key for cards that may draw a new UID at each activation."""
    random_uid = len(card.uid) == 4 and card.uid[0] == 0x08
    if card.kind is CardKind.TYPE_B or (card.kind is CardKind.TYPE_A and random_uid):
        return b""
    return card.uid


class Presence:
    """A card has left only after several polls in a row, over `removal_s`, did not see it.

    Each card is tracked apart, so two in one wallet that answer in turn arrive once each.
    A poll that failed says nothing about the field, and is not reported here.
    """

    def __init__(self, removal_s: float) -> None:
        self._removal_s = removal_s
        self.visits: dict[bytes, Visit] = {}

    def see(self, card: Card) -> Visit:
        visit = self.visits.setdefault(visit_key(card), Visit(card.uid))
        visit.misses = 0
        return visit

    def miss_others(self, seen: Visit | None, now_s: float) -> list[Visit]:
        """Count a miss for every visit but `seen`, and return those that have now ended."""
        ended = []
        for key, visit in list(self.visits.items()):
            if visit is seen:
                continue
            if not visit.misses:
                visit.missing_since_s = now_s
            visit.misses += 1
            long_enough = now_s - visit.missing_since_s >= self._removal_s
            if long_enough and visit.misses >= MISSES_FOR_REMOVAL:
                ended.append(self.visits.pop(key))
        return ended
