"""What each way to pay keeps in a session: to finish it, and for an issuer to check it.

Each is stored in `Session.evidence` under its field names, with bytes in hex, and without the
fields that are at their default. None holds a key.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

from billing.session import Session


@dataclass(frozen=True, kw_only=True)
class Evidence:
    @classmethod
    def of(cls, session: Session) -> Self:
        stored = session.evidence
        values: dict[str, Any] = {
            each.name: bytes.fromhex(stored[each.name]) if each.type is bytes else stored[each.name]
            for each in fields(cls)
            if each.name in stored
        }
        return cls(**values)

    def stored(self) -> dict[str, Any]:
        return {
            each.name: value.hex().upper() if isinstance(value, bytes) else value
            for each in fields(self)
            if (value := getattr(self, each.name)) != each.default
        }


@dataclass(frozen=True, kw_only=True)
class CardNumbers(Evidence):
    """The number that a session's card has besides `Session.card`."""

    uid: bytes = b""  # of a purse
    serial: bytes = b""  # of a stored-value card

    def names(self, card: str) -> tuple[str, str]:
        """Its UID and its serial, given `Session.card`, which stands for any that is not known."""
        return self.uid.hex().upper() or card, self.serial.hex().upper() or card


@dataclass(frozen=True, kw_only=True)
class PurseEvidence(CardNumbers):
    """The transaction as the card and the SAM both know it."""

    terminal_id: bytes
    when: bytes
    factors: bytes
    offline_seq: int
    terminal_seq: int


@dataclass(frozen=True, kw_only=True)
class LockEvidence(PurseEvidence):
    # From the card, once it is locked.
    mac2: bytes = b""
    gtac: bytes = b""
    mac2_refused: bytes = b""  # the last MAC2 that the SAM called wrong
    # From the SAM in `slot`, once the amount is final.
    gmac: bytes = b""
    sam_tac: bytes = b""
    slot: int | None = None
    # The debit.
    debit_when: bytes = b""
    debits_sent: int = 0
    debit_status: str | None = None  # with which the card refused it for good
    # The card's proof that someone else released the lock. The amount is in the card's unit.
    taken_elsewhere: int | None = None
    elsewhere_tac: bytes = b""
    elsewhere_when: bytes = b""

    @property
    def is_refused(self) -> bool:
        """Whether the SAM has rejected the MAC2 that is held now."""
        return self.mac2_refused == self.mac2 != b""


@dataclass(frozen=True, kw_only=True)
class PurchaseEvidence(PurseEvidence):
    # The last purchase of 0 that was to prove the card. It replaces the card's proof of the
    # prepayment, so that one's TAC is kept first.
    paid_tac: bytes = b""
    proof_when: bytes = b""
    proof_offline_seq: int | None = None
    proof_terminal_seq: int | None = None


@dataclass(frozen=True, kw_only=True)
class RecordEvidence(CardNumbers):
    """The Mifare record that locks the card."""

    terminal_id: bytes
    when: bytes
    counter: int
    # What a pile that collects another's debt writes in the debit's record, to know it as its own.
    debit_by: bytes = b""
    debit_when: bytes = b""
    # What the card shows of a debit by someone else. The amount is in the card's unit.
    taken_elsewhere: int | None = None
    elsewhere_when: bytes = b""


@dataclass(frozen=True, kw_only=True)
class AccountEvidence(Evidence):
    authorized_by: str  # list, controller or offline_rule; or `Verdict.by`


@dataclass(frozen=True, kw_only=True)
class PlatformEvidence(Evidence):
    """Beside any of the others, in a session that began while the pile had a platform."""

    reported_as: str = ""  # the name under which the platform hears of it
    billed_by: str = ""  # "platform", or nothing where the card pays or the operator bills it
    stopped_by: str = ""  # the colleague's card
