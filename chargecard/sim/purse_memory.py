"""All that a virtual purse card keeps without power, and the habits in which real cards differ."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field, field_validator

from chargecard.cards.keys import KeyName
from chargecard.cards.profile import PurseProfile
from chargecard.cards.results import LockStatus
from chargecard.mistakes import PIN
from chargecard.sim.purse_chip import U8, U16, U32, Hex, Key, Memory, Serial, TerminalId

PIN_TRIES = 3
GMAC_TRIES = 3
LOG_RECORDS = 10


class GreyRecord(Memory):
    """The last grey transaction. `proof` is MAC2 and GTAC while locked, then amount and TAC."""

    status: LockStatus
    type: U8
    balance: U32
    seq: U16
    terminal_id: TerminalId
    when: Hex
    proof: Hex
    session_key: Hex = b""


class PurseMemory(Memory):
    kind: Literal["purse"] = "purse"
    uid: Hex
    type_b: bool = False
    profile: PurseProfile = PurseProfile()
    keys: dict[KeyName, Key]  # The card's own: already diversified.
    key_version: U8 = 1
    algorithm: U8 = 1

    issuer: Annotated[Hex, Field(min_length=8, max_length=8)]
    serial: Serial
    start: date = date(2020, 1, 1)
    expiry: date = date(2099, 12, 31)

    balance: U32 = 0
    offline_seq: U16 = 0
    online_seq: U16 = 0
    pin: str = Field(pattern=PIN)
    pin_tries: int = Field(default=PIN_TRIES, ge=0, le=15)
    gmac_tries: int = Field(default=GMAC_TRIES, ge=0, le=15)
    log: list[Hex] = Field(default_factory=list)  # Newest first.
    last_proof: Hex = b""  # Type, counter, MAC2 and TAC of the last purchase or load.
    grey: GreyRecord | None = None

    grey_lock: bool = True
    file_15_in_fci: bool = True
    # Before its first lock a card either answers GET LOCK PROOF with 6985, or with zeros.
    refuses_first_proof: bool = True
    # Whether the lock proof and the debit also need the PIN and mutual authentication.
    guards_debit: bool = False
    # A forgery, which has no keys to check with, agrees to everything.
    checks_macs: bool = True

    @field_validator("uid")
    @classmethod
    def _uid_size(cls, uid: bytes) -> bytes:
        if len(uid) not in (4, 7, 10):
            raise ValueError("a UID has 4, 7 or 10 bytes")
        return uid

    @property
    def locked(self) -> bool:
        return self.grey is not None and self.grey.status is LockStatus.LOCKED

    @property
    def raw_balance(self) -> bytes:
        """As the card sends it: under a profile with a mask, the top bit is set."""
        return (self.balance | 0x80000000 & ~self.profile.balance_mask).to_bytes(4)

    @property
    def file_15(self) -> bytes:
        dates = bytes.fromhex(f"{self.start}{self.expiry}".replace("-", ""))
        return self.issuer + b"\x02\x01" + self.serial + dates + bytes(2)
