"""The card that a poll has found, and what the pile learns of it before the next poll."""

from dataclasses import dataclass, field

from billing.card_ids import card_names
from billing.session import Session
from chargecard.cards.errors import StatusError
from chargecard.cards.mifare import Record, ValueCard
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.results import CardInfo
from chargecard.readers.contract import Card, CardKind, Reader
from chargecard.service.platform import Verdict
from chargecard.service.questions import Question
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.standing import Standing
from chargecard.service.taps import Ask, Start

_BLOCKED = (0x6283, 0x6A81, 0x9303)


@dataclass(slots=True)
class PresentedCard:
    """A purse is known by its serial, any other card by its UID."""

    card: Card
    number: str
    purse: Purse | None = None
    info: CardInfo | None = None
    value: tuple[ValueCard, Record] | None = None  # a stored-value card
    value_is_read: bool = False
    standing: Standing = field(default_factory=Standing)
    start: Start | None = None  # set while the driver is here to charge
    draft: Session | None = None  # the session that would do that
    answer: Question | None = None  # its verified PIN, or the controller's word on an account
    last_session: str | None = None  # the last that it had to do with, when it was presented
    on_platform: bool = False  # an account card that a platform decides on
    verdict: Verdict | None = None  # once it has
    asked: Ask | None = None

    @property
    def key(self) -> bytes:
        return key_of(self.card)

    @property
    def serial(self) -> str | None:
        if self.value:
            return self.value[1].number
        return self.info.number if self.info else None

    @property
    def names(self) -> tuple[str, ...]:
        """Every number under which it may be listed."""
        uid = self.card.uid.hex().upper()
        return tuple(dict.fromkeys((self.number, uid, *card_names(uid, self.serial))))


def key_of(card: Card) -> bytes:
    """The UID, or one shared key for cards that may draw a new UID at each activation."""
    random_uid = len(card.uid) == 4 and card.uid[0] == 0x08
    if card.kind is CardKind.TYPE_B or (card.kind is CardKind.TYPE_A and random_uid):
        return b""
    return card.uid


def identify(card: Card, reader: Reader, profile: PurseProfile) -> PresentedCard:
    if card.kind in (CardKind.TYPE_A, CardKind.TYPE_B):
        purse = Purse(reader.card_apdu, profile)
        try:
            info = purse.select()
        except StatusError as error:
            if error.status in _BLOCKED:
                raise Refused(Refusal.BLOCKED, status=f"{error.status:04X}") from None
        else:
            return PresentedCard(card, info.number, purse, info)
    return PresentedCard(card, card.uid.hex().upper())
