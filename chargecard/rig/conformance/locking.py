"""Locks a scrap purse with the SAM, and releases it for 0. No other amount is ever sent."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from chargecard.cards import fields
from chargecard.cards.errors import (
    MalformedAnswer,
    NoApplication,
    NoGreyLock,
    StatusError,
    WrongPin,
)
from chargecard.cards.issuer import Issuer
from chargecard.cards.results import (
    CardInfo,
    DebitGrant,
    Initialized,
    Locked,
    LockGrant,
    LockStatus,
)
from chargecard.errors import Failure
from chargecard.readers.contract import ReaderError
from chargecard.rig.conformance.probe import Breach, Untested
from chargecard.rig.conformance.stand import CPU_CARDS, Stand

_WRONG_MAC = 0x9302


def open_sam(stand: Stand) -> bytes:
    """Returns its terminal ID."""
    stand.reset_sam()
    return stand.sam.open()


def select(stand: Stand) -> CardInfo:
    """Activate the purse afresh, and open it as a pile does. The SAM may be needed."""
    stand.card(*CPU_CARDS, lacking="a purse card")
    try:
        info = stand.purse.select()
    except NoApplication:
        raise Untested("the card lacks the application") from None
    if stand.profile.needs_pin and stand.plan.scrap:
        if stand.plan.pin is None:
            raise Untested("the card needs its right PIN: give --pin-file")
        try:
            stand.purse.verify_pin(stand.plan.pin)
        except WrongPin:
            stand.plan = replace(stand.plan, pin=None)  # the next checks must not use up its tries
            raise
    if stand.profile.mutual_authentication and stand.plan.scrap:
        factors = stand.profile.factors(info.serial, info.issuer)
        stand.sam.authenticate(stand.purse, factors=factors, random=stand.plan.random(8))
    return info


def is_locked(stand: Stand) -> bool:
    proof = stand.purse.lock_proof()
    return proof is not None and proof.status is LockStatus.LOCKED


@dataclass
class Lock:
    """One grey lock. `tac` is set by its debit."""

    stand: Stand
    info: CardInfo
    terminal_id: bytes
    when: bytes
    card: Initialized
    grant: LockGrant
    answer: Locked
    signed: DebitGrant | None = None
    tac: bytes = b""
    refused_gmac: bytes = b""

    @property
    def issuer(self) -> Issuer:
        profile, keys = self.stand.profile, self.stand.plan.keys
        assert keys is not None
        return Issuer(keys, profile, profile.factors(self.info.serial, self.info.issuer))

    def sign(self) -> DebitGrant:
        """GREY DEBIT."""
        self.signed = self.stand.sam.grant_debit(
            serial=self.info.serial, offline_seq=self.card.offline_seq, amount=0
        )
        return self.signed

    def debit(self, *, counter_off_by: int = 0) -> None:
        """As at a pile, the card has left the field since the lock."""
        gmac = (self.signed or self.sign()).gmac
        if gmac == self.refused_gmac:
            raise Breach("the card refuses the SAM's GMAC")  # three tries would block it for good
        select(self.stand)
        try:
            self.tac = self.stand.purse.debit(
                amount=0,
                offline_seq=(self.card.offline_seq + counter_off_by) % 0x10000,
                terminal_id=self.terminal_id,
                terminal_seq=self.grant.terminal_seq,
                when=self.when,
                gmac=gmac,
            )
        except StatusError as error:
            if error.status == _WRONG_MAC and not counter_off_by:
                self.refused_gmac = gmac
            raise

    def unlock_online(self) -> tuple[bytes, bytes]:
        """Returns MAC3 as it came, and as it was expected."""
        select(self.stand)
        card, by = self.stand.purse.init_unlock(self.terminal_id), self.terminal_id
        mac2 = self.issuer.grant_unlock(card, amount=0, terminal_id=by, when=self.when)
        mac3 = self.stand.purse.unlock(amount=0, when=self.when, mac2=mac2)
        return mac3, self.issuer.unlock_mac3(card, amount=0, terminal_id=by, when=self.when)

    def rescue(self) -> bool:
        """Free the card by whatever still works. Returns whether it is free."""
        for attempt in (self.debit, self._debit_afresh, self._unlock_if_keys, lambda: None):
            with suppress(Failure, Breach, Untested):
                select(self.stand)
                if not is_locked(self.stand):
                    self.stand.purse.clear_tac_flag()
                    return True
                attempt()
        return False

    def _debit_afresh(self) -> None:
        self.stand.sam.open()
        with suppress(StatusError):
            self.stand.sam.certify_lock(self.answer.mac2)
        try:
            self.sign()
        except StatusError:  # it may have run already, with its answer lost
            self.signed = self.signed or self.stand.sam.last_grant(self.grant.terminal_seq)
        self.debit()

    def _unlock_if_keys(self) -> None:
        if self.stand.plan.keys:
            self.unlock_online()


@contextmanager
def locked(stand: Stand, *, keep_tac: bool = False) -> Iterator[Lock]:
    """The only way to a command that changes a purse. It is freed afterwards, if it can be.

    With `keep_tac`, the card's "TAC unread" flag is cleared neither before nor after.
    """
    stand.card(*CPU_CARDS, lacking="a purse card")
    if not stand.plan.scrap:
        raise Untested("it locks the card: give --scrap-card")
    try:
        lock = _lock(stand, open_sam(stand), keep_tac)
    except NoGreyLock:
        raise Untested("the card has no grey lock") from None
    try:
        stand.sam.certify_lock(lock.answer.mac2)
        yield lock
    except (Breach, Failure) as error:
        if not lock.rescue():
            raise Breach(f"{error}. The card stays locked: `card unlock` frees it") from error
        raise
    except BaseException:
        lock.rescue()
        raise
    if not (keep_tac and lock.tac) and not lock.rescue():
        raise Breach("the card stays locked: `card unlock` frees it")


def _lock(stand: Stand, terminal_id: bytes, keep_tac: bool) -> Lock:
    info = select(stand)
    if is_locked(stand):
        raise Untested("the card is locked: free it with `card unlock`, or use another")
    if not keep_tac:
        with suppress(StatusError):
            stand.purse.clear_tac_flag()
    now = datetime.fromtimestamp(stand.clock.wall_ms() // 1000, UTC).astimezone()
    when = fields.encode_time(now)
    card = stand.purse.init_lock(terminal_id)
    factors = stand.profile.factors(info.serial, info.issuer)
    grant = stand.sam.init_lock(card, when=when, factors=factors)
    try:
        answer = stand.purse.lock(
            terminal_seq=grant.terminal_seq,
            terminal_random=grant.terminal_random,
            when=when,
            mac1=grant.mac1,
        )
    except (ReaderError, MalformedAnswer):
        select(stand)
        proof = stand.purse.lock_proof()
        if proof is None or proof.status is not LockStatus.LOCKED:
            raise
        answer = Locked(proof.gtac, proof.mac2)
    return Lock(stand, info, terminal_id, when, card, grant, answer)
