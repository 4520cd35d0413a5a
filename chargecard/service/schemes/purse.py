"""What the two ways to pay from a purse card have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from chargecard.cards.errors import NotGenuine, StatusError
from chargecard.cards.purse import Purse
from chargecard.cards.results import CardInfo, LockProof, LogEntry
from chargecard.service.hardware import OpenSam
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Holder, Till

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


def purse_of(holder: Holder) -> tuple[Purse, CardInfo]:
    """For a card that has an open purse session. Another kind may carry the same number."""
    if holder.purse is None or holder.info is None:
        raise Refused(Refusal.FOREIGN_CARD)
    return holder.purse, holder.info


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


@contextmanager
def asking_sam(till: Till, slot: int) -> Iterator[None]:
    """A SAM that lacks the card's key is not at fault."""
    with till.hardware.blaming_sam(slot):
        try:
            yield
        except StatusError as error:
            if error.status in _UNKNOWN_KEY:
                raise Refused(Refusal.FOREIGN_CARD, status=f"{error.status:04X}") from None
            raise


def ready_sam(till: Till, holder: Holder, connector: int) -> tuple[OpenSam, bytes]:
    """A SAM that is free for this card, and the card's diversification factors."""
    chip = till.hardware.sam(till.claim_sam(connector))
    return chip, _introduce(till, holder, chip)


def read_lock_proof(till: Till, holder: Holder) -> LockProof | None:
    return ask_card(till, holder, Purse.lock_proof)


def ask_card(till: Till, holder: Holder, question: Callable[[Purse], T]) -> T:
    """For what some cards answer only after mutual authentication."""
    purse, _ = purse_of(holder)
    try:
        return question(purse)
    except StatusError as error:
        if error.status != NOT_AUTHORISED or not till.settings.cards.purse.mutual_authentication:
            raise
    _introduce(till, holder, till.hardware.sam(till.hardware.slot_for(1)))
    return question(purse)


def _introduce(till: Till, holder: Holder, chip: OpenSam) -> bytes:
    purse, info = purse_of(holder)
    profile = till.settings.cards.purse
    factors = profile.factors(info.serial, info.issuer)
    if profile.mutual_authentication:
        chip.sam.authenticate(purse, factors=factors, random=till.random(8))
    return factors


def read_log(purse: Purse) -> list[LogEntry]:
    """The card's log, or nothing where it shows none."""
    try:
        return purse.log()
    except StatusError:
        return []
