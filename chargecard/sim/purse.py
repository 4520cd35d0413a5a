"""A virtual PBOC purse card with grey lock.

It lays out every MAC's input by itself, sharing only the ciphers with the terminal's side, so
that each can catch the other's mistakes.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from chargecard.cards.apdu import Command, Op
from chargecard.cards.keys import KeyName
from chargecard.cards.purse import encode_pin
from chargecard.cards.results import LockStatus
from chargecard.cards.tlv import encode_tlv
from chargecard.sim.purse_chip import (
    Random,
    Refusal,
    answer,
    read_binary,
    require,
    selects,
    split,
)
from chargecard.sim.purse_memory import GMAC_TRIES, LOG_RECORDS, PIN_TRIES, GreyRecord, PurseMemory

_ATS = bytes.fromhex("0B 78 80 70 02") + b"CCSIM1"
_MF_NAME = b"1PAY.SYS.DDF01"


@dataclass(frozen=True, slots=True)
class _Pending:
    """An INITIALIZE that waits for the command `op`."""

    op: Op
    random: bytes
    terminal_id: bytes
    amount: bytes


class VirtualPurse:
    """Tests may read and set `memory`."""

    def __init__(self, memory: PurseMemory, random: Random = os.urandom) -> None:
        self.memory = memory
        self.uid = memory.uid
        self.type_b = memory.type_b
        self._random = random
        self._profile = memory.profile
        self._suite = memory.profile.suite
        self._handlers: dict[Op, Callable[[Command], bytes]] = {
            Op.SELECT: self._select,
            Op.READ_BINARY: self._read_binary,
            Op.READ_RECORD: self._read_record,
            Op.VERIFY: self._verify,
            Op.GET_CHALLENGE: self._get_challenge,
            Op.INTERNAL_AUTHENTICATE: self._internal_authenticate,
            Op.EXTERNAL_AUTHENTICATE: self._external_authenticate,
            Op.GET_BALANCE: self._get_balance,
            Op.INIT_LOAD: self._init_load,
            Op.LOAD: self._load,
            Op.INIT_PURCHASE: self._init_purchase,
            Op.PURCHASE: self._purchase,
            Op.TRANSACTION_PROOF: self._transaction_proof,
        }
        if memory.grey_lock:
            self._handlers |= {
                Op.INIT_LOCK: self._init_lock,
                Op.LOCK: self._lock,
                Op.DEBIT: self._debit,
                Op.LOCK_PROOF: self._lock_proof,
                Op.CLEAR_TAC_FLAG: self._clear_tac_flag,
                Op.INIT_UNLOCK: self._init_unlock,
                Op.UNLOCK: self._unlock,
            }
        self.reset()

    @property
    def balance(self) -> int:
        return self.memory.balance

    @property
    def locked(self) -> bool:
        return self.memory.locked

    @property
    def number(self) -> str:
        return self.memory.serial.hex().upper()

    def reset(self) -> bytes:
        """A type B card has no ATS."""
        self._selected = self._pin_verified = self._authenticated = False
        self._challenge = b""
        self._pending: _Pending | None = None
        return b"" if self.type_b else _ATS

    def dump(self) -> dict[str, Any]:
        return self.memory.model_dump(mode="json")

    def process(self, apdu: bytes) -> bytes:
        return answer(apdu, self._handlers)

    def _select(self, command: Command) -> bytes:
        name = self._profile.application
        require(any(selects(command, each) for each in (name, b"\x3f\x00", _MF_NAME)), 0x6A82)
        self.reset()
        if command.data != name:
            return encode_tlv(0x6F, encode_tlv(0x84, _MF_NAME))
        require(self.memory.gmac_tries, 0x9303)
        self._selected = True
        fci = encode_tlv(0x84, name)
        if self.memory.file_15_in_fci:
            fci += encode_tlv(0xA5, encode_tlv(0x9F0C, self.memory.file_15))
        return encode_tlv(0x6F, fci)

    def _read_binary(self, command: Command) -> bytes:
        return read_binary(command, {0x15: self.memory.file_15} if self._selected else {})

    def _read_record(self, command: Command) -> bytes:
        require(self._selected and command.p2 == 0x18 * 8 + 4, 0x6A82)
        require(1 <= command.p1 <= len(self.memory.log), 0x6A83)
        return self.memory.log[command.p1 - 1]

    def _verify(self, command: Command) -> bytes:
        self._require_selected()
        require(self.memory.pin_tries, 0x6983)
        require(command.data, 0x6700)
        self._pin_verified = command.data == encode_pin(self.memory.pin, self._profile)
        self.memory.pin_tries = PIN_TRIES if self._pin_verified else self.memory.pin_tries - 1
        require(self._pin_verified, 0x63C0 | self.memory.pin_tries)
        return b""

    def _get_challenge(self, command: Command) -> bytes:
        if command.le not in (4, 8):
            raise Refusal(0x6700)
        self._challenge = self._random(command.le)
        return self._challenge

    def _internal_authenticate(self, command: Command) -> bytes:
        self._require_selected()
        (challenge,) = split(command, 8)
        require(command.p2 == self._profile.internal_key_index, 0x9403)
        return self._suite.cryptogram(self._key("authentication"), challenge)

    def _external_authenticate(self, command: Command) -> bytes:
        self._require_selected()
        challenge, self._challenge = self._challenge, b""
        (cryptogram,) = split(command, 8)
        require(command.p2 == self._profile.external_key_index, 0x9403)
        require(challenge, 0x6984)
        expected = self._suite.cryptogram(self._key("authentication"), challenge)
        self._authenticated = cryptogram == expected or not self.memory.checks_macs
        require(self._authenticated, 0x6300)
        return b""

    def _get_balance(self, command: Command) -> bytes:
        self._require_account(command)
        require(self._pin_verified or self._profile.account == "purse", 0x6982)
        return self.memory.raw_balance

    def _init_load(self, command: Command) -> bytes:
        memory = self.memory
        index, amount, terminal_id = split(command, 1, 4, 6)
        self._start(command, index[0] == self._profile.load_key_index, memory.online_seq)
        require(self._pin_verified, 0x6982)
        require(not memory.locked, 0x9408)
        require(memory.balance + int.from_bytes(amount) <= self._profile.balance_mask, 0x6985)
        random = self._random(4)
        deal = amount + bytes([self._profile.load_type]) + terminal_id
        mac1 = self._suite.mac(self._online_key("load", random), memory.raw_balance + deal)
        self._pending = _Pending(Op.LOAD, random, terminal_id, amount)
        return memory.raw_balance + memory.online_seq.to_bytes(2) + self._key_info + random + mac1

    def _load(self, command: Command) -> bytes:
        memory, pending = self.memory, self._take_pending(Op.LOAD)
        when, mac2 = split(command, 7, 4)
        kind = bytes([self._profile.load_type])
        deal = pending.amount + kind + pending.terminal_id + when
        self._check(self._online_key("load", pending.random), deal, mac2)
        memory.balance += int.from_bytes(pending.amount)
        tac = self._tac(memory.raw_balance + memory.online_seq.to_bytes(2) + deal)
        memory.online_seq += 1
        memory.last_proof = kind + memory.online_seq.to_bytes(2) + mac2 + tac
        self._log(memory.online_seq, deal)
        return tac

    def _init_purchase(self, command: Command) -> bytes:
        index, amount, terminal_id = split(command, 1, 4, 6)
        return self._init_offline(command, Op.PURCHASE, index[0], terminal_id, amount)

    def _purchase(self, command: Command) -> bytes:
        memory, pending = self.memory, self._take_pending(Op.PURCHASE)
        terminal_seq, when, mac1 = split(command, 4, 7, 4)
        key = self._offline_key(pending.random, terminal_seq)
        kind = bytes([self._profile.purchase_type])
        deal = pending.amount + kind + pending.terminal_id
        self._check(key, deal + when, mac1)
        tac, mac2 = self._tac(deal + terminal_seq + when), self._suite.mac(key, pending.amount)
        memory.balance -= int.from_bytes(pending.amount)
        memory.offline_seq += 1
        memory.last_proof = kind + memory.offline_seq.to_bytes(2) + mac2 + tac
        self._log(memory.offline_seq, deal + when)
        return tac + mac2

    def _transaction_proof(self, command: Command) -> bytes:
        self._require_selected()
        (seq,) = split(command, 2)
        require(self.memory.last_proof[:3] == bytes([command.p2]) + seq, 0x9406)
        return self.memory.last_proof[3:]

    def _init_lock(self, command: Command) -> bytes:
        index, terminal_id = split(command, 1, 6)
        return self._init_offline(command, Op.LOCK, index[0], terminal_id, b"")

    def _lock(self, command: Command) -> bytes:
        memory, pending = self.memory, self._take_pending(Op.LOCK)
        terminal_seq, terminal_random, when, mac1 = split(command, 4, 4, 7, 4)
        key = self._suite.session_key(
            self._offline_key(pending.random, terminal_seq), terminal_random + b"\x80\0\0\0"
        )
        lock = bytes([self._profile.lock_type]) + pending.terminal_id
        self._check(key, lock + when, mac1)
        mac2 = self._suite.mac(key, memory.raw_balance + memory.offline_seq.to_bytes(2))
        gtac = self._tac(lock + terminal_seq + when)
        memory.offline_seq += 1
        self._record(LockStatus.LOCKED, lock + when, mac2 + gtac, key)
        return gtac + mac2

    def _debit(self, command: Command) -> bytes:
        memory = self.memory
        self._require_account(command)
        self._guard_debit()
        amount, seq, terminal_id, terminal_seq, when, gmac = split(command, 4, 2, 6, 4, 7, 4)
        if memory.grey is None or not memory.locked:
            raise Refusal(0x6901)
        require(int.from_bytes(seq) == memory.grey.seq, 0x9406)
        require(int.from_bytes(amount) <= memory.balance, 0x9401)
        try:
            self._check(memory.grey.session_key, amount, gmac)
        except Refusal:
            memory.gmac_tries -= 1
            raise
        by = bytes([self._profile.debit_type]) + terminal_id
        tac = self._tac(amount + by + terminal_seq + when)
        self._pending = None
        memory.gmac_tries = GMAC_TRIES
        memory.balance -= int.from_bytes(amount)
        self._record(LockStatus.TAC_UNREAD, by + when, amount + tac)
        self._log(memory.offline_seq, amount + by + when)
        return tac

    def _lock_proof(self, command: Command) -> bytes:
        self._require_selected()
        self._guard_debit()
        grey = self.memory.grey
        if grey is None:
            require(not self.memory.refuses_first_proof, 0x6985)
            return bytes(30)
        head = bytes([grey.status, grey.type, self._profile.p2]) + grey.balance.to_bytes(4)
        return head + grey.seq.to_bytes(2) + grey.terminal_id + grey.when + grey.proof

    def _clear_tac_flag(self, command: Command) -> bytes:
        self._require_selected()
        if self.memory.grey and self.memory.grey.status is LockStatus.TAC_UNREAD:
            self.memory.grey.status = LockStatus.FREE
        return b""

    def _init_unlock(self, command: Command) -> bytes:
        memory = self.memory
        index, terminal_id = split(command, 1, 6)
        self._start(command, index[0] == self._profile.unlock_key_index, memory.online_seq)
        require(memory.locked, 0x6901)
        random = self._random(4)
        state = memory.raw_balance + memory.offline_seq.to_bytes(2)
        by = bytes([self._profile.unlock_type]) + terminal_id
        mac1 = self._suite.mac(self._online_key("unlock", random), state + by)
        self._pending = _Pending(Op.UNLOCK, random, terminal_id, b"")
        return state + memory.online_seq.to_bytes(2) + self._key_info + random + mac1

    def _unlock(self, command: Command) -> bytes:
        memory, pending = self.memory, self._take_pending(Op.UNLOCK)
        amount, when, mac2 = split(command, 4, 7, 4)
        key = self._online_key("unlock", pending.random)
        by = bytes([self._profile.unlock_type]) + pending.terminal_id + when
        require(int.from_bytes(amount) <= memory.balance, 0x9401)
        self._check(key, amount + by, mac2)
        memory.balance -= int.from_bytes(amount)
        state = memory.raw_balance + memory.online_seq.to_bytes(2)
        mac3 = self._suite.mac(key, state + amount + by)
        memory.online_seq += 1
        self._record(LockStatus.FREE, by, amount + mac3)
        self._log(memory.online_seq, amount + by)
        return mac3

    def _init_offline(
        self, command: Command, op: Op, key_index: int, terminal_id: bytes, amount: bytes
    ) -> bytes:
        memory = self.memory
        self._start(command, key_index == self._profile.key_index, memory.offline_seq)
        require(self._authenticated or not self._profile.mutual_authentication, 0x6982)
        require(not memory.locked, 0x9408)
        require(int.from_bytes(amount) <= memory.balance, 0x9401)
        self._pending = _Pending(op, self._random(4), terminal_id, amount)
        state = memory.raw_balance + memory.offline_seq.to_bytes(2)
        return state + bytes(3) + self._key_info + self._pending.random

    def _start(self, command: Command, key_known: bool, counter: int) -> None:
        self._pending = None
        self._require_account(command)
        require(self._pin_verified or not self._profile.needs_pin, 0x6982)
        require(key_known, 0x9403)
        require(counter < 0xFFFF, 0x9402)

    def _take_pending(self, op: Op) -> _Pending:
        pending, self._pending = self._pending, None
        if pending is None or pending.op is not op:
            raise Refusal(0x6901)
        self._key("tac")  # Refuse now, rather than with the money half moved.
        return pending

    def _require_selected(self) -> None:
        require(self._selected, 0x6901)
        require(self.memory.gmac_tries, 0x9303)

    def _require_account(self, command: Command) -> None:
        self._require_selected()
        require(command.p2 == self._profile.p2, 0x6A86)

    def _guard_debit(self) -> None:
        if self.memory.guards_debit:
            require(self._pin_verified or not self._profile.needs_pin, 0x6982)
            require(self._authenticated or not self._profile.mutual_authentication, 0x6982)

    def _record(self, status: LockStatus, by: bytes, proof: bytes, key: bytes = b"") -> None:
        """`by` is the type, the terminal ID and the time."""
        self.memory.grey = GreyRecord(
            status=status,
            type=by[0],
            balance=int.from_bytes(self.memory.raw_balance),
            seq=self.memory.offline_seq,
            terminal_id=by[1:7],
            when=by[7:],
            proof=proof,
            session_key=key,
        )

    def _log(self, seq: int, deal: bytes) -> None:
        self.memory.log = [seq.to_bytes(2) + bytes(3) + deal, *self.memory.log][:LOG_RECORDS]

    @property
    def _key_info(self) -> bytes:
        return bytes([self.memory.key_version, self.memory.algorithm])

    def _key(self, name: KeyName) -> bytes:
        require(name in self.memory.keys, 0x9403)
        return self.memory.keys[name]

    def _online_key(self, name: KeyName, random: bytes) -> bytes:
        seed = random + self.memory.online_seq.to_bytes(2) + b"\x80\0"
        return self._suite.session_key(self._key(name), seed)

    def _offline_key(self, random: bytes, terminal_seq: bytes) -> bytes:
        seed = random + self.memory.offline_seq.to_bytes(2) + terminal_seq[2:]
        return self._suite.session_key(self._key("purchase"), seed)

    def _check(self, key: bytes, data: bytes, mac: bytes) -> None:
        require(not self.memory.checks_macs or self._suite.mac(key, data) == mac, 0x9302)

    def _tac(self, data: bytes) -> bytes:
        return self._suite.mac(self._suite.tac_key(self._key("tac")), data)
