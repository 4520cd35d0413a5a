"""What purse cards and SAMs answer. Amounts are in the card's unit."""

from dataclasses import dataclass
from datetime import date
from enum import IntEnum


@dataclass(frozen=True, slots=True)
class CardInfo:
    """File 15. The card is valid from `start` to `expiry`, both included."""

    issuer: bytes
    application_type: int
    version: int
    serial: bytes
    start: date
    expiry: date
    issuer_data: bytes

    @property
    def number(self) -> str:
        return self.serial.hex().upper()

    def valid_on(self, day: date) -> bool:
        return self.start <= day <= self.expiry


@dataclass(frozen=True, slots=True)
class Initialized:
    """The answer to INITIALIZE for a purchase or a grey lock.

    `raw_balance` is the balance before the profile's mask: MACs cover that one.
    """

    balance: int
    raw_balance: int
    offline_seq: int
    overdraft: int
    key_version: int
    algorithm: int
    random: bytes


@dataclass(frozen=True, slots=True)
class LoadInitialized:
    balance: int
    raw_balance: int
    online_seq: int
    key_version: int
    algorithm: int
    random: bytes
    mac1: bytes


@dataclass(frozen=True, slots=True)
class UnlockInitialized:
    balance: int
    raw_balance: int
    offline_seq: int
    online_seq: int
    key_version: int
    algorithm: int
    random: bytes
    mac1: bytes


@dataclass(frozen=True, slots=True)
class Proof:
    """A purchase or load that the card has carried out."""

    tac: bytes
    mac2: bytes


@dataclass(frozen=True, slots=True)
class Locked:
    gtac: bytes
    mac2: bytes


class LockStatus(IntEnum):
    FREE = 0x00
    LOCKED = 0x01
    TAC_UNREAD = 0x10  # Debited and free, but no terminal has said that it stored the TAC.


@dataclass(frozen=True, slots=True)
class LockProof:
    """The card's last grey transaction.

    `mac2` and `gtac` are empty unless it is locked; `amount` and `tac` are 0 and empty if it is.
    `seq` is the card's counter after the lock.
    """

    status: LockStatus
    type: int
    account: int
    balance: int
    seq: int
    terminal_id: bytes
    when: bytes
    mac2: bytes = b""
    gtac: bytes = b""
    amount: int = 0
    tac: bytes = b""

    @property
    def offline_seq(self) -> int:
        """The counter as INITIALIZE returned it for that lock."""
        return (self.seq - 1) % 0x10000


@dataclass(frozen=True, slots=True)
class LogEntry:
    seq: int
    overdraft: int
    amount: int
    type: int
    terminal_id: bytes
    when: bytes


@dataclass(frozen=True, slots=True)
class SamInfo:
    serial: bytes
    version: int
    type: int
    issuer_data: bytes


@dataclass(frozen=True, slots=True)
class PurchaseGrant:
    terminal_seq: int
    mac1: bytes


@dataclass(frozen=True, slots=True)
class LockGrant:
    terminal_seq: int
    terminal_random: bytes
    mac1: bytes


@dataclass(frozen=True, slots=True)
class DebitGrant:
    gmac: bytes
    sam_tac: bytes
