"""Issuing, loading, reversing and unlocking a Mifare stored-value card."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from billing.adjustment import Means
from billing.money import format_money
from billing.movement import Action, Movement
from chargecard.cards.errors import CannotIssue, NoRecord
from chargecard.cards.keys import Keys
from chargecard.cards.mifare import MAX_BALANCE, Record, SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile
from chargecard.issuing.journal import (
    Declined,
    Due,
    Journal,
    require_covered,
    require_unspent,
    rolled_back,
    still_locked,
    to_units,
)
from chargecard.readers.contract import AuthenticationFailed, CardGone, Reader

# The evidence of a movement whose record carries its mark.
_MARKED = {"marked": True}


def read_record(reader: Reader, uid: bytes, keys: Keys, profile: MifareProfile) -> Record | None:
    """None for a card with no record under these keys. One refusal is not enough to say so."""
    card = ValueCard(reader, uid, SoftwareKeys(keys, profile), profile)
    for _ in range(2):
        try:
            return card.read()
        except NoRecord:
            break
        except AuthenticationFailed:
            if _find_uid(reader) != uid:
                raise CardGone("the card left while it was read") from None
    return None


class ValueCardAtDesk:
    """A Mifare Classic card, for as long as it stays active. The ledger knows it by its UID."""

    def __init__(
        self, reader: Reader, uid: bytes, journal: Journal, keys: Keys, profile: MifareProfile
    ) -> None:
        self.number = uid.hex().upper()
        self.names: tuple[str, ...] = (self.number,)
        self._reader = reader
        self._uid = uid
        self._journal = journal
        self._keys = keys
        self._profile = profile

    def issue(self, balance: Decimal, serial: bytes | None, means: Means = Means.CASH) -> Movement:
        journal, unit = self._journal, self._profile.unit
        serial = serial or bytes.fromhex(f"{int.from_bytes(self._uid) % 10**16:016}")
        units, due = self._fitting(balance, 0), Due(balance, means=means)
        begun: list[Movement] = []

        def begin() -> None:
            # Only now is it certain that the card holds no record, and that it can be issued.
            if journal.knows(self.number):
                raise rolled_back(self.number)
            if torn := journal.unshown(self.number):
                journal.void(torn)
            evidence = {"counter": 0, "serial": serial.hex().upper()}
            begun.append(journal.begin(self.number, Action.ISSUE, unit, due, 0, evidence))

        card = self._card(_Announced(self._reader, begin))
        card.issue(
            serial, units, refused=AuthenticationFailed, find_again=lambda: _find_uid(self._reader)
        )
        if not begun:
            raise CannotIssue(f"the card is already issued, as number {serial.hex().upper()}")
        return self._confirm(begun[0], Record(serial, 0, units))

    def top_up(self, amount: Decimal, means: Means = Means.CASH) -> Movement:
        return self._load(Action.TOP_UP, Due(amount, means=means))

    def refund(self, due: Due) -> Movement:
        return self._load(Action.REFUND, due)

    def reverse(self, due: Due) -> Movement:
        record, unit = self._current(), self._profile.unit
        if record.locked:
            raise still_locked(self.number)
        require_unspent(self.number, due, record.balance * unit)
        after = record.reverse(to_units(due.amount, unit))
        return self._write(Action.REVERSAL, due, record, after, _MARKED)

    def unlock(self, amount: Decimal | None) -> Movement:
        record, unit = self._current(), self._profile.unit
        if not record.locked:
            raise Declined(f"card {self.number} is not locked")
        lock = {
            "terminal_id": record.terminal_id.hex().upper(),
            "when": record.when.hex().upper(),
            "counter": record.counter,
        }
        due = self._journal.due(self.number, lock, amount)
        require_covered(due, record.balance * unit)
        after = record.debit(to_units(due.amount, unit))
        return self._write(Action.UNLOCK, due, record, after, {"lock": lock})

    def resolve(self, movement: Movement) -> Movement | None:
        """Store what the card says of a pending movement. None if it never reached the card."""
        journal = self._journal
        if movement.action is Action.ISSUE:
            # Other keys would find no record either, so only issuing it again proves it blank.
            if read_record(self._reader, self._uid, self._keys, self._profile) is None:
                return None
            return journal.done(movement)
        reached = _reached(movement, self._current())
        # A pile's debit writes the very record that an unlock does, and only one may count.
        if reached is False or journal.paid_at_pile(movement):
            journal.void(movement)
            return None
        return journal.done(movement, flag=None if reached else "presumed")

    def _load(self, action: Action, due: Due) -> Movement:
        record = self._current()
        self._journal.require_not_blocked(record.number)
        if record.locked:
            raise still_locked(self.number)
        after = record.top_up(self._fitting(due.amount, record.balance))
        return self._write(action, due, record, after, _MARKED)

    def _current(self) -> Record:
        record = read_record(self._reader, self._uid, self._keys, self._profile)
        if record is None:
            raise Declined(
                f"card {self.number} holds no stored value under these keys; check the key file,"
                " or issue the card"
            )
        ledger = self._journal.ledger
        if record.counter < (highest := ledger.counter(self.number)):
            raise rolled_back(self.number)
        if record.counter > highest:
            with ledger.write() as transaction:
                transaction.raise_counter(self.number, record.counter)
        return record

    def _write(
        self, action: Action, due: Due, before: Record, after: Record, evidence: dict[str, Any]
    ) -> Movement:
        evidence = evidence | {"counter": after.counter, "serial": after.number}
        movement = self._journal.begin(
            self.number, action, self._profile.unit, due, before.balance, evidence
        )
        after = _as_written(movement, after)
        self._card(self._reader).write(after)
        return self._confirm(movement, after)

    def _confirm(self, movement: Movement, written: Record) -> Movement:
        if read_record(self._reader, self._uid, self._keys, self._profile) != written:
            raise CardGone("the card did not keep what was written")
        return self._journal.done(movement)

    def _fitting(self, amount: Decimal, balance_units: int) -> int:
        units = to_units(amount, self._profile.unit)
        if balance_units + units > MAX_BALANCE:
            most = format_money(MAX_BALANCE * self._profile.unit)
            raise Declined(f"a Mifare card holds {most} at most; give a smaller amount")
        return units

    def _card(self, blocks: "Reader | _Announced") -> ValueCard:
        return ValueCard(blocks, self._uid, SoftwareKeys(self._keys, self._profile), self._profile)


class _Announced:
    """A card's blocks, with a call before the first write."""

    def __init__(self, reader: Reader, announce: Callable[[], None]) -> None:
        self.authenticate = reader.authenticate
        self.read_block = reader.read_block
        self._reader = reader
        self._announce: Callable[[], None] | None = announce

    def write_block(self, block: int, data: bytes) -> None:
        if self._announce:
            self._announce()
            self._announce = None
        self._reader.write_block(block, data)


def _find_uid(reader: Reader) -> bytes | None:
    card = reader.find_card()
    return card.uid if card else None


def _as_written(movement: Movement, record: Record) -> Record:
    if movement.action is Action.UNLOCK:
        return record
    if "marked" not in movement.evidence:  # an older record repeats its first byte there
        return record.marked(record.terminal_id[:1] * 5)
    return record.marked(bytes.fromhex(movement.id[-10:]))


def _reached(movement: Movement, record: Record) -> bool | None:
    """Whether the card took the movement's record. None where it has moved on too far to tell."""
    writes_since = record.counter - movement.evidence["counter"]
    if writes_since < 0:
        return False
    lock = movement.evidence.get("lock")
    if lock and writes_since == 0 and record.terminal_id.hex().upper() != lock["terminal_id"]:
        return False  # a pile that collects another's debt writes its own ID
    if writes_since == 0 and record != _as_written(movement, record):
        return False
    # A record tells what came before it. Each is (locked, balance), the newest first.
    history = [(record.locked, record.balance)]
    if record.locked:
        history.append((False, record.balance))
    elif any(record.when):  # a debit, after its lock
        before = record.balance + record.last_amount
        history += [(True, before), (False, before)]
    elif record.is_reversal:
        history.append((False, record.balance + record.last_amount))
    else:  # a top-up
        history.append((False, record.balance - record.last_amount))
    if writes_since >= len(history):
        return None
    if history[writes_since] != (False, int(movement.balance_after / movement.unit)):
        return False
    # The balance alone proves no load: a driver whose top-up fails asks another desk for the same.
    return True if writes_since == 0 or lock else None
