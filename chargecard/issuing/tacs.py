"""Working out, with the issuer's keys, the TAC that a ledger's record should carry."""

from collections.abc import Callable

from billing.movement import Action, Movement
from billing.session import Scheme, Session
from chargecard.cards.issuer import Issuer
from chargecard.cards.keys import Keys
from chargecard.cards.profile import PurseProfile


def movement_type(profile: PurseProfile, action: Action) -> int:
    """The transaction type under which a purse logs it."""
    if action.loads:
        return profile.load_type
    return profile.unlock_type if action is Action.UNLOCK else profile.purchase_type


def movement_tac(issuer: Issuer, movement: Movement) -> bytes:
    if movement.action.loads:
        return load_tac(issuer, movement)
    return issuer.purchase_tac(
        amount=movement.amount_units,
        terminal_id=bytes.fromhex(movement.evidence["terminal_id"]),
        terminal_seq=movement.evidence["terminal_seq"],
        when=bytes.fromhex(movement.evidence["when"]),
    )


def load_tac(issuer: Issuer, movement: Movement) -> bytes:
    evidence = movement.evidence
    return issuer.load_tac(
        balance_after=evidence["raw_balance"] + movement.amount_units,
        online_seq=evidence["online_seq"],
        amount=movement.amount_units,
        terminal_id=bytes.fromhex(evidence["terminal_id"]),
        when=bytes.fromhex(evidence["when"]),
    )


def expected_tacs(keys: Keys, profile: PurseProfile) -> Callable[[Session | Movement], str]:
    """For `billing.ledger.verify`. Raises `UsageError` at once if the TAC key is missing."""
    keys["tac"]

    def expected(record: Session | Movement) -> str:
        issuer = Issuer(keys, profile, bytes.fromhex(record.evidence["factors"]))
        if isinstance(record, Movement):
            return movement_tac(issuer, record).hex().upper()
        return _paid(issuer, record).hex().upper()

    return expected


def _paid(issuer: Issuer, session: Session) -> bytes:
    prepaid, evidence = session.scheme is Scheme.PREPAY, session.evidence
    return (issuer.purchase_tac if prepaid else issuer.debit_tac)(
        amount=int(session.debited / session.unit),
        terminal_id=bytes.fromhex(evidence["terminal_id"]),
        terminal_seq=evidence["terminal_seq"],
        when=bytes.fromhex(evidence["when" if prepaid else "debit_when"]),
    )
