"""A PSAM or ESAM, from the terminal's side.

Counters are always given as the card's INITIALIZE and the SAM returned them. `factors` come from
`PurseProfile.factors`.
"""

import hmac
import struct
from contextlib import suppress
from enum import IntEnum

from chargecard.cards import fields
from chargecard.cards.apdu import Connection, Op, run
from chargecard.cards.crypto import challenge_block, cryptogram_of, pad
from chargecard.cards.errors import MalformedAnswer, NotGenuine, StatusError
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse, select_application
from chargecard.cards.results import DebitGrant, Initialized, LockGrant, PurchaseGrant, SamInfo

PROBE = bytes.fromhex("0084000004")


class KeyType(IntEnum):
    PURCHASE = 2
    MAC = 6
    ENCRYPT = 7


class Sam:
    """Keeps no state. After each power-on, call `open`."""

    def __init__(self, connection: Connection, profile: PurseProfile) -> None:
        self._connection = connection
        self._profile = profile

    def open(self) -> bytes:
        """Read the terminal ID, which is returned, and select the application."""
        terminal_id = self.terminal_id(fci=self.select_master_file())
        self.select_application()
        return terminal_id

    def select_master_file(self) -> bytes | None:
        """Returns its FCI. A refusal is let pass: a SAM starts there, and the next read tells."""
        with suppress(StatusError):
            return select_application(self._connection, b"\x3f\x00")
        return None

    def select_application(self) -> None:
        select_application(self._connection, self._profile.sam_application)

    def terminal_id(self, fci: bytes | None = None) -> bytes:
        """Needs the master file, whose `fci` may be as long as a terminal ID."""
        for _ in range(3):
            answer = run(self._connection, Op.READ_BINARY, p1=0x96, le=6)
            if answer != fci:  # else it is a late copy of SELECT's answer
                return answer
        raise MalformedAnswer("the SAM gave SELECT's answer in place of its terminal ID")

    def probe(self) -> bytes:
        """GET CHALLENGE, which needs no file. Any answer shows that the SAM has power."""
        return self._connection(PROBE, harmless=True)

    def info(self) -> SamInfo:
        """Needs the master file."""
        answer = run(self._connection, Op.READ_BINARY, p1=0x95, le=14)
        return SamInfo(*struct.unpack(">10sBB2s", answer))

    def init_purchase(
        self, card: Initialized, *, amount: int, when: bytes, factors: bytes
    ) -> PurchaseGrant:
        data = _init_data(card, amount, self._profile.purchase_type, when, factors)
        answer = run(self._connection, Op.SAM_INIT_PURCHASE, data, le=8)
        return PurchaseGrant(*struct.unpack(">I4s", answer))

    def certify_purchase(self, mac2: bytes) -> None:
        self._certify(Op.SAM_CERTIFY_PURCHASE, mac2)

    def init_lock(self, card: Initialized, *, when: bytes, factors: bytes) -> LockGrant:
        """On an ordinary SAM this overwrites any lock that is still open."""
        data = _init_data(card, card.raw_balance, self._profile.lock_type, when, factors)
        answer = run(self._connection, Op.SAM_INIT_LOCK, data, le=12)
        return LockGrant(*struct.unpack(">I4s4s", answer))

    def certify_lock(self, mac2: bytes) -> None:
        """9302 means a forged card. 6901 may mean that an earlier call already ran."""
        self._certify(Op.SAM_CERTIFY_LOCK, mac2)

    def grant_debit(self, *, serial: bytes, offline_seq: int, amount: int) -> DebitGrant:
        """Fix the amount and close the lock. 6901 may mean that an earlier call already ran."""
        data = (
            bytes([self._profile.debit_type])
            + fields.sized(serial[-8:], 8, "card's serial")
            + fields.counter(offline_seq, 2, plus=self._profile.sam_counter_step)
            + fields.money(amount)
        )
        answer = run(self._connection, Op.SAM_DEBIT, data, le=8)
        return DebitGrant(answer[:4], answer[4:])

    def last_grant(self, terminal_seq: int) -> DebitGrant:
        """GET GMAC: the answer of `grant_debit` again. A SAM that has none refuses."""
        answer = run(self._connection, Op.SAM_GET_GMAC, fields.counter(terminal_seq, 4), le=8)
        return DebitGrant(answer[:4], answer[4:])

    def encrypt(self, blocks: bytes, *, key_version: int, factors: bytes) -> bytes:
        """Encrypt whole blocks under a diversified key, in two exchanges."""
        answer = self._crypt(KeyType.ENCRYPT, key_version, factors, 0x00, blocks)
        if len(answer) != len(blocks):
            raise MalformedAnswer(f"DES CRYPT gave {len(answer)} bytes for {len(blocks)}")
        return answer

    def mac(self, data: bytes, *, key_version: int, factors: bytes, block_size: int = 8) -> bytes:
        """The MAC of `data` under a diversified key, in two exchanges."""
        blocks = bytes(block_size) + pad(data, block_size)
        answer = self._crypt(KeyType.MAC, key_version, factors, 0x05, blocks)
        if len(answer) < 4:
            raise MalformedAnswer(f"DES CRYPT gave a MAC of {len(answer)} bytes, not 4")
        return answer[:4]

    def authenticate(self, purse: Purse, *, factors: bytes, random: bytes) -> None:
        """Have the selected card and this SAM prove themselves to each other.

        `random` is 8 fresh bytes. Raises `NotGenuine` if the card's cryptogram is wrong.
        """
        claimed = purse.internal_authenticate(fields.sized(random, 8, "random"))
        if not hmac.compare_digest(claimed, self._cryptogram(random, factors)):
            raise NotGenuine("the card failed mutual authentication: it lacks the issuer's key")
        purse.external_authenticate(self._cryptogram(purse.challenge(), factors))

    def _certify(self, op: Op, mac2: bytes) -> None:
        # The card's own answer, repeated by the line, also ends in 9000.
        if run(self._connection, op, fields.mac(mac2)):
            raise MalformedAnswer(f"the answer to {op.label} holds data, so it is another's")

    def _cryptogram(self, challenge: bytes, factors: bytes) -> bytes:
        block = challenge_block(challenge, self._profile.suite.block_size)
        version = self._profile.authentication_key_version
        return cryptogram_of(self.encrypt(block, key_version=version, factors=factors))

    def _crypt(self, kind: KeyType, version: int, factors: bytes, mode: int, data: bytes) -> bytes:
        usage = len(factors) // 8 * 32 + kind
        run(self._connection, Op.SAM_INIT_CRYPT, factors, p1=usage, p2=version)
        return run(self._connection, Op.SAM_CRYPT, data, p1=mode)


def _init_data(card: Initialized, amount: int, kind: int, when: bytes, factors: bytes) -> bytes:
    return (
        card.random
        + fields.counter(card.offline_seq, 2)
        + fields.money(amount)
        + bytes([kind])
        + fields.time(when)
        + bytes([card.key_version, card.algorithm])
        + factors
    )
