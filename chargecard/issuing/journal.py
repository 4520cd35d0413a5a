"""The desk's way to the ledger: an intent before each change to a card, and the result after it.

Each card's latest movement is also kept in `memory`, with whether its result has been shown. So
a command that was cut short, even after its last commit, is recognised when it is run again.
"""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from typing import Any

from billing.adjustment import Means, Share
from billing.books.reading import chain_lengths
from billing.errors import LedgerError
from billing.fleet.enquiry import CardNews, Enquiries
from billing.fleet.link import site_of
from billing.ledger.store import Ledger
from billing.ledger.transaction import Transaction
from billing.lists import standing
from billing.money import format_money
from billing.movement import Action, Movement, Outcome
from billing.session import Scheme, Session, State
from billing.tariff import Tariff
from chargecard.cards import fields
from chargecard.clock import Clock
from chargecard.errors import UsageError
from chargecard.issuing.open_items import Declined as Declined
from chargecard.issuing.open_items import OpenItems

log = logging.getLogger(__name__)

ASK_S = 10.0  # how long a clerk waits for the centre's answer about a card


@dataclass(frozen=True, slots=True)
class Due:
    """What a movement moves, and what for."""

    amount: Decimal
    session: str | None = None
    collects: str | None = None  # an unlock's session, where another pile keeps it
    shares: tuple[Share, ...] = ()  # the items that a refund pays, or a reversal undoes
    means: Means = Means.CASH
    reason: str | None = None

    def evidence(self) -> dict[str, Any]:
        told = {
            "collects": self.collects,
            "shares": [share.to_dict() for share in self.shares],
            "means": self.means is not Means.CASH and self.means.value,
            "reason": self.reason,
        }
        return {name: value for name, value in told.items() if value}


class Journal:
    def __init__(
        self,
        ledger: Ledger,
        tariff: Tariff,
        clock: Clock,
        random: Callable[[int], bytes] = os.urandom,
        fleet_url: str | None = None,
        warn: Callable[[str], None] = log.warning,
        expected_tac: Callable[[Session], str] | None = None,
        *,
        may_ask: bool = True,
    ) -> None:
        self.ledger = ledger
        self.items = OpenItems(ledger, clock.wall_ms, fleet_url, warn, expected_tac)
        self.now_ms = clock.wall_ms
        self._tariff = tariff
        self._random = random
        self._enquiries = None
        if may_ask and fleet_url and site_of(fleet_url):
            self._enquiries = Enquiries(fleet_url, ledger.pile)
        self._news = CardNews()  # of the card in hand
        self._warn = warn  # it may raise, to call off what is asked

    def now(self) -> datetime:
        return datetime.fromtimestamp(self.now_ms() // 1000, self._tariff.zone)

    def card_time(self) -> bytes:
        return fields.encode_time(self.now())

    def ask_centre(self, card: str) -> None:
        """A desk with a site is not sent other sites' debts, locks and counters."""
        self._news = CardNews()
        try:
            if self._enquiries:
                self._news = self._enquiries.about(card, ASK_S)
        except LedgerError as error:
            self._warn(f"{error}; this desk knows only what it last heard of its own site")
        if self._news.counter > self.ledger.counter(card):
            with self.ledger.write() as transaction:
                transaction.raise_counter(card, self._news.counter)

    def unshown(self, card: str) -> Movement | None:
        """The card's movement that is pending, or is done without anyone having been told."""
        kept = self.ledger.recall(_key(card))
        return Movement.from_dict(kept["movement"]) if kept and not kept["shown"] else None

    def knows(self, card: str) -> bool:
        """Whether the card has been in use, as far as this ledger can tell."""
        kept = self.ledger.recall(_key(card))
        used = kept is not None and kept["movement"]["state"] == Outcome.DONE
        return used or self.ledger.counter(card) > 0

    def paid_at_pile(self, movement: Movement) -> bool:
        """Whether the session of a pending unlock has been debited since, by its own pile."""
        session = self.ledger.session(movement.session) if movement.session else None
        return bool(session and session.debited)

    def require_not_blocked(self, card: str, *other_names: str) -> None:
        """The numbers are read from the card, since this ledger may never have seen it."""
        now_ms = self.now_ms()
        for name in (card, *other_names):
            if "blocked" in standing(self.ledger.listed(name), now_ms):
                raise Declined(f"card {name} is blocked; take it off the blocked list first")

    def due(self, card: str, lock: dict[str, Any], given: Decimal | None) -> Due:
        """What releasing the card's lock costs. `lock` is as a session's evidence names it."""
        sessions = [*self.ledger.open_sessions(card), *self._news.debts, *self.ledger.debts(card)]
        if running := next(filter(_may_give_energy, sessions), None):
            raise Declined(
                f"card {card} is in use at pile {running.pile}: session {running.id} is"
                f" {running.state}; stop it first"
            )
        session = next((each for each in sessions if lock.items() <= each.evidence.items()), None)
        if session is None:
            self._mind_running_lock(card, lock, given)
            if given is None:
                raise UsageError(
                    f"the ledger has no session for the lock that terminal {lock['terminal_id']}"
                    f" made at {shown_time(bytes.fromhex(lock['when']))}; ask that pile what is"
                    " owed, and give it as --amount"
                )
            return Due(given)
        if given not in (None, session.owed):
            raise UsageError(
                f"--amount: session {session.id} owes {format_money(session.owed)} for this lock;"
                " leave --amount out"
            )
        if session.pile == self.ledger.pile:
            return Due(session.owed, session.id)
        return Due(session.owed, self.new_id("S"), session.evidence.get("collects", session.id))

    def _mind_running_lock(self, card: str, lock: dict[str, Any], given: Decimal | None) -> None:
        """Only a warning: a pile that has died would otherwise keep the card locked for ever."""
        running = self._news.running or self.ledger.running_lock(card)
        if running is None or not lock.items() <= running.evidence.items():
            return
        news = f"card {card} was in use at pile {running.pile} at the last sync ({running.id})"
        if given is None:
            raise UsageError(f"{news}; stop it there and sync again, or else give --amount")
        self._warn(f"{news}; that pile stops when it hears, and the rest of its bill stays owed")

    def begin(
        self,
        card: str,
        action: Action,
        unit: Decimal,
        due: Due,
        balance_units: int,
        evidence: dict[str, Any],
    ) -> Movement:
        """Store the intent. The card may be changed once this has returned."""
        movement = Movement(
            id=self.new_id("M"),
            card=card,
            action=action,
            state=Outcome.PENDING,
            started_ms=self.now_ms(),
            unit=unit,
            amount=due.amount,
            balance_before=balance_units * unit,
            session=due.session,
            evidence=evidence | due.evidence(),
        )
        with self.ledger.write() as transaction:
            self._save(transaction, movement)
        if due.shares:
            try:
                self.items.confirm(card, movement.id, action, due.shares)
            except Exception:
                self.void(movement)
                raise
        return movement

    def done(self, movement: Movement, tac: bytes = b"", flag: str | None = None) -> Movement:
        """Store that the card was changed, and close the session that an unlock paid for."""
        flags = (flag,) if flag else ()
        movement = replace(movement, state=Outcome.DONE, tac=tac.hex().upper() or None, flags=flags)
        with self.ledger.write() as transaction:
            self._save(transaction, movement)
            if "counter" in movement.evidence:
                transaction.raise_counter(movement.card, movement.evidence["counter"])
            if movement.session:
                self._close_session(transaction, movement, movement.session)
        return movement

    def void(self, movement: Movement) -> None:
        with self.ledger.write() as transaction:
            self._save(transaction, replace(movement, state=Outcome.VOID))
        self._announce(movement)

    def shown(self, movement: Movement) -> None:
        """From now on, the same request is a new one."""
        with self.ledger.write() as transaction:
            _keep(transaction, movement, shown=True)
        self._announce(movement)

    def new_id(self, letter: str) -> str:
        return letter + self._random(8).hex().upper()

    def terminal_seq(self) -> int:
        """A number for a purchase at this desk, which has no SAM to count them."""
        with self.ledger.database.read() as connection:
            return chain_lengths(connection).get(self.ledger.pile, 0) + 1

    def _announce(self, movement: Movement) -> None:
        if "shares" in movement.evidence:
            self.items.announce()

    def _save(self, transaction: Transaction, movement: Movement) -> None:
        transaction.append("movement", movement.to_dict(), self.now_ms())
        _keep(transaction, movement, shown=movement.state is Outcome.VOID)

    def _close_session(self, transaction: Transaction, movement: Movement, key: str) -> None:
        now_ms = self.now_ms()
        # The transaction holds the write lock, so the service cannot move the session on now.
        session = self.ledger.session(key) or self._collection(transaction, movement, key)
        if not session.is_open:  # the pile has seen the released card already
            return
        if session.state is State.LOCKING:
            session = session.changed(State.UNSETTLED, abandoned=True, ended_ms=now_ms)
            transaction.save_session(session, now_ms)
        settled = session.changed(
            State.SETTLED,
            flag="unlocked_online",
            evidence={"movement": movement.id},
            sam=None,
            debited=movement.amount,
            balance_after=movement.balance_after,
        )
        transaction.save_session(settled, now_ms)

    def _collection(self, transaction: Transaction, movement: Movement, key: str) -> Session:
        """Another pile's session is that pile's to close. This one says that it was paid here."""
        now_ms, evidence = self.now_ms(), movement.evidence
        tariff = self._tariff.in_force(now_ms)
        debt = {"collects": evidence["collects"], "collects_amount": format_money(movement.amount)}
        session = Session(
            id=key,
            pile=self.ledger.pile,
            connector=0,
            card=movement.card,
            scheme=Scheme.STORED_VALUE if "counter" in evidence else Scheme.GREY_LOCK,
            state=State.UNSETTLED,
            started_ms=movement.started_ms,
            ended_ms=now_ms,
            tariff=tariff.digest,
            unit=movement.unit,
            balance_before=movement.balance_before,
            confirmed=True,
            evidence=evidence["lock"] | debt,
        )
        transaction.save_tariff(tariff, now_ms)
        transaction.save_session(session, now_ms)
        return session


def to_units(amount: Decimal, unit: Decimal) -> int:
    if amount % unit:
        raise UsageError(f"this card counts in steps of {unit} yuan; round {amount}")
    return int(amount / unit)


def require_covered(due: Due, balance: Decimal) -> None:
    if due.amount > balance:
        raise Declined(
            f"the card holds {format_money(balance)}, so it cannot pay {format_money(due.amount)}"
        )


def require_unspent(card: str, due: Due, balance: Decimal) -> None:
    if due.amount > balance:
        raise Declined(
            f"card {card} holds only {format_money(balance)} of the {format_money(due.amount)},"
            " so that cannot be reversed; give --amount to take back what is left"
        )


def still_locked(card: str) -> Declined:
    return Declined(f"card {card} is locked; settle it at its pile, or unlock it")


def rolled_back(card: str) -> Declined:
    return Declined(
        f"card {card} is older than the ledger has seen it: it is a copy, or was rolled back;"
        " keep the card, and block it"
    )


def shown_time(when: bytes) -> str:
    moment = fields.decode_time(when)
    return moment.isoformat() if moment else when.hex()


def _key(card: str) -> str:
    return f"movement.{card}"


def _keep(transaction: Transaction, movement: Movement, *, shown: bool) -> None:
    transaction.remember(_key(movement.card), {"movement": movement.to_dict(), "shown": shown})


def _may_give_energy(session: Session) -> bool:
    # With the card's MAC2 a pile can confirm a lock, and start, though the card has left.
    return session.on_connector and (session.confirmed or "mac2" in session.evidence)
