"""Stored value on a Mifare Classic card. docs/cards.md gives the format.

Two records alternate, each in a sector of its own. A write touches only the older one, and counts
only once its MAC is whole, so a torn write leaves the card as it was.
"""

import hmac
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Protocol

from chargecard.cards import fields
from chargecard.cards.errors import CannotIssue, CardError, MalformedAnswer, NoRecord
from chargecard.cards.keys import Keys
from chargecard.cards.profile import MifareProfile
from chargecard.cards.sam import Sam
from chargecard.errors import UsageError

FORMAT_VERSION = 1
MAX_BALANCE = 0xFFFFFF

_REVERSAL = b"\xff" * 6  # in place of a terminal, its first byte tells a reversal from a top-up
_BODY = struct.Struct(">B3s8s3s3s6sI")
_LOCKED = 0x01
_READS = 4
# Before 1970, so that a clock that was never set fits in every time zone.
_EPOCH = datetime.fromisoformat("1969-01-01")
_END = _EPOCH + timedelta(seconds=2**32)
_KEY_SEED = b"chargecard keys1"
_FACTORY_KEY = b"\xff" * 6
# The factory's own access bits: as they do not change, a torn trailer cannot spoil them.
_ACCESS = bytes.fromhex("FF078069")


class Blocks(Protocol):
    """The part of a reader that reaches the Mifare card last found."""

    def authenticate(self, block: int, key: bytes) -> None: ...

    def read_block(self, block: int) -> bytes: ...

    def write_block(self, block: int, data: bytes) -> None: ...


class MifareKeys(Protocol):
    """The two Mifare master keys, each diversified by `factor` before use."""

    def encrypt(self, factor: bytes, blocks: bytes) -> bytes: ...

    def mac(self, factor: bytes, data: bytes) -> bytes: ...


@dataclass(frozen=True)
class SamKeys:
    """Keys in a SAM whose application is selected."""

    sam: Sam
    profile: MifareProfile

    def encrypt(self, factor: bytes, blocks: bytes) -> bytes:
        return self.sam.encrypt(blocks, key_version=self.profile.key_version, factors=factor)

    def mac(self, factor: bytes, data: bytes) -> bytes:
        version, size = self.profile.key_version, self.profile.suite.block_size
        return self.sam.mac(data, key_version=version, factors=factor, block_size=size)


@dataclass(frozen=True)
class SoftwareKeys:
    keys: Keys
    profile: MifareProfile

    def encrypt(self, factor: bytes, blocks: bytes) -> bytes:
        suite = self.profile.suite
        return suite.encrypt(suite.diversify(self.keys["mifare_sector"], factor), blocks)

    def mac(self, factor: bytes, data: bytes) -> bytes:
        suite = self.profile.suite
        return suite.mac(suite.diversify(self.keys["mifare_mac"], factor), data)


@dataclass(frozen=True, slots=True)
class Record:
    """One state of a card, in units of 0.01 yuan. The methods return the record to write next.

    `terminal_id` and `when` are those of the last lock. They outlast it, as evidence of whose
    debit `last_amount` was, until the next lock or top-up. A top-up or reversal has no time, and
    in place of a terminal it may have a mark.
    """

    serial: bytes
    counter: int
    balance: int
    locked: bool = False
    terminal_id: bytes = bytes(6)
    when: bytes = bytes(7)
    last_amount: int = 0

    @property
    def number(self) -> str:
        return self.serial.hex().upper()

    @property
    def is_reversal(self) -> bool:
        return not any(self.when) and self.terminal_id[0] == _REVERSAL[0]

    def marked(self, mark: bytes) -> "Record":
        """A top-up or reversal with five bytes that tell it from another of the same amount."""
        return replace(self, terminal_id=self.terminal_id[:1] + mark)

    def lock(self, terminal_id: bytes, when: bytes) -> "Record":
        self._require(locked=False)
        return replace(
            self, counter=self.counter + 1, locked=True, terminal_id=terminal_id, when=when
        )

    def debit(self, amount: int) -> "Record":
        """Take the money and release the lock."""
        self._require(locked=True)
        if not 0 <= amount <= self.balance:
            raise CardError(f"cannot take {amount} from a card that holds {self.balance}")
        balance = self.balance - amount
        return replace(
            self, counter=self.counter + 1, balance=balance, locked=False, last_amount=amount
        )

    def top_up(self, amount: int) -> "Record":
        self._require(locked=False)
        if not 0 <= amount <= MAX_BALANCE - self.balance:
            raise CardError(f"cannot add {amount} to {self.balance}: the limit is {MAX_BALANCE}")
        return Record(self.serial, self.counter + 1, self.balance + amount, last_amount=amount)

    def reverse(self, amount: int) -> "Record":
        """Take money back at a desk."""
        self._require(locked=False)
        if not 0 <= amount <= self.balance:
            raise CardError(f"cannot take {amount} from a card that holds {self.balance}")
        balance = self.balance - amount
        return Record(self.serial, self.counter + 1, balance, False, _REVERSAL, last_amount=amount)

    def _require(self, *, locked: bool) -> None:
        if self.locked != locked:
            raise CardError(f"the card is {'locked' if self.locked else 'not locked'}")


def _seconds(when: bytes) -> int:
    if when == bytes(7):
        return 0
    moment = fields.decode_time(when)
    if moment is None or not _EPOCH < moment < _END:
        raise CardError(f"the time {when.hex()} does not fit on a Mifare card; set the clock")
    return (moment - _EPOCH) // timedelta(seconds=1)


def _pack(record: Record) -> bytes:
    return _BODY.pack(
        FORMAT_VERSION << 4 | (_LOCKED if record.locked else 0),
        fields.number(record.counter, 3, "counter"),
        fields.sized(record.serial, 8, "card number"),
        fields.number(record.balance, 3, "balance"),
        fields.number(record.last_amount, 3, "amount"),
        fields.terminal(record.terminal_id),
        _seconds(record.when),
    )


def _unpack(body: bytes) -> Record:
    head, counter, serial, balance, amount, terminal_id, seconds = _BODY.unpack(body)
    if head >> 4 != FORMAT_VERSION:
        raise CardError(f"the card has record format {head >> 4}; upgrade chargecard to read it")
    return Record(
        serial,
        int.from_bytes(counter),
        int.from_bytes(balance),
        bool(head & _LOCKED),
        terminal_id,
        fields.encode_time(_EPOCH + timedelta(seconds=seconds)) if seconds else bytes(7),
        int.from_bytes(amount),
    )


class ValueCard:
    """One card. A kept object asks neither for its sector key again, nor for the last good MAC."""

    def __init__(self, reader: Blocks, uid: bytes, keys: MifareKeys, profile: MifareProfile):
        if len(uid) not in (4, 7, 10):
            raise UsageError(f"a UID has 4, 7 or 10 bytes, not {len(uid)}")
        self._reader = reader
        self._uid = uid
        self._keys = keys
        self._factor = bytes([len(uid)]) + uid[-7:].ljust(7, b"\0")
        self._first_blocks = (profile.sector * 4, profile.sector * 4 + 4)
        self._genuine = b""  # the last 32 bytes whose MAC was found right

    def read(self) -> Record:
        """The newest valid record. A card that is not ours fails the reader's authentication."""
        last = None
        for _ in range(_READS):
            seen = self._read_once()
            record, doubted = seen
            # A misread block or MAC looks like a torn write, but not twice in the same way.
            if not doubted or seen == last:
                if record is None:
                    raise NoRecord(
                        "the card holds no valid record: it is damaged, forged or half issued"
                    )
                return record
            last = seen
        raise MalformedAnswer("the card's records read differently each time")

    def _read_once(self) -> tuple[Record | None, list[bytes]]:
        """The newest valid record, and each newer one that failed, with the MAC that was due."""
        stored = []
        doubted: list[bytes] = []
        for slot, block in enumerate(self._first_blocks):
            self._reader.authenticate(block, self._key_a)
            data = self._reader.read_block(block) + self._reader.read_block(block + 1)
            if len(data) != 32:
                # Skipping it would pass the older record off as the newest.
                raise MalformedAnswer(f"two Mifare blocks came as {len(data)} bytes, not 32")
            counter = int.from_bytes(data[1:4])
            if data[0] and counter % 2 == slot:
                stored.append((counter, data))
        for _, data in sorted(stored, reverse=True):
            if (mac := self._other_mac(data)) is None:
                return _unpack(data[:28]), doubted
            doubted.append(data + mac)
        return None, doubted

    def write(self, record: Record) -> bytes:
        """Write the successor of the record last read. After an error, `read` the outcome.

        Returns the bytes. If the card `holds` them and they are `genuine`, the record is in force.
        """
        body = _pack(record)
        data = body + self._mac(body)
        block = self._first_blocks[record.counter % 2]
        self._reader.authenticate(block, self._key_a)
        self._reader.write_block(block, data[:16])
        # A stale reply can pass for this write's. The MAC would then lie in wait on the card,
        # until another write of the same first block brought a record to life that was given up.
        if self._reader.read_block(block) != data[:16]:
            raise MalformedAnswer("the card did not keep what was written")
        self._reader.write_block(block + 1, data[16:])
        return data

    def holds(self, written: bytes) -> bool:
        """Read back, straight after `write`, whose sector is still open. It needs no key."""
        block = self._first_blocks[int.from_bytes(written[1:4]) % 2]
        return self._reader.read_block(block) + self._reader.read_block(block + 1) == written

    def genuine(self, written: bytes) -> bool:
        """Have the MAC made again, in case the first was damaged on its way. It needs no card."""
        return self._other_mac(written) is None

    def _other_mac(self, data: bytes) -> bytes | None:
        """The MAC that is due, if `data` has another."""
        mac = data[28:] if data == self._genuine else self._mac(data[:28])
        if not hmac.compare_digest(data[28:], mac):
            return mac
        self._genuine = data
        return None

    def issue(
        self,
        serial: bytes,
        balance: int = 0,
        *,
        refused: type[Exception],
        find_again: Callable[[], bytes | None],
    ) -> Record:
        """Format a blank card. If that is torn, the same call finishes it.

        `refused` is what the reader raises for a wrong key. The card then has to be activated
        again, which `find_again` does, returning the UID that it found.
        """
        first = Record(serial, 0, balance)
        # Wrong arguments and missing keys must show before the card is changed.
        self._mac(_pack(first))
        keys = [self._find_key(block, refused, find_again) for block in self._first_blocks]
        for block, key in zip(self._first_blocks, keys, strict=True):
            if key != self._key_a:
                self._require_empty(block, key)
        if self._key_a == keys[0] == keys[1] and (present := self._present()):
            if present != first:
                raise CannotIssue(f"the card is already issued, as number {present.number}")
            return present
        # Also where key A is already right, since a tear may have left key B at its default.
        for block, key in zip(self._first_blocks, keys, strict=True):
            self._reader.authenticate(block, key)
            self._reader.write_block(block + 3, self._key_a + _ACCESS + self._secret[6:12])
        self.write(first)
        return first

    def _find_key(
        self, block: int, refused: type[Exception], find_again: Callable[[], bytes | None]
    ) -> bytes:
        # A torn trailer may hold the start of the new key and the end of the old.
        for written in (0, 6, 1, 2, 3, 4, 5):
            key = self._key_a[:written] + _FACTORY_KEY[written:]
            try:
                self._reader.authenticate(block, key)
            except refused:
                if find_again() != self._uid:
                    raise CannotIssue("the card left; present it and issue it again") from None
            else:
                return key
        raise CannotIssue(f"sector {block // 4} has an unknown key; use a blank card")

    def _require_empty(self, block: int, key: bytes) -> None:
        self._reader.authenticate(block, key)
        if any(any(self._reader.read_block(block + offset)) for offset in range(3)):
            raise CannotIssue(f"sector {block // 4} holds other data; use a blank card")

    def _present(self) -> Record | None:
        try:
            return self.read()
        except NoRecord:
            return None

    @cached_property
    def _secret(self) -> bytes:
        return self._keys.encrypt(self._factor, _KEY_SEED)

    @property
    def _key_a(self) -> bytes:
        return self._secret[:6]

    def _mac(self, body: bytes) -> bytes:
        return self._keys.mac(self._factor, body + self._uid)
