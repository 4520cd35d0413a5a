"""A PBOC purse with grey lock, from the terminal's side: one method for each card command.

Counters are always given as INITIALIZE and the SAM returned them. Where a command carries one
more than that, its method adds it. `when` is 7 BCD bytes: see `fields.encode_time`.
"""

import re
import struct
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from datetime import date

from chargecard.cards import fields
from chargecard.cards.apdu import Connection, Op, run
from chargecard.cards.errors import (
    MalformedAnswer,
    NoApplication,
    NoGreyLock,
    StatusError,
    WrongPin,
)
from chargecard.cards.profile import PurseProfile
from chargecard.cards.results import (
    CardInfo,
    Initialized,
    LoadInitialized,
    Locked,
    LockProof,
    LockStatus,
    LogEntry,
    Proof,
    UnlockInitialized,
)
from chargecard.cards.tlv import find_tag, parse_tlv
from chargecard.errors import UsageError

_INFO_SIZE = 30
_LOG_RECORD = struct.Struct(">H3sIB6s7s")
_NOT_THERE = (0x6A82, 0x6A86, 0x6D00, 0x6E00)
_NOT_SUPPORTED = (0x6A81, 0x6A86, 0x6D00, 0x6E00)
_PIN_REFUSED = (0x6983, *range(0x63C0, 0x63D0))


@contextmanager
def _known_as(kind: type[StatusError], statuses: Container[int]) -> Iterator[None]:
    try:
        yield
    except StatusError as error:
        if error.status in statuses:
            raise kind(error.command, error.status, error.meaning) from None
        raise


def select_application(connection: Connection, name: bytes) -> bytes:
    """Select by file ID (2 bytes) or by AID, and return the FCI."""
    with _known_as(NoApplication, _NOT_THERE):
        return run(connection, Op.SELECT, name, p1=0x00 if len(name) == 2 else 0x04)


def encode_pin(pin: str, profile: PurseProfile) -> bytes:
    if not re.fullmatch(r"[0-9]{4,12}", pin):
        raise UsageError("a PIN has 4 to 12 digits")
    if profile.pin_format == "ascii":
        return pin.encode()
    return bytes.fromhex(pin + "F" * (len(pin) % 2))


def _date(digits: bytes, name: str) -> date:
    moment = fields.decode_time(digits + bytes(3))
    if moment is None:
        raise MalformedAnswer(f"the card's {name} date, {digits.hex().upper()}, is no date")
    return moment.date()


def _card_info(file: bytes) -> CardInfo:
    issuer, kind, version, serial, start, expiry = struct.unpack_from(">8sBB10s4s4s", file)
    return CardInfo(
        issuer, kind, version, serial, _date(start, "start"), _date(expiry, "expiry"), file[28:]
    )


class Purse:
    """Keeps no state, so one can be made for each presentation of a card."""

    def __init__(self, connection: Connection, profile: PurseProfile) -> None:
        self._connection = connection
        self._profile = profile

    def select(self) -> CardInfo:
        """Select the application. File 15 is read only if the FCI holds no usable copy."""
        fci = select_application(self._connection, self._profile.application)
        with suppress(MalformedAnswer):
            copy = find_tag(parse_tlv(fci), 0x9F0C)
            if copy is not None and len(copy) >= _INFO_SIZE:
                return _card_info(copy)
        return _card_info(run(self._connection, Op.READ_BINARY, p1=0x95, le=_INFO_SIZE))

    def balance(self) -> int:
        answer = run(self._connection, Op.GET_BALANCE, p2=self._profile.p2, le=4)
        return self._masked(int.from_bytes(answer))

    def verify_pin(self, pin: str) -> None:
        """Raises `WrongPin`, which has the tries left."""
        with _known_as(WrongPin, _PIN_REFUSED):
            run(self._connection, Op.VERIFY, encode_pin(pin, self._profile))

    def log(self, limit: int = 10) -> list[LogEntry]:
        """The newest transactions first, at one exchange each."""
        entries = []
        for number in range(1, min(limit, 254) + 1):
            try:
                record = run(self._connection, Op.READ_RECORD, p1=number, p2=0xC4, le=0)
            except StatusError as error:
                if error.status == 0x6A83:
                    break
                raise
            if len(record) < _LOG_RECORD.size:
                raise MalformedAnswer(f"log record {number} has {len(record)} bytes, not 23")
            seq, overdraft, *rest = _LOG_RECORD.unpack_from(record)
            entries.append(LogEntry(seq, int.from_bytes(overdraft), *rest))
        return entries

    def challenge(self) -> bytes:
        return run(self._connection, Op.GET_CHALLENGE, le=4)

    def internal_authenticate(self, challenge: bytes) -> bytes:
        index = self._profile.internal_key_index
        return run(self._connection, Op.INTERNAL_AUTHENTICATE, challenge, p2=index, le=8)

    def external_authenticate(self, cryptogram: bytes) -> None:
        index = self._profile.external_key_index
        run(self._connection, Op.EXTERNAL_AUTHENTICATE, cryptogram, p2=index)

    def init_purchase(self, amount: int, terminal_id: bytes) -> Initialized:
        return self._init_offline(
            Op.INIT_PURCHASE, fields.money(amount) + fields.terminal(terminal_id)
        )

    def purchase(self, *, terminal_seq: int, when: bytes, mac1: bytes) -> Proof:
        data = fields.counter(terminal_seq, 4) + fields.time(when) + fields.mac(mac1)
        answer = run(self._connection, Op.PURCHASE, data, le=8)
        return Proof(tac=answer[:4], mac2=answer[4:])

    def init_load(self, amount: int, terminal_id: bytes) -> LoadInitialized:
        """Needs the PIN."""
        data = fields.money(amount) + fields.terminal(terminal_id)
        answer = self._init(Op.INIT_LOAD, self._profile.load_key_index, data, 16)
        balance, *rest = struct.unpack(">IHBB4s4s", answer)
        return LoadInitialized(self._masked(balance), balance, *rest)

    def load(self, *, when: bytes, mac2: bytes) -> bytes:
        """Returns the TAC."""
        return run(self._connection, Op.LOAD, fields.time(when) + fields.mac(mac2), le=4)

    def purchase_proof(self, offline_seq: int) -> Proof | None:
        """None where the card has no proof: that purchase did not happen, or is not its last."""
        return self._transaction_proof(self._profile.purchase_type, offline_seq)

    def load_proof(self, online_seq: int) -> Proof | None:
        """None where the card has no proof: that load did not happen, or is not its last."""
        return self._transaction_proof(self._profile.load_type, online_seq)

    def lock_proof(self) -> LockProof | None:
        """None for a card that was never locked. Raises `NoGreyLock` for one that cannot be."""
        try:
            with _known_as(NoGreyLock, _NOT_SUPPORTED):
                answer = run(self._connection, Op.LOCK_PROOF, le=30)
        except StatusError as error:
            if error.status == 0x6985:
                return None
            raise
        code, kind, account, balance, seq, terminal_id, when, first, second = struct.unpack(
            ">BBBIH6s7s4s4s", answer
        )
        try:
            status = LockStatus(code)
        except ValueError:
            raise MalformedAnswer(f"the lock proof has the unknown status {code:02X}") from None
        head = (status, kind, account, self._masked(balance), seq, terminal_id, when)
        if status is LockStatus.LOCKED:
            return LockProof(*head, mac2=first, gtac=second)
        return LockProof(*head, amount=int.from_bytes(first), tac=second)

    def init_lock(self, terminal_id: bytes) -> Initialized:
        with _known_as(NoGreyLock, _NOT_SUPPORTED):
            return self._init_offline(Op.INIT_LOCK, fields.terminal(terminal_id))

    def lock(
        self, *, terminal_seq: int, terminal_random: bytes, when: bytes, mac1: bytes
    ) -> Locked:
        data = (
            fields.counter(terminal_seq, 4)
            + fields.sized(terminal_random, 4, "terminal random")
            + fields.time(when)
            + fields.mac(mac1)
        )
        answer = run(self._connection, Op.LOCK, data, le=8)
        return Locked(gtac=answer[:4], mac2=answer[4:])

    def debit(
        self,
        *,
        amount: int,
        offline_seq: int,
        terminal_id: bytes,
        terminal_seq: int,
        when: bytes,
        gmac: bytes,
    ) -> bytes:
        """Take the money and release the lock. The counters are the lock's. Returns the TAC."""
        data = (
            fields.money(amount)
            + fields.counter(offline_seq, 2, plus=1)
            + fields.terminal(terminal_id)
            + fields.counter(terminal_seq, 4, plus=1)
            + fields.time(when)
            + fields.mac(gmac)
        )
        return run(self._connection, Op.DEBIT, data, p2=self._profile.p2, le=4)

    def clear_tac_flag(self) -> None:
        """Call only once the TAC is stored."""
        run(self._connection, Op.CLEAR_TAC_FLAG, le=0)

    def init_unlock(self, terminal_id: bytes) -> UnlockInitialized:
        data = fields.terminal(terminal_id)
        answer = self._init(Op.INIT_UNLOCK, self._profile.unlock_key_index, data, 18)
        balance, *rest = struct.unpack(">IHHBB4s4s", answer)
        return UnlockInitialized(self._masked(balance), balance, *rest)

    def unlock(self, *, amount: int, when: bytes, mac2: bytes) -> bytes:
        """Take the money and release the lock on the issuer's word. Returns MAC3."""
        data = fields.money(amount) + fields.time(when) + fields.mac(mac2)
        return run(self._connection, Op.UNLOCK, data, le=4)

    def _init(self, op: Op, key_index: int, data: bytes, size: int) -> bytes:
        return run(self._connection, op, bytes([key_index]) + data, p2=self._profile.p2, le=size)

    def _init_offline(self, op: Op, data: bytes) -> Initialized:
        answer = self._init(op, self._profile.key_index, data, 15)
        balance, seq, overdraft, *rest = struct.unpack(">IH3sBB4s", answer)
        return Initialized(self._masked(balance), balance, seq, int.from_bytes(overdraft), *rest)

    def _transaction_proof(self, kind: int, seq: int) -> Proof | None:
        data = fields.counter(seq, 2, plus=1)
        try:
            answer = run(self._connection, Op.TRANSACTION_PROOF, data, p2=kind, le=8)
        except StatusError as error:
            if error.status == 0x9406:
                return None
            raise
        return Proof(tac=answer[4:], mac2=answer[:4])

    def _masked(self, balance: int) -> int:
        return balance & self._profile.balance_mask
