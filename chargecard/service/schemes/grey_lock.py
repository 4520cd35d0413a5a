"""Grey lock: lock the purse at the start, and take the exact amount at the end."""

from contextlib import suppress
from dataclasses import replace

from billing.money import format_money
from billing.session import Scheme, Session, State
from chargecard.cards.errors import CardError, NoGreyLock, StatusError
from chargecard.cards.purse import Purse
from chargecard.cards.results import LockProof, LockStatus
from chargecard.cards.sam import Sam
from chargecard.readers.contract import ReaderError
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Holder, Till, hexed, locked_by, unhexed, units
from chargecard.service.schemes.gmac import Gmacs
from chargecard.service.schemes.purse import (
    WRONG_MAC,
    asking_sam,
    naming_refusals,
    purse_of,
    read_lock_proof,
    read_log,
    ready_sam,
)

# The card will never take this debit. Three wrong GMACs would block it, so none is sent twice.
_HOPELESS = (WRONG_MAC, 0x9303, 0x9401, 0x9406)
_UNCHECKED_DEBITS = 2  # with a GMAC that may be wrong, the card keeps its last try
_TO_COLLECT = ("terminal_id", "when", "factors", "offline_seq", "terminal_seq", "mac2", "gmac")


class GreyLock:
    def __init__(self, till: Till) -> None:
        self._till = till
        self._book = till.book
        self._profile = till.settings.cards.purse
        self._gmacs = Gmacs(till)

    def start(self, holder: Holder) -> bool:
        if holder.purse is None:
            return False
        with naming_refusals():
            try:
                self._require_free(holder, holder.purse)
                self._lock(holder, holder.purse)
            except NoGreyLock:
                return False
        return True

    def collect(self, holder: Holder) -> Session | None:
        """Take over another pile's debt, if the card still carries the lock that it is for."""
        debts = self._book.ledger.debts(holder.number) if holder.purse else []
        debts = [each for each in debts if "gmac" in each.evidence]  # the rest are for a desk
        proof = read_lock_proof(self._till, holder) if debts else None
        debt = next((each for each in debts if proof and _is_locked_for(each, proof)), None)
        if debt is None:
            return None
        till = self._till
        evidence = {name: debt.evidence[name] for name in _TO_COLLECT}
        evidence |= {"collects": debt.id, "collects_amount": format_money(debt.amount)}
        collection = Session(
            id=till.new_id(),
            pile=till.settings.pile.id,
            connector=0,
            card=debt.card,
            scheme=Scheme.GREY_LOCK,
            state=State.UNSETTLED,
            started_ms=till.clock.wall_ms(),
            ended_ms=till.clock.wall_ms(),
            tariff=till.tariffs.for_new_session(),
            unit=debt.unit,
            balance_before=debt.balance_before,
            confirmed=True,
            flags=("gmac_unchecked",) if "gmac_unchecked" in debt.flags else (),
            evidence=evidence,
        )
        return self._book.begin(collection)

    def resume(self, session: Session, holder: Holder) -> None:
        purse, _ = purse_of(holder)
        proof = read_lock_proof(self._till, holder)
        if proof is None or not _is_locked_for(session, proof):
            self._conclude(session, purse, proof)
            return
        if proof.mac2 != unhexed(session, "mac2"):
            session = self._book.stage(session, evidence=hexed(mac2=proof.mac2, gtac=proof.gtac))
        self.tend(session)
        session = self._book.latest(session)
        if session.state is State.LOCKING and _is_refused(session):
            self._till.charging.finish(session, "DeAuthorized", flag="mac2_wrong")
            raise Refused(Refusal.FORGED_CARD)
        if session.state is State.NEEDS_UNLOCK:
            raise Refused(Refusal.NEEDS_UNLOCK, session=session.id, amount=session.owed)
        if "gmac" in session.evidence:
            self._debit(session, purse)

    def tend(self, session: Session, *, evict: bool = False) -> None:
        if session.state is State.LOCKING and not session.confirmed:
            if session.sam and "mac2" in session.evidence and not _is_refused(session):
                self._certify(session, self._till.hardware.fenced_sam(session.sam))
            elif evict:  # until now the SAM was kept, in case the card came back locked
                self._till.charging.finish(session, session.reason)
        session = self._book.latest(session)
        if session.state is State.UNSETTLED and session.sam is not None:
            self._gmacs.fetch(session, session.sam)

    def _require_free(self, holder: Holder, purse: Purse) -> None:
        proof = read_lock_proof(self._till, holder)
        if proof and proof.status is LockStatus.LOCKED:
            ours = proof.terminal_id in self._till.hardware.terminal_ids().values()
            raise locked_by(proof.terminal_id, proof.when, ours)
        if proof and proof.status is LockStatus.TAC_UNREAD:
            # The next lock overwrites what may be the only copy of that debit's TAC.
            body = {"card": holder.number, "seq": proof.seq, "type": proof.type}
            body |= {"amount_units": proof.amount}
            body |= hexed(terminal_id=proof.terminal_id, when=proof.when, tac=proof.tac)
            with self._book.ledger.write() as transaction:
                transaction.append("rescued_tac", body, self._till.clock.wall_ms())
            with suppress(StatusError):
                purse.clear_tac_flag()

    def _lock(self, holder: Holder, purse: Purse) -> None:
        till = self._till
        draft = till.draft(holder, Scheme.GREY_LOCK, self._profile.unit)
        chip, factors = ready_sam(till, holder, draft.connector)
        card = purse.init_lock(chip.terminal_id)
        balance = card.balance * draft.unit
        till.require_balance(balance)
        when = till.card_time()
        with asking_sam(till, chip.slot):
            grant = chip.sam.init_lock(card, when=when, factors=factors)
        evidence = hexed(terminal_id=chip.terminal_id, when=when, factors=factors)
        evidence |= {"offline_seq": card.offline_seq, "terminal_seq": grant.terminal_seq}
        session = till.charging.begin(
            replace(draft, sam=chip.slot, funds=balance, balance_before=balance, evidence=evidence)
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
            self.resume(session, holder)
            if self._book.latest(session).state is State.VOID:
                raise
        else:
            result = hexed(mac2=locked.mac2, gtac=locked.gtac)
            # No fence: a repeat of the answer before holds data, so it cannot pass for the SAM's.
            self._certify(self._book.stage(session, evidence=result), chip.sam)
            if _is_refused(session := self._book.latest(session)):
                self.resume(session, holder)

    def _certify(self, session: Session, sam: Sam) -> None:
        try:
            sam.certify_lock(unhexed(session, "mac2"))
        except StatusError as error:
            if error.status == WRONG_MAC:  # forged, or damaged on its way: the proof will tell
                self._book.stage(session, evidence={"mac2_refused": session.evidence["mac2"]})
            else:  # 6901 may mean that an earlier try passed, or that it failed: that is no proof
                self._till.charging.finish(session, "DeAuthorized", flag="unconfirmed")
        else:
            self._till.charging.confirm(session)

    def _debit(self, session: Session, purse: Purse) -> None:
        """Only for a card whose proof has just shown this session's lock still in place."""
        sent = session.evidence.get("debits_sent", 0)
        if "gmac_unchecked" in session.flags and sent >= _UNCHECKED_DEBITS:
            raise self._give_up(session, "debit_unanswered")
        when = self._till.card_time()
        intent = hexed(debit_when=when) | {"debits_sent": sent + 1}
        session = self._book.commit(session, State.SETTLING, evidence=intent)
        try:
            tac = purse.debit(
                amount=units(session),
                offline_seq=session.evidence["offline_seq"],
                terminal_id=unhexed(session, "terminal_id"),
                terminal_seq=session.evidence["terminal_seq"],
                when=when,
                gmac=unhexed(session, "gmac"),
            )
        except StatusError as error:
            if error.status not in _HOPELESS:
                raise
            proof = purse.lock_proof()
            if proof is None or not _is_locked_for(session, proof):
                self._conclude(session, purse, proof)
            elif not (error.status == WRONG_MAC and self._gmacs.mend(session)):
                status = f"{error.status:04X}"
                raise self._give_up(session, "debit_refused", debit_status=status) from None
        else:
            self._settle(session, purse, tac)

    def _give_up(self, session: Session, flag: str, **evidence: str) -> Refused:
        self._book.record(session, State.NEEDS_UNLOCK, flag=flag, evidence=evidence)
        return Refused(Refusal.NEEDS_UNLOCK, session=session.id, amount=session.owed)

    def _conclude(self, session: Session, purse: Purse, proof: LockProof | None) -> None:
        """The card does not carry this session's lock: find out from it why not."""
        if "mac2" not in session.evidence:
            self._till.void(session)
            return
        if session.state is State.LOCKING:
            session = self._till.charging.finish(session, session.reason)
        locks_since = -1 if proof is None else proof.offline_seq - session.evidence["offline_seq"]
        if proof and self._shows_own_debit(session, proof, locks_since):
            self._settle(session, purse, proof.tac)
        elif proof and locks_since == 0 and self._shows_release(session, proof):
            taken = {"taken_elsewhere": proof.amount} | hexed(elsewhere_tac=proof.tac)
            taken |= hexed(elsewhere_when=proof.when)  # tells a torn debit that it went through
            self._till.settle_elsewhere(session, evidence=taken)
        elif locks_since > 0:
            self._conclude_from_log(session, purse)
        elif "mac2_wrong" in session.flags:  # a forgery had used this card's number
            self._till.void(session)
        else:
            raise Refused(Refusal.ROLLED_BACK, session=session.id)

    def _shows_own_debit(self, session: Session, proof: LockProof, locks_since: int) -> bool:
        # Cards differ on whether the proof then has the lock's time and counter or the debit's.
        return (
            session.state is State.SETTLING
            and proof.status is not LockStatus.LOCKED
            and proof.type != self._profile.unlock_type
            and locks_since in (0, 1)
            and proof.terminal_id == unhexed(session, "terminal_id")
            and proof.when in (unhexed(session, "debit_when"), unhexed(session, "when"))
            and proof.amount == units(session)
        )

    def _shows_release(self, session: Session, proof: LockProof) -> bool:
        """By an online unlock, or by another pile that had this session's GMAC."""
        same_lock = proof.terminal_id == unhexed(session, "terminal_id")
        online = proof.type == self._profile.unlock_type
        return proof.status is not LockStatus.LOCKED and (online or same_lock)

    def _conclude_from_log(self, session: Session, purse: Purse) -> None:
        """A later lock has overwritten the proof, so this one was released, by someone."""
        if session.state is State.SETTLING:
            log = read_log(purse)
            ours = (unhexed(session, "terminal_id"), unhexed(session, "debit_when"), units(session))
            if any((entry.terminal_id, entry.when, entry.amount) == ours for entry in log):
                self._settle(session, None, None, flag="tac_lost")
                return
            seq = session.evidence["offline_seq"] + 1
            debits = (entry for entry in log if entry.type == self._profile.debit_type)
            unlock = (self._profile.unlock_type, units(session))
            unlocked = any((entry.type, entry.amount) == unlock for entry in log)
            if not (unlocked or any(entry.seq <= seq for entry in debits)):
                # The log no longer reaches back. This pile's debit is the likely cause.
                self._settle(session, None, None, flag="debit_presumed")
                return
        self._till.settle_elsewhere(session)

    def _settle(
        self, session: Session, purse: Purse | None, tac: bytes | None, flag: str | None = None
    ) -> None:
        assert session.balance_before is not None
        session = self._book.record(
            session,
            State.SETTLED,
            flag=flag,
            debited=session.owed,
            balance_after=session.balance_before - session.owed,
            tac=tac.hex().upper() if tac else None,
        )
        if purse and self._book.is_stored(session):
            with suppress(ReaderError, CardError):  # else the next lock clears it
                purse.clear_tac_flag()


def _is_refused(session: Session) -> bool:
    """Whether the SAM has rejected the MAC2 that the session holds."""
    return unhexed(session, "mac2_refused") == unhexed(session, "mac2") != b""


def _is_locked_for(session: Session, proof: LockProof) -> bool:
    return (
        proof.status is LockStatus.LOCKED
        and proof.terminal_id == unhexed(session, "terminal_id")
        and proof.when == unhexed(session, "when")
        and proof.offline_seq == session.evidence["offline_seq"]
    )
