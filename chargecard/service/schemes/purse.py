"""What the two ways to pay from a purse card have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from billing.session import Session
from chargecard.cards.errors import NotGenuine, StatusError
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.results import CardInfo, LogEntry
from chargecard.service.charging import Charging
from chargecard.service.hardware import Hardware, OpenSam
from chargecard.service.pile_time import PileTime
from chargecard.service.presented import PresentedCard
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Payment
from chargecard.service.store import SessionStore
from chargecard.settings import CardSettings

T = TypeVar("T")

WRONG_MAC = 0x9302
NOT_AUTHORISED = 0x6982
_UNKNOWN_KEY = (0x9403, 0x6A88)
_REFUSALS = {
    WRONG_MAC: Refusal.FORGED_CARD,
    0x6300: Refusal.FORGED_CARD,
    0x9303: Refusal.BLOCKED,
    0x6983: Refusal.BLOCKED,
    0x9401: Refusal.LOW_BALANCE,
    0x9402: Refusal.EXPIRED,  # its counter is used up
    0x9408: Refusal.NEEDS_UNLOCK,
    **dict.fromkeys(_UNKNOWN_KEY, Refusal.FOREIGN_CARD),
}


def purse_of(card: PresentedCard) -> tuple[Purse, CardInfo]:
    """For a card that has an open purse session. Another kind may carry the same number."""
    if card.purse is None or card.info is None:
        raise Refused(Refusal.FOREIGN_CARD)
    return card.purse, card.info


@contextmanager
def naming_refusals() -> Iterator[None]:
    """Turn the statuses that no second try will change into refusals."""
    try:
        yield
    except NotGenuine:
        raise Refused(Refusal.FORGED_CARD) from None
    except StatusError as error:
        if error.status not in _REFUSALS:
            raise
        raise Refused(_REFUSALS[error.status], status=f"{error.status:04X}") from None


@dataclass
class PurseSams:
    """The SAMs as purses use them. `vacate` has a session give up its SAM, if it is time to."""

    _store: SessionStore
    hardware: Hardware
    _profile: PurseProfile
    _random: Callable[[int], bytes]
    _vacate: Callable[[Session], None]

    def ready(self, card: PresentedCard) -> tuple[OpenSam, bytes]:
        """A SAM that is free for this card, and the card's diversification factors."""
        assert card.start is not None
        chip = self.hardware.sam(self._claim(card.start.connector))
        return chip, self.introduce(card, chip)

    def idle_slot(self, connector: int) -> int | None:
        """The connector's slot, if its SAM works and holds no lock."""
        slot = self.hardware.slot_for(connector)
        idle = slot in self.hardware.terminal_ids() and not self._store.locks_in(slot)
        return slot if idle else None

    @contextmanager
    def asking(self, slot: int) -> Iterator[None]:
        """A SAM that lacks the card's key is not at fault."""
        with self.hardware.blaming_sam(slot):
            try:
                yield
            except StatusError as error:
                if error.status in _UNKNOWN_KEY:
                    raise Refused(Refusal.FOREIGN_CARD, status=f"{error.status:04X}") from None
                raise

    def ask_card(self, card: PresentedCard, question: Callable[[Purse], T]) -> T:
        """For what some cards answer only after mutual authentication."""
        purse, _ = purse_of(card)
        try:
            return question(purse)
        except StatusError as error:
            if error.status != NOT_AUTHORISED or not self._profile.mutual_authentication:
                raise
        self.introduce(card, self.hardware.sam(self.hardware.slot_for(1)))
        return question(purse)

    def introduce(self, card: PresentedCard, chip: OpenSam) -> bytes:
        purse, info = purse_of(card)
        factors = self._profile.factors(info.serial, info.issuer)
        if self._profile.mutual_authentication:
            chip.sam.authenticate(purse, factors=factors, random=self._random(8))
        return factors

    def _claim(self, connector: int) -> int:
        """The slot in which a new lock overwrites no other."""
        slot = self.hardware.slot_for(connector)
        for lock in self._store.locks_in(slot):
            # A card that came before its car has taken this connector's SAM: take that card's.
            if lock.on_connector and self.hardware.slot_for(lock.connector) != slot:
                slot = self.hardware.slot_for(lock.connector)
                break
        for lock in self._store.locks_in(slot):
            self._vacate(lock)
        locks = self._store.locks_in(slot)
        if len(locks) >= self._profile.sam_open_locks or not all(each.confirmed for each in locks):
            raise Refused(Refusal.SAM_BUSY, connector=locks[0].connector)
        return slot


@dataclass
class PursePayment(Payment):
    _store: SessionStore
    _charging: Charging
    _sams: PurseSams
    _time: PileTime
    _cards: CardSettings

    def __post_init__(self) -> None:
        self.unit = self._cards.purse.unit

    def takes(self, card: PresentedCard) -> bool:
        return card.purse is not None


def read_log(purse: Purse) -> list[LogEntry]:
    """The card's log, or nothing where it shows none."""
    try:
        return purse.log()
    except StatusError:
        return []
