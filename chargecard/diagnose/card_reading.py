"""Reads the card on the reader. No PIN, no INITIALIZE and no write: nothing that a card counts."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import Literal

from billing.card_ids import card_names
from billing.session import Scheme
from chargecard.cards import fields
from chargecard.cards.errors import CardError, NoGreyLock, NoRecord, StatusError
from chargecard.cards.mifare import SamKeys, ValueCard
from chargecard.cards.purse import Purse
from chargecard.cards.results import LockStatus
from chargecard.cards.sam import Sam
from chargecard.readers.contract import (
    AuthenticationFailed,
    Card,
    CardKind,
    Reader,
    ReaderError,
    ReaderOffline,
)
from chargecard.settings import CardSettings

_BLOCKED = (0x6283, 0x6A81, 0x9303)
_TRIES = 3


@dataclass(frozen=True, slots=True)
class Lock:
    terminal: str
    when: str  # as the card has it: the locking pile's local time


@dataclass(frozen=True, slots=True)
class CardFacts:
    """`number` is what the ledger knows the card by. `unread` is a Mifare card with no SAM free."""

    kind: Literal["purse", "value", "plain", "unread", "blocked", "damaged", "unreadable"]
    number: str
    uid: str
    balance: Decimal | None = None
    start: date | None = None
    expiry: date | None = None
    lock: Lock | None = None
    can_lock: bool = True
    counter: int | None = None
    error: str = ""
    serial: str | None = None  # where the service would read it too

    @property
    def names(self) -> tuple[str, ...]:
        """What the service looks up on the lists."""
        names = (self.number, self.uid, *card_names(self.uid, self.serial))
        return tuple(dict.fromkeys(filter(None, names)))


def read_card(
    reader: Reader, cards: CardSettings, value_sam: Sam | None, wait_ms: int
) -> CardFacts | None:
    """`value_sam` has its application selected, and holds no lock."""
    facts = None
    for _ in range(_TRIES):
        if (card := reader.find_card(wait_ms)) is None:
            break
        uid = card.uid.hex().upper()
        facts = CardFacts("plain", uid, uid)
        try:
            if card.kind is CardKind.MIFARE:
                return _read_value(reader, card, cards, value_sam, facts)
            return facts if card.kind is CardKind.OTHER else _read_purse(reader, cards, facts)
        except ReaderOffline:
            raise
        except AuthenticationFailed:
            continue  # another issuer's card, unless the next try does better
        except (ReaderError, CardError) as error:
            facts = replace(facts, kind="unreadable", error=str(error))
    return facts


def _read_purse(reader: Reader, cards: CardSettings, plain: CardFacts) -> CardFacts:
    purse = Purse(reader.card_apdu, cards.purse)
    try:
        info = purse.select()
    except StatusError as error:
        return replace(plain, kind="blocked") if error.status in _BLOCKED else plain
    facts = CardFacts(
        "purse", info.number, plain.uid, start=info.start, expiry=info.expiry, serial=info.number
    )
    # Some cards tell these only after the PIN.
    with suppress(StatusError):
        facts = replace(facts, balance=purse.balance() * cards.purse.unit)
    try:
        proof = purse.lock_proof()
    except StatusError as error:
        return replace(facts, can_lock=not isinstance(error, NoGreyLock))
    if proof and proof.status is LockStatus.LOCKED:
        return replace(facts, lock=_lock(proof.terminal_id, proof.when))
    return facts


def _read_value(
    reader: Reader, card: Card, cards: CardSettings, sam: Sam | None, plain: CardFacts
) -> CardFacts:
    if sam is None:
        return replace(plain, kind="unread")
    try:
        record = ValueCard(reader, card.uid, SamKeys(sam, cards.mifare), cards.mifare).read()
    except NoRecord:
        return replace(plain, kind="damaged")
    except StatusError:  # the SAM has no Mifare keys
        return plain
    return replace(
        plain,
        kind="value",
        balance=record.balance * cards.mifare.unit,
        lock=_lock(record.terminal_id, record.when) if record.locked else None,
        counter=record.counter,
        serial=record.number if cards.accepts(Scheme.STORED_VALUE) else None,
    )


def _lock(terminal_id: bytes, when: bytes) -> Lock:
    moment = fields.decode_time(when)
    return Lock(terminal_id.hex().upper(), moment.isoformat(" ") if moment else when.hex())
