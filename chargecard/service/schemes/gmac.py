"""Gets a finished session's GMAC from the SAM, which frees the SAM for the next driver.

Three wrong GMACs block a card for good, and a lost reply hides whether one was wrong. So a GMAC
counts as checked only once the SAM has given it twice alike.
"""

from contextlib import suppress
from dataclasses import replace

from billing.session import Session, SessionFlag, State
from chargecard.cards.errors import StatusError
from chargecard.cards.results import DebitGrant
from chargecard.cards.sam import Sam
from chargecard.service.evidence import LockEvidence
from chargecard.service.hardware import Hardware, SamTrouble
from chargecard.service.schemes.base import units
from chargecard.service.store import SessionStore

_READS = 4


class Gmacs:
    def __init__(self, store: SessionStore, hardware: Hardware) -> None:
        self._hardware = hardware
        self._store = store
        # The SAM's latest answer, for each session whose GMAC it may have made already.
        self._heard: dict[str, DebitGrant | None] = {
            each.id: None for each in store.live() if each.state is State.UNSETTLED
        }
        # By slot. A SAM that ignores GET GMAC's counter would give this again for the next lock.
        self._previous: dict[str, str] = store.ledger.recall("last_grants") or {}

    def fetch(self, session: Session, slot: int) -> None:
        """Ends with the GMAC stored or the session in `needs_unlock`, unless it raises."""
        if not self._store.is_stored(session):
            # The SAM signs one amount only, so that amount must be durable first.
            session = self._store.commit(session)
        lock, checked = LockEvidence.of(session), False
        # The second round is in case the SAM had only lost its place, or its ID was misread.
        for again, get_sam in enumerate((self._hardware.sam, self._hardware.reopen)):
            chip = get_sam(slot)
            if chip.terminal_id != lock.terminal_id:
                continue
            if again and not session.confirmed and lock.mac2:
                # The refusal that ended the session may have been another command's.
                with suppress(StatusError):
                    chip.sam.certify_lock(lock.mac2)
            if checked := self._ask(session, chip.sam):
                break
        if grant := self._heard.pop(session.id, None):
            evidence = replace(lock, gmac=grant.gmac, sam_tac=grant.sam_tac, slot=slot).stored()
            self._previous = self._previous | {str(slot): _text(grant)}
            self._store.remember("last_grants", self._previous)
            flag = None if checked else SessionFlag.GMAC_UNCHECKED
            self._store.record(session, sam=None, evidence=evidence, flag=flag)
        else:
            flag = SessionFlag.SAM_LOST_LOCK
            self._store.record(session, State.NEEDS_UNLOCK, sam=None, flag=flag)

    def mend(self, session: Session) -> bool:
        """Whether the SAM, asked again, gives another GMAC: the first was damaged on its way."""
        lock = LockEvidence.of(session)
        if lock.slot is None or SessionFlag.GMAC_MENDED in session.flags:
            return False
        sam = self._hardware.sam(lock.slot).sam
        grant = _last_grant(session, sam)
        if grant is None or grant.gmac == lock.gmac:
            return False
        if grant != _last_grant(session, sam):
            raise SamTrouble("the SAM gives a different GMAC each time")
        evidence = replace(lock, gmac=grant.gmac).stored()
        self._store.record(session, flag=SessionFlag.GMAC_MENDED, evidence=evidence)
        return True

    def _ask(self, session: Session, sam: Sam) -> bool:
        """Whether the grant now in `_heard` has come twice."""
        for _ in range(_READS):
            grant = _last_grant(session, sam) if session.id in self._heard else None
            if grant and _text(grant) == self._previous.get(str(session.sam)):
                grant = None
            before = self._heard.setdefault(session.id, None)
            grant = grant or _new_grant(session, sam)
            if grant is None or grant == before:
                return grant is not None
            self._heard[session.id] = grant
        return False


def _text(grant: DebitGrant) -> str:
    return (grant.gmac + grant.sam_tac).hex()


def _new_grant(session: Session, sam: Sam) -> DebitGrant | None:
    serial, offline_seq = bytes.fromhex(session.card), LockEvidence.of(session).offline_seq
    try:
        return sam.grant_debit(serial=serial, offline_seq=offline_seq, amount=units(session))
    except StatusError:
        return None


def _last_grant(session: Session, sam: Sam) -> DebitGrant | None:
    try:
        return sam.last_grant(LockEvidence.of(session).terminal_seq)
    except StatusError:
        return None
