"""Grey lock: lock the purse at the start, and take the exact amount at the end."""

from contextlib import suppress
from dataclasses import replace

from billing.session import Session, SessionFlag, State
from chargecard.cards.errors import CardError, NoGreyLock, StatusError
from chargecard.cards.purse import Purse
from chargecard.cards.results import LockProof, LockStatus
from chargecard.cards.sam import Sam
from chargecard.readers.contract import ReaderError
from chargecard.service.evidence import LockEvidence
from chargecard.service.presented import PresentedCard
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import locked_by, require_balance, units
from chargecard.service.schemes.gmac import Gmacs
from chargecard.service.schemes.purse import (
    WRONG_MAC,
    PursePayment,
    naming_refusals,
    purse_of,
    read_log,
)

# The card will never take this debit. Three wrong GMACs would block it, so none is sent twice.
_HOPELESS = (WRONG_MAC, 0x9303, 0x9401, 0x9406)
_UNCHECKED_DEBITS = 2  # with a GMAC that may be wrong, the card keeps its last try


class GreyLock(PursePayment):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._profile = self._cards.purse
        self._gmacs = Gmacs(self._store, self._sams.hardware)

    def start(self, card: PresentedCard) -> bool:
        with naming_refusals():
            try:
                self._require_free(card)
                self._lock(card)
            except NoGreyLock:
                return False
        return True

    def is_locked(self, card: PresentedCard) -> bool:
        proof = self._sams.ask_card(card, Purse.lock_proof) if card.purse else None
        return proof is not None and proof.status is LockStatus.LOCKED

    def locked_for(self, debt: Session, card: PresentedCard) -> LockEvidence | None:
        if not (card.purse and "gmac" in debt.evidence):  # the rest are for a desk
            return None
        lock = LockEvidence.of(debt)
        if not _is_locked_for(lock, self._sams.ask_card(card, Purse.lock_proof)):
            return None
        return replace(lock, slot=None, debit_when=b"", debits_sent=0)

    def resume(self, session: Session, card: PresentedCard) -> None:
        lock, proof = LockEvidence.of(session), self._sams.ask_card(card, Purse.lock_proof)
        if proof is None or not _is_locked_for(lock, proof):
            self._conclude(session, card, proof)
            return
        if proof.mac2 != lock.mac2:
            session = self._note(session, replace(lock, mac2=proof.mac2, gtac=proof.gtac))
        self.tend(session)
        session = self._store.latest(session)
        lock = LockEvidence.of(session)
        if session.state is State.LOCKING and lock.is_refused:
            self._charging.finish(session, "DeAuthorized", flag=SessionFlag.MAC2_WRONG)
            raise Refused(Refusal.FORGED_CARD)
        if session.state is State.NEEDS_UNLOCK:
            raise Refused(Refusal.NEEDS_UNLOCK, session=session.id, amount=session.owed)
        if lock.gmac:
            self._debit(session, lock, card)

    def tend(self, session: Session, *, evict: bool = False) -> None:
        if session.state is State.LOCKING and not session.confirmed:
            lock = LockEvidence.of(session)
            if session.sam and lock.mac2 and not lock.is_refused:
                self._certify(session, lock, self._sams.hardware.fenced_sam(session.sam))
            elif evict:  # until now the SAM was kept, in case the card came back locked
                self._charging.finish(session, session.reason)
        session = self._store.latest(session)
        if session.state is State.UNSETTLED and session.sam is not None:
            self._gmacs.fetch(session, session.sam)

    def _require_free(self, card: PresentedCard) -> None:
        proof = self._sams.ask_card(card, Purse.lock_proof)
        if proof and proof.status is LockStatus.LOCKED:
            ours = proof.terminal_id in self._sams.hardware.terminal_ids().values()
            raise locked_by(proof.terminal_id, proof.when, ours)
        if proof and proof.status is LockStatus.TAC_UNREAD:
            # The next lock overwrites what may be the only copy of that debit's TAC.
            body = {"card": card.number, "seq": proof.seq, "type": proof.type}
            body |= {"amount_units": proof.amount}
            parts = {"terminal_id": proof.terminal_id, "when": proof.when, "tac": proof.tac}
            body |= {name: value.hex().upper() for name, value in parts.items()}
            with self._store.ledger.write() as transaction:
                transaction.append("rescued_tac", body, self._time.wall_ms())
            with suppress(StatusError):
                purse_of(card)[0].clear_tac_flag()

    def _lock(self, card: PresentedCard) -> None:
        purse, _ = purse_of(card)
        chip, factors = self._sams.ready(card)
        state = purse.init_lock(chip.terminal_id)
        balance = state.balance * self.unit
        require_balance(self._cards, balance)
        when = self._time.for_card()
        with self._sams.asking(chip.slot):
            grant = chip.sam.init_lock(state, when=when, factors=factors)
        lock = LockEvidence(
            uid=card.key,
            terminal_id=chip.terminal_id,
            when=when,
            factors=factors,
            offline_seq=state.offline_seq,
            terminal_seq=grant.terminal_seq,
        )
        session = self._charging.begin(
            card, lock, sam=chip.slot, funds=balance, balance_before=balance
        )
        try:
            locked = purse.lock(
                terminal_seq=grant.terminal_seq,
                terminal_random=grant.terminal_random,
                when=when,
                mac1=grant.mac1,
            )
        except StatusError:
            # A refusal can follow a write, so even this is checked with the card.
            self.resume(session, card)
            if self._store.latest(session).state is State.VOID:
                raise
        else:
            lock = replace(lock, mac2=locked.mac2, gtac=locked.gtac)
            # No fence: a repeat of the answer before holds data, so it cannot pass for the SAM's.
            if self._certify(self._note(session, lock), lock, chip.sam) == WRONG_MAC:
                self.resume(self._store.latest(session), card)

    def _certify(self, session: Session, lock: LockEvidence, sam: Sam) -> int | None:
        """Confirm the session, or return the status with which the SAM refuses."""
        try:
            sam.certify_lock(lock.mac2)
        except StatusError as error:
            if error.status == WRONG_MAC:  # forged, or damaged on its way: the proof will tell
                self._note(session, replace(lock, mac2_refused=lock.mac2))
            else:  # 6901 may mean that an earlier try passed, or that it failed: that is no proof
                self._charging.finish(session, "DeAuthorized", flag=SessionFlag.UNCONFIRMED)
            return error.status
        self._charging.confirm(session)
        return None

    def _debit(self, session: Session, lock: LockEvidence, card: PresentedCard) -> None:
        """Only for a card whose proof has just shown this session's lock still in place."""
        if SessionFlag.GMAC_UNCHECKED in session.flags and lock.debits_sent >= _UNCHECKED_DEBITS:
            raise self._give_up(session, lock, SessionFlag.DEBIT_UNANSWERED)
        purse, _ = purse_of(card)
        lock = replace(lock, debit_when=self._time.for_card(), debits_sent=lock.debits_sent + 1)
        session = self._store.commit(session, State.SETTLING, evidence=lock.stored())
        try:
            tac = purse.debit(
                amount=units(session),
                offline_seq=lock.offline_seq,
                terminal_id=lock.terminal_id,
                terminal_seq=lock.terminal_seq,
                when=lock.debit_when,
                gmac=lock.gmac,
            )
        except StatusError as error:
            if error.status not in _HOPELESS:
                raise
            if not _is_locked_for(lock, proof := purse.lock_proof()):
                self._conclude(session, card, proof)
            elif not (error.status == WRONG_MAC and self._gmacs.mend(session)):
                lock = replace(lock, debit_status=f"{error.status:04X}")
                raise self._give_up(session, lock, SessionFlag.DEBIT_REFUSED) from None
        else:
            self._settle(session, card, tac)

    def _give_up(self, session: Session, lock: LockEvidence, flag: SessionFlag) -> Refused:
        self._store.record(session, State.NEEDS_UNLOCK, flag=flag, evidence=lock.stored())
        return Refused(Refusal.NEEDS_UNLOCK, session=session.id, amount=session.owed)

    def _conclude(self, session: Session, card: PresentedCard, proof: LockProof | None) -> None:
        """The card does not carry this session's lock: find out from it why not."""
        lock = LockEvidence.of(session)
        if not lock.mac2:
            self._charging.void(session)
            return
        if session.state is State.LOCKING:
            session = self._charging.finish(session, session.reason)
        locks_since = -1 if proof is None else proof.offline_seq - lock.offline_seq
        if proof and locks_since in (0, 1) and self._shows_own_debit(session, lock, proof):
            self._settle(session, card, proof.tac)
        elif proof and locks_since == 0 and self._shows_release(lock, proof):
            # Its time tells a pile whose own debit was torn that it went through.
            lock = replace(lock, taken_elsewhere=proof.amount, elsewhere_tac=proof.tac)
            evidence = replace(lock, elsewhere_when=proof.when).stored()
            self._charging.settle_elsewhere(session, evidence=evidence)
        elif locks_since > 0:
            self._conclude_from_log(session, lock, card)
        elif SessionFlag.MAC2_WRONG in session.flags:  # a forgery had used this card's number
            self._charging.void(session)
        else:
            raise Refused(Refusal.ROLLED_BACK, session=session.id)

    def _shows_own_debit(self, session: Session, lock: LockEvidence, proof: LockProof) -> bool:
        # Cards differ on whether the proof then has the lock's time and counter or the debit's.
        return (
            session.state is State.SETTLING
            and proof.status is not LockStatus.LOCKED
            and proof.type != self._profile.unlock_type
            and proof.terminal_id == lock.terminal_id
            and proof.when in (lock.debit_when, lock.when)
            and proof.amount == units(session)
        )

    def _shows_release(self, lock: LockEvidence, proof: LockProof) -> bool:
        """By an online unlock, or by another pile that had this session's GMAC."""
        online = proof.type == self._profile.unlock_type
        same_lock = proof.terminal_id == lock.terminal_id
        return proof.status is not LockStatus.LOCKED and (online or same_lock)

    def _conclude_from_log(self, session: Session, lock: LockEvidence, card: PresentedCard) -> None:
        """A later lock has overwritten the proof, so this one was released, by someone."""
        if session.state is State.SETTLING:
            log = read_log(purse_of(card)[0])
            ours = (lock.terminal_id, lock.debit_when, units(session))
            if any((entry.terminal_id, entry.when, entry.amount) == ours for entry in log):
                self._settle(session, card, None, SessionFlag.TAC_LOST)
                return
            debits = (entry for entry in log if entry.type == self._profile.debit_type)
            unlock = (self._profile.unlock_type, units(session))
            unlocked = any((entry.type, entry.amount) == unlock for entry in log)
            if not (unlocked or any(entry.seq <= lock.offline_seq + 1 for entry in debits)):
                # The log no longer reaches back. This pile's debit is the likely cause.
                self._settle(session, card, None, SessionFlag.DEBIT_PRESUMED)
                return
        self._charging.settle_elsewhere(session)

    def _settle(
        self,
        session: Session,
        card: PresentedCard,
        tac: bytes | None,
        flag: SessionFlag | None = None,
    ) -> None:
        assert session.balance_before is not None
        flags = session.flags
        if card.start and SessionFlag.UNCONFIRMED in flags:  # a new lock follows at once
            flags = tuple(each for each in flags if each != SessionFlag.UNCONFIRMED)
            flag = SessionFlag.PROVED_AGAIN
        session = self._store.record(
            session,
            State.SETTLED,
            flags=(*flags, flag.value) if flag else flags,
            debited=session.owed,
            balance_after=session.balance_before - session.owed,
            tac=tac.hex().upper() if tac else None,
        )
        if tac and self._store.is_stored(session):
            with suppress(ReaderError, CardError):  # else the next lock clears it
                purse_of(card)[0].clear_tac_flag()

    def _note(self, session: Session, lock: LockEvidence) -> Session:
        return self._store.stage(session, evidence=lock.stored())


def _is_locked_for(lock: LockEvidence, proof: LockProof | None) -> bool:
    return (
        proof is not None
        and proof.status is LockStatus.LOCKED
        and (proof.terminal_id, proof.when) == (lock.terminal_id, lock.when)
        and proof.offline_seq == lock.offline_seq
    )
