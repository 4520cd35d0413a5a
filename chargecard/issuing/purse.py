"""Loads, reversals and online unlocks of a purse."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from billing.adjustment import Means
from billing.card_ids import card_names
from billing.movement import Action, Movement
from chargecard.cards.errors import NoGreyLock, StatusError, WrongPin
from chargecard.cards.issuer import Issuer
from chargecard.cards.keys import Keys
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.cards.results import CardInfo, LockProof, LockStatus, LogEntry
from chargecard.issuing.journal import (
    Declined,
    Due,
    Journal,
    require_covered,
    require_unspent,
    rolled_back,
    still_locked,
    to_units,
)
from chargecard.issuing.tacs import movement_tac, movement_type


class Pin:
    """Asks for the PIN when a card first needs it, and sends it again only if it was right."""

    def __init__(self, ask: Callable[[], str]) -> None:
        self._ask = ask
        self._pin: str | None = None
        self._right = False

    def present(self, purse: Purse) -> None:
        if self._pin is not None and not self._right:
            raise Declined("the card's answer to the PIN was lost; run the command again")
        self._pin = self._pin or self._ask()
        try:
            purse.verify_pin(self._pin)
        except WrongPin as error:
            if not error.tries_left:
                raise Declined("the card's PIN is blocked; ask its issuer to unblock it") from None
            raise Declined(f"the PIN is wrong; tries left: {error.tries_left}") from None
        self._right = True


class PurseAtDesk:
    """A selected purse, for as long as it stays active."""

    def __init__(
        self,
        purse: Purse,
        info: CardInfo,
        journal: Journal,
        keys: Keys,
        profile: PurseProfile,
        terminal_id: bytes,
        pin: Pin,
        uid: bytes = b"",
    ) -> None:
        self.number = info.number
        self.names = card_names(uid.hex().upper(), info.number)
        self._purse = purse
        self._info = info
        self._journal = journal
        self._profile = profile
        self._terminal_id = terminal_id
        self._pin = pin
        self._factors = profile.factors(info.serial, info.issuer)
        self._issuer = Issuer(keys, profile, self._factors)
        if profile.needs_pin:
            pin.present(purse)
        if profile.mutual_authentication:
            key = self._issuer.card_key("authentication")
            purse.external_authenticate(profile.suite.cryptogram(key, purse.challenge()))

    def issue(self, balance: Decimal, serial: bytes | None, means: Means = Means.CASH) -> Movement:
        raise Declined(f"card {self.number} is a purse, which only its issuer can personalise")

    def top_up(self, amount: Decimal, means: Means = Means.CASH) -> Movement:
        return self._load(Action.TOP_UP, Due(amount, means=means))

    def refund(self, due: Due) -> Movement:
        return self._load(Action.REFUND, due)

    def reverse(self, due: Due) -> Movement:
        """A purse cannot undo a load, so the desk makes an ordinary purchase."""
        journal, unit, terminal_id = self._journal, self._profile.unit, self._terminal_id
        units = to_units(due.amount, unit)
        self._issuer.card_key("tac")
        if _lock_of(self._lock_proof()):
            raise still_locked(self.number)
        require_unspent(self.number, due, self._purse.balance() * unit)
        try:
            card = self._purse.init_purchase(units, terminal_id)
        except StatusError as error:
            raise self._no_purchase(error) from None
        when, seq = journal.card_time(), journal.terminal_seq()
        mac1 = self._issuer.grant_purchase(
            card, amount=units, terminal_id=terminal_id, terminal_seq=seq, when=when
        )
        evidence = self._evidence(when, offline_seq=card.offline_seq, terminal_seq=seq)
        movement = journal.begin(self.number, Action.REVERSAL, unit, due, card.balance, evidence)
        try:
            tac = self._purse.purchase(terminal_seq=seq, when=when, mac1=mac1).tac
        except StatusError as error:
            # A refusal can follow a write. If it did not, a wrong key must not be tried again.
            if done := self.resolve(movement):
                return done
            raise self._no_purchase(error) from None
        return self._proven(movement, tac)

    def unlock(self, amount: Decimal | None) -> Movement:
        journal, unit = self._journal, self._profile.unit
        lock = _lock_of(self._lock_proof())
        if lock is None:
            raise Declined(f"card {self.number} is not locked")
        due = journal.due(self.number, lock, amount)
        units = to_units(due.amount, unit)
        card, when = self._purse.init_unlock(self._terminal_id), journal.card_time()
        deal: dict[str, Any] = {"amount": units, "terminal_id": self._terminal_id, "when": when}
        mac2 = self._issuer.grant_unlock(card, **deal)
        require_covered(due, card.balance * unit)
        evidence = self._evidence(when, online_seq=card.online_seq) | {"lock": lock}
        movement = journal.begin(self.number, Action.UNLOCK, unit, due, card.balance, evidence)
        mac3 = self._purse.unlock(amount=units, when=when, mac2=mac2)
        right = mac3 == self._issuer.unlock_mac3(card, **deal)
        return journal.done(movement, flag=None if right else "mac3_wrong")

    def resolve(self, movement: Movement) -> Movement | None:
        """Store what the card says of a pending movement. None if it never reached the card."""
        proof = self._lock_proof()
        if movement.action is not Action.UNLOCK:
            if tac := self._proven_tac(movement):
                return self._proven(movement, tac)
        elif proof and self._is_own(movement, proof):
            return self._journal.done(movement)
        elif self._journal.paid_at_pile(movement) or (
            proof and proof.offline_seq == movement.evidence["lock"]["offline_seq"]
        ):
            self._journal.void(movement)  # still locked, or released by someone else
            return None
        if movement.action is Action.REVERSAL:
            reached = self._purchased(movement, proof)
        else:
            reached = self._reached(movement, locked=_lock_of(proof) is not None)
        if reached is False:
            self._journal.void(movement)
            return None
        return self._journal.done(movement, flag="proof_lost" if reached else "presumed")

    def _load(self, action: Action, due: Due) -> Movement:
        journal, terminal_id, amount = self._journal, self._terminal_id, due.amount
        units = to_units(amount, self._profile.unit)
        self._issuer.card_key("tac")  # a missing key must show before the card is changed
        if journal.now().date() > self._info.expiry:
            raise Declined(f"card {self.number} expired on {self._info.expiry}; replace it")
        if _lock_of(self._lock_proof()):
            raise still_locked(self.number)
        if units + self._purse.balance() > self._profile.balance_mask:
            raise Declined(f"card {self.number} cannot hold {amount} more; give a smaller amount")
        self._present_pin()
        card, when = self._purse.init_load(units, terminal_id), journal.card_time()
        mac2 = self._issuer.grant_load(card, amount=units, terminal_id=terminal_id, when=when)
        evidence = self._evidence(when, online_seq=card.online_seq)
        evidence |= {"raw_balance": card.raw_balance, "mac2": mac2.hex().upper()}
        unit = self._profile.unit
        movement = journal.begin(self.number, action, unit, due, card.balance, evidence)
        return self._proven(movement, self._purse.load(when=when, mac2=mac2))

    def _proven_tac(self, movement: Movement) -> bytes | None:
        # The card finds a proof by its counter alone, so it may be of another desk's load.
        evidence = movement.evidence
        if movement.action.loads:
            proof = self._purse.load_proof(evidence["online_seq"])
        else:
            proof = self._purse.purchase_proof(evidence["offline_seq"])
        if proof is None:
            return None
        same_mac2 = proof.mac2.hex().upper() == evidence.get("mac2")
        return proof.tac if same_mac2 or proof.tac == movement_tac(self._issuer, movement) else None

    def _purchased(self, movement: Movement, proof: LockProof | None) -> bool | None:
        """`_reached`, for a reversal."""
        if proof and _lock_of(proof):
            seq = proof.offline_seq
        else:
            seq = self._purse.init_purchase(0, self._terminal_id).offline_seq
        before = movement.evidence["offline_seq"]
        offline = (self._profile.purchase_type, self._profile.debit_type)

        def reaches_back(log: list[LogEntry]) -> bool:
            return any(entry.type in offline and entry.seq <= before + 1 for entry in log)

        return self._shown(movement, seq - before, reaches_back)

    def _reached(self, movement: Movement, *, locked: bool) -> bool | None:
        """By the counter and the log. None where the card has moved on too far to tell."""
        if locked:
            seq = self._purse.init_unlock(self._terminal_id).online_seq
        else:
            self._present_pin()
            seq = self._purse.init_load(0, self._terminal_id).online_seq
        since: int = seq - movement.evidence["online_seq"]
        online = (self._profile.load_type, self._profile.unlock_type)

        def reaches_back(log: list[LogEntry]) -> bool:
            return sum(entry.type in online for entry in log) >= since

        return self._shown(movement, since, reaches_back)

    def _shown(
        self, movement: Movement, since: int, reaches_back: Callable[[list[LogEntry]], bool]
    ) -> bool | None:
        """`since` is how far the card's counter has moved since the movement began."""
        if since < 0:
            raise rolled_back(self.number)
        if since == 0:
            return False
        log = self._log()
        if any(self._is_own(movement, entry) for entry in log):
            return True
        return False if reaches_back(log) else None

    def _is_own(self, movement: Movement, record: LockProof | LogEntry) -> bool:
        return (
            record.type == movement_type(self._profile, movement.action)
            and record.terminal_id == bytes.fromhex(movement.evidence["terminal_id"])
            and record.when == bytes.fromhex(movement.evidence["when"])
            and record.amount == movement.amount_units
        )

    def _log(self) -> list[LogEntry]:
        try:
            return self._purse.log()
        except StatusError:
            return []

    def _no_purchase(self, error: StatusError) -> Declined:
        return Declined(
            f"card {self.number} refuses a purchase ({error.status:04X}), the only way to take a"
            " top-up back from a purse; check the purchase key, or else block the card and issue"
            " another. No money was moved"
        )

    def _proven(self, movement: Movement, tac: bytes) -> Movement:
        right = tac == movement_tac(self._issuer, movement)
        return self._journal.done(movement, tac, None if right else "tac_wrong")

    def _evidence(self, when: bytes, **counters: int) -> dict[str, Any]:
        named = {"terminal_id": self._terminal_id, "when": when, "factors": self._factors}
        return counters | {key: raw.hex().upper() for key, raw in named.items()}

    def _present_pin(self) -> None:
        if not self._profile.needs_pin:  # else the card has it already
            self._pin.present(self._purse)

    def _lock_proof(self) -> LockProof | None:
        try:
            return self._purse.lock_proof()
        except NoGreyLock:
            return None


def _lock_of(proof: LockProof | None) -> dict[str, Any] | None:
    if proof is None or proof.status is not LockStatus.LOCKED:
        return None
    return {
        "terminal_id": proof.terminal_id.hex().upper(),
        "when": proof.when.hex().upper(),
        "offline_seq": proof.offline_seq,
    }
