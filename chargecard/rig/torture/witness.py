"""The auditor's eyes: what really happened to the cards, the SAMs and the energy.

Nothing here, or in `facts`, `price_list`, `reckoning`, `audit` or `accounts`, comes from
`chargecard.service` or `billing`. The ledger is read as a plain SQLite file, and the cards through
their own memory.
"""

import json
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from chargecard.cards.mifare import SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile
from chargecard.rig.torture.facts import Body, Cause, Purpose, Supply, Tap, Violation, require
from chargecard.rig.torture.price_list import PLAIN, PriceList
from chargecard.sim.bay import Bay, Operation
from chargecard.sim.builtin import TEST_KEYS, DirectBlocks
from chargecard.sim.faults import FaultKind, Faults
from chargecard.sim.mifare import MifareClassic
from chargecard.sim.purse import VirtualPurse

AnyCard = VirtualPurse | MifareClassic

_OK = b"\x90\x00"
_LOCK, _DEBIT, _PURCHASE = "e07c", "e07e", "8054"
_QUESTIONS = ("e0ca00", "805a")
_MIFARE = MifareProfile()


def value_card(card: MifareClassic) -> ValueCard:
    return ValueCard(DirectBlocks(card), card.uid, SoftwareKeys(TEST_KEYS, _MIFARE), _MIFARE)


def number_of(card: AnyCard) -> str:
    return card.number if isinstance(card, VirtualPurse) else card.uid.hex().upper()


@dataclass
class Watched:
    """One genuine card that holds money. Amounts are in fen."""

    card: AnyCard
    balance: int = 0
    locked: bool = False
    debits: list[int] = field(default_factory=list)  # what the pile took
    tacs: set[str] = field(default_factory=set)
    mac2s: dict[int, bytes] = field(default_factory=dict)  # of purchases, by counter
    uses_elsewhere: int = 0
    unbooked: int = 0  # its first balance, and what terminals outside the fleet have moved

    def look(self) -> int:
        """Read the card's memory. Returns how far the balance has fallen since the last look."""
        before = self.balance
        if isinstance(self.card, VirtualPurse):
            self.balance, self.locked = self.card.balance, self.card.locked
        else:
            twin = MifareClassic(self.card.uid)  # reading the card itself would change its state
            twin.blocks = self.card.blocks
            record = value_card(twin).read()
            self.balance, self.locked = record.balance, record.locked
        return before - self.balance


@dataclass
class SamLock:
    apdu: bytes
    certified: bool = False
    rivalled: bool = False  # another card has asked for the pile since
    lost: str | None = None  # the fault that took it from the SAM


class Witness:
    def __init__(
        self,
        bay: Bay,
        faults: Faults,
        ledger: Path,
        prices: PriceList = PLAIN,
        rating_kw: int = 360,
    ) -> None:
        self.prices, self.rating_kw = prices, rating_kw
        self.db = sqlite3.connect(ledger, isolation_level=None, check_same_thread=False)
        self.reading_interval_ms = 0
        self.cards: dict[str, Watched] = {}
        self.forgeries: set[str] = set()
        self.authorised: dict[str, int | None] = {}  # account cards, with the limit on a session
        self.credit: dict[str, int] = {}  # the most that an account card may owe in all
        self.drivers: dict[str | int, int] = {}  # whose each card and each car is
        self.taps: dict[str, list[Tap]] = defaultdict(list)  # by card
        self.supplies: dict[str, Supply] = {}
        self.disturbed: set[str] = set()
        self.clock_stepped: set[str] = set()
        self.unlocked: dict[str, int] = {}  # what a card desk or the other pile took, by session
        self.dealt: dict[str, Counter[str]] = defaultdict(Counter)  # by card: the desks' receipts
        self.errands = Counter[str]()  # how often each thing was done away from the pile
        self.sam_locks: dict[str, SamLock] = {}  # by time, card counter and card, in hex
        self._faults = faults
        self._held: Sequence[AnyCard] = ()
        self._before_fault: dict[Supply, tuple[int, int]] = {}  # heard, and of that unstored
        self._in_slot: dict[int | None, SamLock] = {}
        self._certified: set[bytes] = set()
        self._written: Watched | None = None
        self._unasked: str | None = None  # the card whose last debit has not been asked about
        self._repeats = self._losses = 0
        bay.before.append(self._before)
        bay.after.append(self._after)

    def watch(self, card: AnyCard) -> None:
        watched = self.cards[number_of(card)] = Watched(card)
        watched.unbooked = -watched.look()

    def note_receipt(self, card: str, action: str, amount: int, cash_in: int) -> None:
        self.dealt[card].update({str(action): amount, "cash": cash_in})
        self.errands[f"desk_{action}"] += 1

    def open_sessions(self, card: str | None = None) -> list[Body]:
        query = "SELECT body FROM sessions WHERE is_open = 1 AND card = coalesce(?, card)"
        bodies = [json.loads(body) for (body,) in self.db.execute(query, (card,))]
        return sorted(bodies, key=lambda body: body["id"])

    def entries(self, kind: str) -> list[Body]:
        """Their bodies, oldest first, each with its `seq` and `at_ms`."""
        query = "SELECT seq, at_ms, body FROM entries WHERE kind = ? ORDER BY seq"
        rows = self.db.execute(query, (kind,))
        return [json.loads(body) | {"seq": seq, "at_ms": at_ms} for seq, at_ms, body in rows]

    def tap(self, cards: Sequence[AnyCard], purpose: Purpose) -> Tap:
        (seq,) = self.db.execute("SELECT coalesce(max(seq), 0) FROM entries").fetchone()
        tap, self._held = Tap(purpose, seq), cards
        for card in cards:
            self.taps[number_of(card)].append(tap)
        return tap

    def catch_up(self) -> None:
        """A Mifare write is judged only afterwards, since it may have been torn."""
        if watched := self._written:
            self._written = None
            self._note_debit(watched)

    def supply(self, session: str, car: int, meter_dwh: int) -> Supply:
        """The controller has been told that it may deliver for this session."""
        if session not in self.supplies:
            self.supplies[session] = Supply(car, meter_dwh, self._proven_funds(session))
        supply = self.supplies[session]
        require(supply.car == car, f"session {session} authorised energy for a second car")
        return supply

    def disturb(self, *, clock: bool = False) -> None:
        """A crash, ledger fault, stale request or clock step: readings may count differently."""
        query = "SELECT id FROM sessions WHERE is_open = 1 AND state IN (?, ?, ?)"
        for (name,) in self.db.execute(query, ("locking", "charging", "stopping")).fetchall():
            self.disturbed.add(name)
            if clock:
                self.clock_stepped.add(name)

    def step_clock_before_late_stop(self, sessions: Iterable[str | None]) -> None:
        query = "SELECT id FROM sessions WHERE id = ? AND instr(body, 'controller_silent')"
        for session in sessions:
            self.clock_stepped.update(name for (name,) in self.db.execute(query, (session,)))

    def ledger_fails(self) -> None:
        """From now until a commit succeeds, the service has its readings in memory only."""
        for supply in self.supplies.values():
            supply.peak_dwh = supply.heard_dwh
            unstored_dwh = supply.unstored_dwh(self.reading_interval_ms)
            self._before_fault[supply] = supply.heard_dwh, unstored_dwh

    def crash(self, *, ledger_failing: bool) -> None:
        self.disturb()
        for name, supply in self.supplies.items():
            stored_dwh, unstored_dwh = self._before_fault.get(supply, (0, 0))
            if not ledger_failing:
                unstored_dwh = supply.unstored_dwh(self.reading_interval_ms)
            supply.forgotten_dwh = max(supply.forgotten_dwh, unstored_dwh)
            if ledger_failing and stored_dwh - unstored_dwh < supply.peak_dwh:
                supply.heard_dwh = stored_dwh
                supply.excuse_unheard(Cause.LEDGER_FAULT_AND_CRASH)
            elif name in self.clock_stepped:
                supply.excuse_unheard(Cause.CLOCK_STEP_AND_CRASH)

    def _proven_funds(self, session: str) -> int | None:
        self.catch_up()
        row = self.db.execute("SELECT body FROM sessions WHERE id = ?", (session,)).fetchone()
        body = json.loads(row[0]) if row else {}
        require(body.get("state") == "charging", f"energy for {session}, not stored as charging")
        watched = self.cards.get(body["card"])
        if body["scheme"] == "account":
            proven = body["card"] in self.authorised
        elif watched is None:
            proven = False
        elif isinstance(watched.card, MifareClassic):
            proven = watched.locked
        elif body["scheme"] == "prepay":
            seq = body["evidence"].get("proof_offline_seq", body["evidence"]["offline_seq"])
            proven = watched.mac2s.get(seq) in self._certified
        else:
            grey = watched.card.memory.grey
            proven = grey is not None and watched.locked and grey.proof[:4] in self._certified
        require(proven, f"energy for session {session} with no confirmed lock or authorisation")
        if watched is None:
            return self.authorised[body["card"]]
        return watched.debits[-1] if body["scheme"] == "prepay" else watched.balance

    def _before(self, operation: Operation) -> None:
        card = operation.chip
        if isinstance(card, AnyCard) and card not in self._held:  # it has taken another's place
            self.tap(
                [card], Purpose.FINISH if self.open_sessions(number_of(card)) else Purpose.START
            )
        if operation.name != "write":
            self.catch_up()
        elif (
            isinstance(card, MifareClassic) and card.blocks[operation.block or 0] != operation.data
        ):
            self._written = self._changed(card, "locking", "settling")

    def _after(self, operation: Operation) -> None:
        if operation.target == "sam":
            self._after_sam(operation)
        elif isinstance(operation.chip, VirtualPurse) and operation.name == "apdu":
            self._after_purse(operation.chip, operation.data[:3].hex(), operation.answer)

    def _after_purse(self, card: VirtualPurse, command: str, answer: bytes) -> None:
        for lock in self._in_slot.values():
            lock.rivalled |= card.memory.serial[-8:] not in lock.apdu
        if command.startswith(_QUESTIONS) and self._unasked == card.number:
            self._unasked = None
        if card.number in self.forgeries or not command.startswith((_LOCK, _DEBIT, _PURCHASE)):
            return
        if command.startswith(_DEBIT):
            if self._unasked == card.number:
                self._repeats += 1
                by_line = self._repeats <= self._faults.fired[FaultKind.COMMAND_REPEATED]
                require(by_line, f"a debit was sent to card {card.number} again, blindly")
            self._unasked = card.number
        if answer.endswith(_OK):
            watched = self._changed(card, "settling" if command.startswith(_DEBIT) else "locking")
            watched.tacs.add(answer[:4].hex().upper())
            if command.startswith(_PURCHASE):
                watched.mac2s[card.memory.offline_seq - 1] = answer[4:8]
            self._note_debit(watched)

    def _after_sam(self, operation: Operation) -> None:
        apdu, held = operation.data, self._in_slot.get(operation.slot)
        if self._losses != self._faults.fired[FaultKind.SAM_LOSES_LOCK]:
            self._losses = self._faults.fired[FaultKind.SAM_LOSES_LOCK]
            if held:
                held.lost = held.lost or "sam_lost_lock"
        if not operation.answer.endswith(_OK):
            return
        command = apdu[:2].hex()
        if command == "e040" and held and held.apdu == apdu:
            if self._faults.fired[FaultKind.COMMAND_REPEATED]:
                held.lost = "sam_command_doubled"
        elif command == "e040":
            name = (apdu[16:23] + apdu[9:11] + apdu[25:33]).hex().upper()
            self.sam_locks[name] = self._in_slot[operation.slot] = SamLock(apdu)
        elif command in ("e042", "8072"):
            self._certified.add(apdu[5:9])
            if held and command == "e042":
                held.certified = True

    def _changed(self, card: AnyCard, *intents: str) -> Watched:
        number = number_of(card)
        watched = self.cards.get(number)
        if watched is None or watched.card is not card:
            raise Violation(f"the pile wrote to a copy of card {number}")
        stored = any(body["state"] in intents for body in self.open_sessions(number))
        require(stored, f"card {number} was changed with no stored intent")
        return watched

    def _note_debit(self, watched: Watched) -> None:
        if fallen := watched.look():
            watched.debits.append(fallen)
