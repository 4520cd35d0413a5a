"""Mifare Classic stored value: one record locks the card, and the next debits and frees it."""

from dataclasses import replace

from billing.session import Scheme, Session, State
from chargecard.cards.errors import NoRecord, StatusError
from chargecard.cards.mifare import Record, SamKeys, ValueCard
from chargecard.readers.contract import AuthenticationFailed, CardGone, CardKind
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Holder, Till, hexed, locked_by, unhexed, units


class StoredValue:
    def __init__(self, till: Till) -> None:
        self._till = till
        self._book = till.book
        self._profile = till.settings.cards.mifare

    def start(self, holder: Holder) -> bool:
        till = self._till
        if holder.card.kind is not CardKind.MIFARE or not (found := self._read(holder)):
            return False
        card, record = found
        if record.counter < self._book.ledger.counter(holder.number):
            raise Refused(Refusal.ROLLED_BACK)
        self._saw(holder.number, record)
        if record.locked:
            ours = record.terminal_id in till.hardware.terminal_ids().values()
            raise locked_by(record.terminal_id, record.when, ours)
        balance = record.balance * self._profile.unit
        till.require_balance(balance)
        draft = till.draft(holder, Scheme.STORED_VALUE, self._profile.unit)
        terminal_id = till.hardware.sam(till.settings.value_slot).terminal_id
        lock = record.lock(terminal_id, till.card_time())
        evidence = hexed(serial=lock.serial, terminal_id=terminal_id, when=lock.when)
        evidence |= {"counter": lock.counter}
        session = till.charging.begin(
            replace(draft, funds=balance, balance_before=balance, evidence=evidence)
        )
        card.write(lock)
        self._advance(session, card, card.read())
        if self._book.latest(session).state is State.VOID:
            raise CardGone("the card did not keep its lock")
        return True

    def resume(self, session: Session, holder: Holder) -> None:
        if holder.card.kind is not CardKind.MIFARE or not (found := self._read(holder)):
            raise Refused(Refusal.FOREIGN_CARD)
        self._advance(session, *found)

    def tend(self, session: Session, *, evict: bool = False) -> None:
        """These sessions hold no SAM."""

    def _advance(self, session: Session, card: ValueCard, record: Record) -> None:
        """Do what follows from the record that the card holds now."""
        if not _is_lock_of(session, record):
            self._conclude(session, record)
        elif session.state is State.LOCKING:
            self._saw(session.card, record)
            self._till.charging.confirm(session)
        else:
            session = self._book.commit(session, State.SETTLING)
            card.write(record.debit(units(session)))
            if _is_lock_of(session, record := card.read()):
                raise CardGone("the card did not keep what was written")
            self._conclude(session, record)

    def _conclude(self, session: Session, record: Record) -> None:
        if record.counter < self._book.ledger.counter(session.card):
            raise Refused(Refusal.ROLLED_BACK, session=session.id)
        if not session.confirmed:
            self._till.void(session)
            return
        writes_since = record.counter - session.evidence["counter"]
        if writes_since <= 0:
            raise Refused(Refusal.ROLLED_BACK, session=session.id)
        self._saw(session.card, record)
        own = _names_lock_of(session, record) and record.last_amount == units(session)
        if session.state is not State.SETTLING or (writes_since == 1 and not own):
            self._till.settle_elsewhere(session)
            return
        assert session.balance_before is not None
        self._book.record(
            session,
            State.SETTLED,
            # Later records have replaced the proof. This pile's debit is the likely cause.
            flag=None if writes_since == 1 else "debit_presumed",
            debited=session.amount,
            balance_after=session.balance_before - session.amount,
        )

    def _read(self, holder: Holder) -> tuple[ValueCard, Record] | None:
        """None for a card that is not ours. One refusal is not enough to say so."""
        hardware = self._till.hardware
        for get_sam in (hardware.sam, hardware.reopen):
            keys = SamKeys(get_sam(self._till.settings.value_slot).sam, self._profile)
            card = ValueCard(hardware.reader, holder.card.uid, keys, self._profile)
            try:
                return card, card.read()
            except NoRecord:
                raise Refused(Refusal.FORGED_CARD) from None
            except (AuthenticationFailed, StatusError):  # the latter: no Mifare keys in the SAM
                again = hardware.reader.find_card()
                if again is None or again.uid != holder.card.uid:
                    raise CardGone("the card left while it was read") from None
        return None

    def _saw(self, number: str, record: Record) -> None:
        self._book.queue(lambda transaction: transaction.raise_counter(number, record.counter))


def _names_lock_of(session: Session, record: Record) -> bool:
    lock = (unhexed(session, "terminal_id"), unhexed(session, "when"))
    return (record.terminal_id, record.when) == lock


def _is_lock_of(session: Session, record: Record) -> bool:
    same_counter: bool = record.counter == session.evidence["counter"]
    return record.locked and same_counter and _names_lock_of(session, record)
