"""Fixed prepayment by an ordinary purchase. What is not used is recorded as a refund due."""

from dataclasses import replace
from functools import partial
from typing import Any

from billing.session import Session, SessionFlag, State
from chargecard.cards.errors import MalformedAnswer, StatusError
from chargecard.cards.purse import Purse
from chargecard.cards.results import Proof
from chargecard.cards.sam import Sam
from chargecard.service.evidence import PurchaseEvidence
from chargecard.service.presented import PresentedCard
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import require_balance
from chargecard.service.schemes.purse import (
    NOT_AUTHORISED,
    WRONG_MAC,
    PursePayment,
    naming_refusals,
    purse_of,
    read_log,
)


class Prepay(PursePayment):
    def start(self, card: PresentedCard) -> bool:
        with naming_refusals():
            self._purchase(card)
        return True

    def resume(self, session: Session, card: PresentedCard) -> None:
        self._resolve(session, card, None)

    def tend(self, session: Session, *, evict: bool = False) -> None:
        if session.abandoned:  # it will give no energy, so it needs no MAC2 check
            self._store.record(session, sam=None)

    def _purchase(self, card: PresentedCard) -> None:
        (purse, _), price = purse_of(card), self._cards.prepay_amount
        assert price is not None
        chip, factors = self._sams.ready(card)
        amount = int(price / self.unit)
        state = purse.init_purchase(amount, chip.terminal_id)
        balance = state.balance * self.unit
        require_balance(self._cards, balance, price)
        when = self._time.for_card()
        with self._sams.asking(chip.slot):
            grant = chip.sam.init_purchase(state, amount=amount, when=when, factors=factors)
        purchase = PurchaseEvidence(
            uid=card.key,
            terminal_id=chip.terminal_id,
            when=when,
            factors=factors,
            offline_seq=state.offline_seq,
            terminal_seq=grant.terminal_seq,
        )
        session = self._charging.begin(
            card, purchase, sam=chip.slot, funds=price, balance_before=balance
        )
        try:
            proof = purse.purchase(terminal_seq=grant.terminal_seq, when=when, mac1=grant.mac1)
        except StatusError:
            self.resume(session, card)
            if self._store.latest(session).state is State.VOID:
                raise
            return
        if status := self._certify(session, chip.sam, proof.mac2, proof.tac):
            # That answer may never have come from the card, so it shows no payment either.
            self._resolve(session, card, status)
            session = self._store.latest(session)
            if session.state is State.VOID:
                raise MalformedAnswer("the card did not make the purchase that it seemed to")
            if session.state is State.SETTLED and not session.confirmed:
                forged = SessionFlag.MAC2_WRONG in session.flags
                raise Refused(Refusal.FORGED_CARD if forged else Refusal.SAM_FAULT)

    def _resolve(self, session: Session, card: PresentedCard, status: int | None) -> None:
        """Ask the card what became of the purchase. `status` is the SAM's refusal of it, if any."""
        purchase = PurchaseEvidence.of(session)
        tac, paid = purchase.paid_tac, True if purchase.proof_when else None
        if not paid:
            proof = purse_of(card)[0].purchase_proof(purchase.offline_seq)
            if proof and session.sam is not None:
                sam = self._sams.hardware.fenced_sam(session.sam)
                if self._certify(session, sam, proof.mac2, proof.tac) is None:
                    return
            # The proof has only a counter, so it may be of a purchase that another pile made.
            paid = self._sams.ask_card(card, partial(self._was_paid, purchase, proof))
            tac = proof.tac if proof else b""
        if paid is False:
            self._charging.void(session)
            return
        # A card that comes back too late to charge is proved as well, since it earns a refund.
        slot = session.sam or self._sams.idle_slot(session.connector)
        if paid and slot:
            again = self._prove_again(session, card, slot, tac)
            if again is None:
                return
            status = WRONG_MAC if again == WRONG_MAC else status
        doubt = SessionFlag.MAC2_WRONG if status == WRONG_MAC else SessionFlag.UNCONFIRMED
        self._refund(session, tac, doubt if paid else SessionFlag.DEBIT_PRESUMED)

    def _prove_again(
        self, session: Session, card: PresentedCard, slot: int, tac: bytes
    ) -> int | None:
        """Confirm the session by a purchase of 0, or return the status that refuses it.

        A card that passes holds the issuer's key, so its word that it has paid can be believed.
        """
        (purse, _), chip = purse_of(card), self._sams.hardware.sam(slot)
        factors, when = self._sams.introduce(card, chip), self._time.for_card()
        try:
            state = purse.init_purchase(0, chip.terminal_id)
            with self._sams.asking(slot):
                grant = chip.sam.init_purchase(state, amount=0, when=when, factors=factors)
            purchase = replace(
                PurchaseEvidence.of(session),
                paid_tac=tac,
                proof_when=when,
                proof_offline_seq=state.offline_seq,
                proof_terminal_seq=grant.terminal_seq,
            )
            self._store.commit(session, evidence=purchase.stored(), flag=SessionFlag.PROVED_AGAIN)
            proof = purse.purchase(terminal_seq=grant.terminal_seq, when=when, mac1=grant.mac1)
        except StatusError as error:
            if error.status == NOT_AUTHORISED:  # it wants its PIN first
                raise
            return error.status
        return self._certify(session, chip.sam, proof.mac2, tac)

    def _certify(self, session: Session, sam: Sam, mac2: bytes, tac: bytes) -> int | None:
        """Confirm the session, or return the status with which the SAM refuses."""
        try:
            sam.certify_purchase(mac2)
        except StatusError as error:
            return error.status
        self._charging.confirm(session, **_paid(session, tac))
        return None

    def _was_paid(self, ours: PurchaseEvidence, proof: Proof | None, purse: Purse) -> bool | None:
        """None where the card has moved on too far to tell."""
        seq = ours.offline_seq
        if proof is None and purse.init_purchase(0, ours.terminal_id).offline_seq <= seq:
            return False
        kind = self._cards.purse.purchase_type
        purchases = [entry for entry in read_log(purse) if entry.type == kind]
        # A clock that was set back can give an earlier purchase the same time.
        since = (entry for entry in purchases if entry.seq >= seq)
        if any((entry.terminal_id, entry.when) == (ours.terminal_id, ours.when) for entry in since):
            return True
        return False if any(entry.seq <= seq + 1 for entry in purchases) else None

    def _refund(self, session: Session, tac: bytes, flag: SessionFlag) -> None:
        """Paid, or in doubt, but never proven to the SAM: no energy. It is due or disputed."""
        reason = self._store.latest(session).reason or "DeAuthorized"
        self._charging.finish(session, reason, flag=flag, **_paid(session, tac))


def _paid(session: Session, tac: bytes) -> dict[str, Any]:
    assert session.balance_before is not None and session.funds is not None
    return {
        "sam": None,
        "debited": session.funds,
        "balance_after": session.balance_before - session.funds,
        "tac": tac.hex().upper() or None,
    }
