"""What the two ways to pay from a purse card have in common."""

from collections.abc import Iterator
from contextlib import contextmanager

from chargecard.cards.errors import NotGenuine, StatusError
from chargecard.cards.purse import Purse
from chargecard.cards.results import CardInfo, LogEntry
from chargecard.service.hardware import OpenSam
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Holder, Till

WRONG_MAC = 0x9302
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
    purse, info = purse_of(holder)
    profile = till.settings.cards.purse
    chip = till.hardware.sam(till.claim_sam(connector))
    factors = profile.factors(info.serial, info.issuer)
    if profile.mutual_authentication:
        chip.sam.authenticate(purse, factors=factors, random=till.random(8))
    return chip, factors


def read_log(purse: Purse) -> list[LogEntry]:
    """The card's log, or nothing where it shows none."""
    try:
        return purse.log()
    except StatusError:
        return []
