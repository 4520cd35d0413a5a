"""A virtual PSAM: purchases, grey locks and DES CRYPT."""

import os
from collections.abc import Callable
from typing import Any, Literal

from pydantic import Field

from chargecard.cards.apdu import Command, Op
from chargecard.cards.crypto import Suite
from chargecard.cards.keys import KeyName
from chargecard.cards.profile import MifareProfile, PurseProfile
from chargecard.cards.sam import KeyType
from chargecard.cards.tlv import encode_tlv
from chargecard.sim.purse_chip import (
    U8,
    U32,
    Hex,
    Key,
    Memory,
    Random,
    Refusal,
    TerminalId,
    answer,
    read_binary,
    require,
    selects,
    split,
)

_ATR = bytes.fromhex("3B 66 00 00") + b"CCSAM1"


class OpenLock(Memory):
    terminal_seq: U32
    card: Hex  # Serial and counter as GREY DEBIT must name them; no serial if no factor is one.
    session_key: Hex
    mac2: Hex
    certified: bool = False


class ClosedLock(Memory):
    terminal_seq: U32
    request: Hex
    grant: Hex


class SamMemory(Memory):
    kind: Literal["sam"] = "sam"
    terminal_id: TerminalId
    profile: PurseProfile = PurseProfile()
    mifare_profile: MifareProfile = MifareProfile()
    keys: dict[KeyName, Key]
    key_version: U8 = 1
    # Moves only when a card has proved itself, so an attempt that fails shares it with the next.
    terminal_seq: U32 = 1
    locks: list[OpenLock] = Field(default_factory=list)  # Oldest first, like `closed`.
    closed: list[ClosedLock] = Field(default_factory=list)
    # A repeated CERTIFY GREY LOCK or GREY DEBIT either gets 6901, or its first answer again.
    refuses_repeats: bool = True


class VirtualSam:
    """Tests may read and set `memory`."""

    def __init__(self, memory: SamMemory, random: Random = os.urandom) -> None:
        self.memory = memory
        self._random = random
        self._profile = memory.profile
        self._suite = memory.profile.suite
        self._handlers: dict[Op, Callable[[Command], bytes]] = {
            Op.SELECT: self._select,
            Op.READ_BINARY: self._read_binary,
            Op.GET_CHALLENGE: self._get_challenge,
            Op.SAM_INIT_PURCHASE: self._init_purchase,
            Op.SAM_CERTIFY_PURCHASE: self._certify_purchase,
            Op.SAM_INIT_LOCK: self._init_lock,
            Op.SAM_CERTIFY_LOCK: self._certify_lock,
            Op.SAM_DEBIT: self._debit,
            Op.SAM_GET_GMAC: self._get_gmac,
            Op.SAM_INIT_CRYPT: self._init_crypt,
            Op.SAM_CRYPT: self._crypt,
        }
        self.reset()

    @property
    def terminal_id(self) -> bytes:
        return self.memory.terminal_id

    def reset(self) -> bytes:
        self._selected = False
        self._purchase_mac2 = b""
        self._crypt_key: tuple[int, Suite, bytes] | None = None
        return _ATR

    def dump(self) -> dict[str, Any]:
        return self.memory.model_dump(mode="json")

    def process(self, apdu: bytes) -> bytes:
        return answer(apdu, self._handlers)

    def lose_lock(self) -> None:
        """Forget every lock and its GMAC, as a SAM that was replaced or used elsewhere would."""
        self.memory.locks.clear()
        self.memory.closed.clear()

    def _select(self, command: Command) -> bytes:
        application = selects(command, self._profile.sam_application)
        require(application or selects(command, b"\x3f\x00"), 0x6A82)
        self.reset()
        self._selected = application
        return encode_tlv(0x6F, encode_tlv(0x84, command.data))

    def _read_binary(self, command: Command) -> bytes:
        info = self.terminal_id.rjust(10, b"\0") + b"\x01\x01\0\0"
        return read_binary(command, {} if self._selected else {0x15: info, 0x16: self.terminal_id})

    def _get_challenge(self, command: Command) -> bytes:
        if command.le not in (4, 8):
            raise Refusal(0x6700)
        return self._random(command.le)

    def _init_purchase(self, command: Command) -> bytes:
        self._purchase_mac2 = b""
        key, _, amount, by, _ = self._start(command, self._profile.purchase_type)
        self._purchase_mac2 = self._suite.mac(key, amount)
        return self.memory.terminal_seq.to_bytes(4) + self._suite.mac(key, amount + by)

    def _certify_purchase(self, command: Command) -> bytes:
        expected, self._purchase_mac2 = self._purchase_mac2, b""
        (mac2,) = split(command, 4)
        require(expected, 0x6901)
        require(mac2 == expected, 0x9302)
        self._count(1)
        return b""

    def _init_lock(self, command: Command) -> bytes:
        memory, profile = self.memory, self._profile
        key, seq, balance, by, factors = self._start(command, profile.lock_type)
        random = self._random(4)
        key = self._suite.session_key(key, random + b"\x80\0\0\0")
        serial = b""
        if "serial" in profile.diversification:
            serial = factors[profile.diversification.index("serial") * 8 :][:8]
        debit_seq = (int.from_bytes(seq) + profile.sam_counter_step) % 0x10000
        lock = OpenLock(
            terminal_seq=memory.terminal_seq,
            card=serial + debit_seq.to_bytes(2),
            session_key=key,
            mac2=self._suite.mac(key, balance + seq),
        )
        kept = [other for other in memory.locks if other.certified]
        memory.locks = [*kept, lock][-profile.sam_open_locks :]
        return memory.terminal_seq.to_bytes(4) + random + self._suite.mac(key, by)

    def _certify_lock(self, command: Command) -> bytes:
        (mac2,) = split(command, 4)
        require(self._selected and self.memory.locks, 0x6901)
        lock = self.memory.locks[-1]
        require(not (lock.certified and self.memory.refuses_repeats), 0x6901)
        require(mac2 == lock.mac2, 0x9302)
        if not lock.certified:
            lock.certified = True
            self._count(2)  # One for the lock, one for its debit.
        return b""

    def _debit(self, command: Command) -> bytes:
        memory = self.memory
        kind, card, amount = split(command, 1, 10, 4)
        require(self._selected, 0x6901)
        require(kind[0] == self._profile.debit_type, 0x6A80)
        for lock in memory.locks:
            if lock.certified and card.endswith(lock.card):
                return self._close(lock, command.data, amount)
        for closed in memory.closed:
            if closed.request == command.data and not memory.refuses_repeats:
                return closed.grant
        raise Refusal(0x6901)

    def _close(self, lock: OpenLock, request: bytes, amount: bytes) -> bytes:
        gmac = self._suite.mac(lock.session_key, amount)
        sam_tac = self._suite.mac(lock.session_key, request + self.terminal_id)
        closed = ClosedLock(terminal_seq=lock.terminal_seq, request=request, grant=gmac + sam_tac)
        self.memory.locks.remove(lock)
        self.memory.closed = [*self.memory.closed, closed][-self._profile.sam_open_locks :]
        return closed.grant

    def _get_gmac(self, command: Command) -> bytes:
        (terminal_seq,) = split(command, 4)
        require(self._selected, 0x6901)
        for closed in self.memory.closed:
            if closed.terminal_seq == int.from_bytes(terminal_seq):
                return closed.grant
        raise Refusal(0x9406)

    def _init_crypt(self, command: Command) -> bytes:
        self._crypt_key = None
        require(self._selected, 0x6901)
        levels, kind = divmod(command.p1, 32)
        require(len(command.data) == levels * 8, 0x6700)
        mifare = self.memory.mifare_profile
        known: dict[tuple[int, int], tuple[KeyName, Suite]] = {
            (KeyType.ENCRYPT, self._profile.authentication_key_version): (
                "authentication",
                self._suite,
            ),
            (KeyType.ENCRYPT, mifare.key_version): ("mifare_sector", mifare.suite),
            (KeyType.MAC, mifare.key_version): ("mifare_mac", mifare.suite),
        }
        require((kind, command.p2) in known, 0x9403)
        name, suite = known[kind, command.p2]
        self._crypt_key = kind, suite, suite.diversify(self._key(name), command.data)
        return b""

    def _crypt(self, command: Command) -> bytes:
        prepared, self._crypt_key = self._crypt_key, None
        if prepared is None:
            raise Refusal(0x6901)
        kind, suite, key = prepared
        data, size = command.data, suite.block_size
        require(command.p1 in (0x00, 0x05), 0x6A86)
        require(kind == (KeyType.MAC if command.p1 else KeyType.ENCRYPT), 0x6985)
        require(len(data) % size == 0 and len(data) >= (2 * size if command.p1 else size), 0x6700)
        if command.p1:
            return suite.last_block(key, data[size:], data[:size])[:4]
        return suite.encrypt(key, data)

    def _start(self, command: Command, expected_type: int) -> tuple[bytes, ...]:
        """Session key; card's counter; amount or balance; type, terminal and time; factors."""
        require(self._selected, 0x6901)
        levels = len(self._profile.diversification)
        random, seq, amount, kind, when, version, _, factors = split(
            command, 4, 2, 4, 1, 7, 1, 1, levels * 8
        )
        require(kind[0] == expected_type, 0x6A80)
        require(version[0] == self.memory.key_version, 0x9403)
        require(self.memory.terminal_seq < 0xFFFFFFFE, 0x9402)
        card_key = self._suite.diversify(self._key("purchase"), factors)
        seed = random + seq + self.memory.terminal_seq.to_bytes(4)[2:]
        key = self._suite.session_key(card_key, seed)
        return key, seq, amount, kind + self.terminal_id + when, factors

    def _count(self, steps: int) -> None:
        self.memory.terminal_seq = min(self.memory.terminal_seq + steps, 0xFFFFFFFF)

    def _key(self, name: KeyName) -> bytes:
        require(name in self.memory.keys, 0x9403)
        return self.memory.keys[name]
