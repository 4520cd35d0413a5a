"""Fixed prepayment by an ordinary purchase. What is not used is recorded as a refund due."""

from dataclasses import replace
from functools import partial
from typing import Any

from billing.session import Scheme, Session, State
from chargecard.cards.errors import MalformedAnswer, StatusError
from chargecard.cards.purse import Purse
from chargecard.cards.results import Proof
from chargecard.cards.sam import Sam
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Holder, Till, hexed, unhexed
from chargecard.service.schemes.purse import (
    WRONG_MAC,
    ask_card,
    asking_sam,
    naming_refusals,
    purse_of,
    read_log,
    ready_sam,
)


class Prepay:
    def __init__(self, till: Till) -> None:
        self._till = till
        self._cards = till.settings.cards

    def start(self, holder: Holder) -> bool:
        if holder.purse is None:
            return False
        with naming_refusals():
            self._purchase(holder, holder.purse)
        return True

    def resume(self, session: Session, holder: Holder) -> None:
        self._resolve(session, holder, "unconfirmed")

    def tend(self, session: Session, *, evict: bool = False) -> None:
        if session.abandoned:  # it will give no energy, so it needs no MAC2 check
            self._till.book.record(session, sam=None)

    def _purchase(self, holder: Holder, purse: Purse) -> None:
        till, price = self._till, self._cards.prepay_amount
        assert price is not None
        draft = till.draft(holder, Scheme.PREPAY, self._cards.purse.unit)
        chip, factors = ready_sam(till, holder, draft.connector)
        amount = int(price / draft.unit)
        card = purse.init_purchase(amount, chip.terminal_id)
        balance = card.balance * draft.unit
        till.require_balance(balance, price)
        when = till.card_time()
        with asking_sam(till, chip.slot):
            grant = chip.sam.init_purchase(card, amount=amount, when=when, factors=factors)
        evidence = hexed(terminal_id=chip.terminal_id, when=when, factors=factors)
        evidence |= {"offline_seq": card.offline_seq, "terminal_seq": grant.terminal_seq}
        session = till.charging.begin(
            replace(draft, sam=chip.slot, funds=price, balance_before=balance, evidence=evidence)
        )
        try:
            proof = purse.purchase(terminal_seq=grant.terminal_seq, when=when, mac1=grant.mac1)
        except StatusError:
            self.resume(session, holder)
            if till.book.latest(session).state is State.VOID:
                raise
            return
        if status := self._certify(session, chip.sam, proof):
            # That answer may never have come from the card, so it shows no payment either.
            forged = status == WRONG_MAC
            self._resolve(session, holder, "mac2_wrong" if forged else "unconfirmed")
            state = till.book.latest(session).state
            if state is State.VOID:
                raise MalformedAnswer("the card did not make the purchase that it seemed to")
            if state is State.SETTLED:
                raise Refused(Refusal.FORGED_CARD if forged else Refusal.SAM_FAULT)

    def _resolve(self, session: Session, holder: Holder, doubt: str) -> None:
        """Ask the card what became of the purchase. `doubt` is the flag for an unproven one."""
        purse, _ = purse_of(holder)
        proof = purse.purchase_proof(session.evidence["offline_seq"])
        if proof and session.sam is not None:
            sam = self._till.hardware.fenced_sam(session.sam)
            if self._certify(session, sam, proof) is None:
                return
        # The proof has only a counter, so it may be of a purchase that another pile made.
        paid = ask_card(self._till, holder, partial(self._was_paid, session, proof))
        if paid is False:
            self._till.void(session)
        else:
            self._refund(session, proof, doubt if paid else "debit_presumed")

    def _certify(self, session: Session, sam: Sam, proof: Proof) -> int | None:
        """Confirm the session, or return the status with which the SAM refuses."""
        try:
            sam.certify_purchase(proof.mac2)
        except StatusError as error:
            return error.status
        self._till.charging.confirm(session, **_paid(session, proof))
        return None

    def _was_paid(self, session: Session, proof: Proof | None, purse: Purse) -> bool | None:
        """None where the card has moved on too far to tell."""
        seq, terminal_id = session.evidence["offline_seq"], unhexed(session, "terminal_id")
        if proof is None and purse.init_purchase(0, terminal_id).offline_seq <= seq:
            return False
        kind, when = self._cards.purse.purchase_type, unhexed(session, "when")
        purchases = [entry for entry in read_log(purse) if entry.type == kind]
        # A clock that was set back can give an earlier purchase the same time.
        since = (entry for entry in purchases if entry.seq >= seq)
        if any((entry.terminal_id, entry.when) == (terminal_id, when) for entry in since):
            return True
        return False if any(entry.seq <= seq + 1 for entry in purchases) else None

    def _refund(self, session: Session, proof: Proof | None, flag: str) -> None:
        """Paid, or in doubt, but never proven to the SAM: no energy, and all of it is owed."""
        reason = self._till.book.latest(session).reason or "DeAuthorized"
        self._till.charging.finish(session, reason, flag=flag, **_paid(session, proof))


def _paid(session: Session, proof: Proof | None) -> dict[str, Any]:
    assert session.balance_before is not None and session.funds is not None
    return {
        "sam": None,
        "debited": session.funds,
        "balance_after": session.balance_before - session.funds,
        "tac": proof.tac.hex().upper() if proof else None,
    }
