"""Working out, with the issuer's keys, the TAC that a ledger's record should carry."""

from collections.abc import Callable

from billing.movement import Movement
from billing.session import Scheme, Session
from chargecard.cards.issuer import Issuer
from chargecard.cards.keys import Keys
from chargecard.cards.profile import PurseProfile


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
        tac = load_tac(issuer, record) if isinstance(record, Movement) else _paid(issuer, record)
        return tac.hex().upper()

    return expected


def _paid(issuer: Issuer, session: Session) -> bytes:
    prepaid, evidence = session.scheme is Scheme.PREPAY, session.evidence
    return (issuer.purchase_tac if prepaid else issuer.debit_tac)(
        amount=int(session.debited / session.unit),
        terminal_id=bytes.fromhex(evidence["terminal_id"]),
        terminal_seq=evidence["terminal_seq"],
        when=bytes.fromhex(evidence["when" if prepaid else "debit_when"]),
    )
