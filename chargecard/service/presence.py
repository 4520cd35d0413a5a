"""Turns polls, some of which miss, into presentations: one per time that cards are held up."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from billing.session import WrongTransition
from chargecard.readers.contract import Card
from chargecard.service.presented import PresentedCard, key_of
from chargecard.service.taps import Start

MISSES_FOR_REMOVAL = 3
STALE_S = 5.0  # a card that was last seen so long ago, as before an outage, is no company


class Phase(Enum):
    OPEN = auto()  # it has done nothing, and any of its cards may act
    STARTING = auto()  # one card means to start a session, and has none yet
    STARTED = auto()  # that card has its session, and will pay for it if it stays
    CLOSING = auto()  # one card has come to stop or settle its session
    STALLED = auto()  # its session can go on once the ledger works
    DONE = auto()


class Turn(Enum):
    START = auto()
    BEGIN = auto()  # the session is stored
    CLOSE = auto()
    UNDO = auto()  # the session has come to nothing
    REFUSE = auto()
    STALL = auto()
    FINISH = auto()


# One presentation does one thing, however many cards it has and however long they rest. Only a
# session that came to nothing leads back, and only a card that had nothing to close, or was refused
# before it had a session, leaves the presentation open to another.
_UNBOUND = {
    Turn.START: Phase.STARTING,
    Turn.BEGIN: Phase.STARTED,
    Turn.CLOSE: Phase.CLOSING,
    Turn.REFUSE: Phase.OPEN,
    Turn.FINISH: Phase.DONE,
}
_BOUND = {
    Turn.REFUSE: Phase.DONE,
    Turn.STALL: Phase.STALLED,
    Turn.FINISH: Phase.DONE,
}
_TURNS: dict[Phase, dict[Turn, Phase]] = {
    Phase.OPEN: _UNBOUND,
    Phase.STARTING: _UNBOUND,
    Phase.STARTED: _BOUND | {Turn.UNDO: Phase.STARTING},
    Phase.CLOSING: _BOUND | {Turn.UNDO: Phase.OPEN},
    Phase.STALLED: {Turn.BEGIN: Phase.STARTED},
    Phase.DONE: {},
}


@dataclass(slots=True)
class Sighting:
    """One card in the field, as the polls show it. Cards with random UIDs share one."""

    key: bytes
    uid: bytes
    number: str | None = None  # once it has been read
    serial: str = ""  # a purse's, which stays when the UID changes
    refused: set[str] = field(default_factory=set)  # by `serial`
    polls: int = 0
    failures: int = 0
    misses: int = 0
    missing_since_s: float = 0.0
    seen_s: float = math.inf  # a card from before a restart counts as just seen


@dataclass(slots=True)
class Presentation:
    changed: Callable[[], None]
    cards: dict[bytes, Sighting] = field(default_factory=dict)
    phase: Phase = Phase.OPEN
    # The card that acts, what it came to start, and its session. `OPEN` has none of them.
    key: bytes | None = None
    number: str | None = None
    start: Start | None = None
    session_id: str | None = None
    refused_start: Start | None = None  # the cards that came with that one are for the same car
    failure: Exception | None = None  # of its last try
    idle_polls: int = 0  # since its last try
    gave_way: set[bytes] = field(default_factory=set)

    @property
    def has_session(self) -> bool:
        return self.phase in (Phase.STARTED, Phase.CLOSING)

    @property
    def has_unread_card(self) -> bool:
        return any(each.number is None and not each.refused for each in self.cards.values())

    def is_first_sight(self, sighting: Sighting) -> bool:
        """Whether a card is new, and no other has just answered with it."""
        others = (each for each in self.cards.values() if each is not sighting)
        gone = all(each.misses > 1 or sighting.seen_s - each.seen_s > STALE_S for each in others)
        return self.phase is Phase.OPEN and sighting.polls == 1 and gone

    def gives_way(self, card: PresentedCard) -> bool:
        """True once for each card, so that any other that is held up with it acts first."""
        first = self.phase is Phase.OPEN and card.key not in self.gave_way
        self.gave_way.add(card.key)
        return first

    def turn(self, turn: Turn, card: PresentedCard | None = None) -> None:
        if turn not in _TURNS[self.phase]:
            raise WrongTransition(f"a presentation cannot {turn} from {self.phase}")
        self.phase = _TURNS[self.phase][turn]
        if self.phase is Phase.OPEN:
            self.refused_start = self.start or self.refused_start
            self.key = self.number = self.start = self.session_id = None
        elif card:
            self.key, self.number = card.key, card.number
        self.changed()


class Presence:
    """A card has left only after several polls in a row, over `removal_s`, did not see it.

    A poll that failed says nothing about the field, and is not reported here. `remember` gets the
    cards that have been served, so that a restart does not take them for a new tap.
    """

    def __init__(self, removal_s: float, remember: Callable[[list[Any]], None]) -> None:
        self._removal_s = removal_s
        self._remember = remember
        self._remembered: list[Any] = []
        self.presentation = Presentation(self.save)
        # Cards that came after the others had been served. They are the next presentation if
        # those never answer again.
        self.latecomers: dict[bytes, Sighting] = {}

    def see(self, card: Card, now_s: float) -> Sighting:
        now, key = self.presentation, key_of(card)
        sighting = now.cards.get(key) or self.latecomers.get(key)
        if sighting is None:
            waited = now.idle_polls or any(each.misses for each in now.cards.values())
            late = now.phase is not Phase.OPEN and waited
            now.refused_start = None if waited else now.refused_start
            sighting = (self.latecomers if late else now.cards)[key] = Sighting(key, card.uid)
            self.save()
        sighting.polls += 1
        sighting.misses, sighting.seen_s = 0, now_s
        return sighting

    def join_latecomers(self) -> list[Sighting]:
        """An earlier card has answered after them, so they are held up together with it."""
        joined, self.latecomers = self.latecomers, {}
        if joined:
            self.presentation.cards |= joined
            self.save()
        return list(joined.values())

    def miss_others(self, seen: Sighting | None, now_s: float) -> list[Sighting]:
        """Count a miss for every card but `seen`, and return those that have now left."""
        left = []
        for cards in (self.presentation.cards, self.latecomers):
            for each in [each for each in cards.values() if each is not seen]:
                if not each.misses:
                    each.missing_since_s = now_s
                each.misses += 1
                long_enough = now_s - each.missing_since_s >= self._removal_s
                if long_enough and each.misses >= MISSES_FOR_REMOVAL:
                    left.append(cards.pop(each.key))
        if left and not self.presentation.cards:
            self.presentation, self.latecomers = Presentation(self.save, self.latecomers), {}
        if left:
            self.save()
        return left

    def restore(self, remembered: list[Any], card: Card | None) -> None:
        """`card` is what lies on the reader after a restart. The first row's card had acted."""
        self._remembered = remembered
        cards = {
            bytes.fromhex(key): Sighting(bytes.fromhex(key), bytes.fromhex(uid), number)
            for key, uid, number in remembered
        }
        if card and key_of(card) in cards:
            first = next(iter(cards.values()))
            self.presentation = Presentation(self.save, cards, key=first.key, number=first.number)
        else:
            self.save()

    def save(self) -> None:
        now = self.presentation
        cards = sorted(now.cards.values(), key=lambda each: each.key != now.key)
        served = now.phase is not Phase.OPEN or any(each.refused for each in cards)
        rows = [
            [each.key.hex(), each.uid.hex(), now.number if each.key == now.key else each.number]
            for each in (cards if served else ())
        ]
        if rows != self._remembered:
            self._remembered = rows
            self._remember(rows)
