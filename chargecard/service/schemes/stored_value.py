"""Mifare Classic stored value: one record locks the card, and the next debits and frees it."""

from dataclasses import dataclass, replace

from billing.session import Scheme, Session, SessionFlag, State
from chargecard.cards.errors import NoRecord, StatusError
from chargecard.cards.mifare import Record, SamKeys, ValueCard
from chargecard.readers.contract import AuthenticationFailed, CardGone, CardKind
from chargecard.service.charging import Charging
from chargecard.service.display import Display
from chargecard.service.evidence import RecordEvidence
from chargecard.service.hardware import Hardware, OpenSam
from chargecard.service.pile_time import PileTime
from chargecard.service.presented import PresentedCard
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Payment, locked_by, require_balance, units
from chargecard.service.store import SessionStore
from chargecard.settings import CardSettings

_KNOWN_CARDS = 1000


@dataclass
class StoredValue(Payment):
    _store: SessionStore
    _charging: Charging
    _hardware: Hardware
    _display: Display
    _time: PileTime
    _cards: CardSettings
    _slot: int

    def __post_init__(self) -> None:
        self.unit = self._cards.mifare.unit
        # By UID, oldest first. Each spares the SAM that it was read with up to four commands.
        self._known: dict[bytes, tuple[OpenSam, ValueCard]] = {}

    def takes(self, card: PresentedCard) -> bool:
        if card.card.kind is CardKind.MIFARE and not card.value_is_read:
            card.value, card.value_is_read = self._read(card.card.uid), True
        return card.value is not None

    def start(self, card: PresentedCard) -> bool:
        assert card.value is not None
        chip, record = card.value
        if record.counter < self._store.ledger.counter(card.number):
            raise Refused(Refusal.ROLLED_BACK)
        self._saw(card.number, record)
        if record.locked:
            ours = record.terminal_id in self._hardware.terminal_ids().values()
            raise locked_by(record.terminal_id, record.when, ours)
        balance = record.balance * self.unit
        require_balance(self._cards, balance)
        lock = record.lock(self._hardware.sam(self._slot).terminal_id, self._time.for_card())
        session = self._charging.begin(card, _evidence(lock), funds=balance, balance_before=balance)
        written = self._write(chip, lock)
        if held := chip.holds(written):
            self._display.let_go(session)
        self._advance(session, chip, lock if held and chip.genuine(written) else chip.read())
        if self._store.latest(session).state is State.VOID:
            raise CardGone("the card did not keep its lock")
        return True

    def is_locked(self, card: PresentedCard) -> bool:
        # Reading takes the SAM, which on a pile for purses alone may then lose an open lock.
        scheme = Scheme.STORED_VALUE
        offered = self._cards.accepts(scheme) and self._hardware.supports(scheme)
        return bool(offered and self.takes(card) and card.value and card.value[1].locked)

    def locked_for(self, debt: Session, card: PresentedCard) -> RecordEvidence | None:
        if not (self._hardware.supports(Scheme.STORED_VALUE) and self.takes(card) and card.value):
            return None
        _, record = card.value
        lock = _evidence(record)
        # No MAC vouches for this debt, so it must agree with the card in every way.
        fits = (debt.unit, debt.balance_before) == (self.unit, record.balance * self.unit)
        is_latest = record.counter >= self._store.ledger.counter(card.number)
        named = record.locked and lock.stored().items() <= debt.evidence.items()
        return lock if named and fits and is_latest else None

    def resume(self, session: Session, card: PresentedCard) -> None:
        if not (self.takes(card) and card.value):
            raise Refused(Refusal.FOREIGN_CARD)
        self._advance(session, *card.value)

    def _advance(self, session: Session, chip: ValueCard, record: Record) -> None:
        """Do what follows from the record that the card holds now."""
        lock = RecordEvidence.of(session)
        if not _is_lock(lock, record):
            self._conclude(session, lock, record)
        elif session.state is State.LOCKING:
            self._saw(session.card, record)
            self._charging.confirm(session)
        else:
            self._debit(session, lock, chip, record.debit(units(session)))

    def _debit(self, session: Session, lock: RecordEvidence, chip: ValueCard, paid: Record) -> None:
        if session.collects:
            terminal_id, when = self._hardware.sam(self._slot).terminal_id, self._time.for_card()
            lock = replace(lock, debit_by=terminal_id, debit_when=when)
            paid = replace(paid, terminal_id=terminal_id, when=when)
        session = self._store.commit(session, State.SETTLING, evidence=lock.stored())
        written = self._write(chip, paid)
        record = paid if chip.holds(written) and chip.genuine(written) else chip.read()
        if _is_lock(lock, record):
            raise CardGone("the card did not keep what was written")
        self._conclude(session, lock, record)

    def _write(self, chip: ValueCard, record: Record) -> bytes:
        """A known card is read without the SAM, which may have lost its place unnoticed."""
        try:
            return chip.write(record)
        except StatusError:  # the MAC comes first, so nothing has been written
            self._hardware.reopen(self._slot)
            return chip.write(record)

    def _conclude(self, session: Session, lock: RecordEvidence, record: Record) -> None:
        writes_since = record.counter - lock.counter
        mark = (lock.debit_by or lock.terminal_id, lock.debit_when or lock.when)
        own = (record.terminal_id, record.when) == mark and record.last_amount == units(session)
        # Even a copy has paid, if the record is this very debit.
        has_paid = session.state is State.SETTLING and writes_since == 1 and own
        if not has_paid and record.counter < self._store.ledger.counter(session.card):
            raise Refused(Refusal.ROLLED_BACK, session=session.id)
        if not session.confirmed:
            self._charging.void(session)
            return
        if writes_since <= 0:
            raise Refused(Refusal.ROLLED_BACK, session=session.id)
        self._saw(session.card, record)
        assert session.balance_before is not None
        if session.state is not State.SETTLING or (writes_since == 1 and not own):
            if writes_since == 1 + record.locked:  # it still has the balance that the debit left
                taken = int(session.balance_before / session.unit) - record.balance
                lock = replace(lock, taken_elsewhere=max(taken, 0))
            if writes_since == 1 and not _names(lock, record):
                # Its time tells the pile that collected, if that was torn, that it went through.
                lock = replace(lock, elsewhere_when=record.when)
            self._charging.settle_elsewhere(session, evidence=lock.stored())
            return
        self._store.record(
            session,
            State.SETTLED,
            # Later records have replaced the proof. This pile's debit is the likely cause.
            flag=None if writes_since == 1 else SessionFlag.DEBIT_PRESUMED,
            debited=session.owed,
            balance_after=session.balance_before - session.owed,
        )

    def _read(self, uid: bytes) -> tuple[ValueCard, Record] | None:
        """None for a card that is not ours. One refusal is not enough to say so."""
        hardware, profile = self._hardware, self._cards.mifare
        for get_sam in (hardware.sam, hardware.reopen):
            sam, known = get_sam(self._slot), self._known.pop(uid, None)
            fresh = ValueCard(hardware.reader, uid, SamKeys(sam.sam, profile), profile)
            chip = known[1] if known and known[0] is sam else fresh
            try:
                record = chip.read()
            except NoRecord:
                raise Refused(Refusal.FORGED_CARD) from None
            except (AuthenticationFailed, StatusError):  # the latter: no Mifare keys in the SAM
                # Twice, since another card of the same wallet may answer first.
                found = (hardware.reader.find_card() for _ in range(2))
                if not any(again and again.uid == uid for again in found):
                    raise CardGone("the card left while it was read") from None
            else:
                self._known[uid] = sam, chip
                if len(self._known) > _KNOWN_CARDS:
                    del self._known[next(iter(self._known))]
                return chip, record
        return None

    def _saw(self, number: str, record: Record) -> None:
        self._store.queue(lambda transaction: transaction.raise_counter(number, record.counter))


def _evidence(lock: Record) -> RecordEvidence:
    return RecordEvidence(
        serial=lock.serial, terminal_id=lock.terminal_id, when=lock.when, counter=lock.counter
    )


def _names(lock: RecordEvidence, record: Record) -> bool:
    return (record.terminal_id, record.when) == (lock.terminal_id, lock.when)


def _is_lock(lock: RecordEvidence, record: Record) -> bool:
    return record.locked and record.counter == lock.counter and _names(lock, record)
