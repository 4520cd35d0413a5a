"""What a card owes and is owed, and how a desk acts on that exactly once.

A desk stores its intent, and then reads the items again. If another desk has acted on them, or
means to, this one gives way. In a fleet the intent goes to the centre first, and the items are
read there, so of two desks at least one sees the other.
"""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal

from billing.adjustment import MAX_SHARES, Means, Remedy, Share
from billing.books.accounts import Account
from billing.books.facts import Event
from billing.books.items import Item, Told
from billing.books.reading import LeftOut, card_facts, card_items, card_number, naming, of_kinds
from billing.errors import LedgerError
from billing.fleet.link import connect
from billing.fleet.pull import POSITION
from billing.fleet.sync import sync
from billing.ledger.database import Database, parse_url
from billing.ledger.store import Ledger
from billing.money import format_money, quoted
from billing.movement import Action, Outcome
from billing.session import ZERO, Session
from chargecard.errors import Failure, UsageError

log = logging.getLogger(__name__)

_SESSION_ID = re.compile(r"S[0-9A-F]{16}")
_MAY_READ = "SELECT has_table_privilege('entries', 'SELECT')"
_WITHOUT_ITS_FLEET = (
    "this ledger syncs with a fleet, where another desk may have done this already; add its [fleet]"
    " to these settings"
)
_NOTHING = {
    Remedy.REFUND: "no refund due",
    Remedy.COLLECT: "nothing to collect",
    Remedy.WRITE_OFF: "nothing to write off",
    Remedy.RESOLVE: "nothing in dispute",
    Action.REVERSAL: "no top-up to reverse",
}


class Declined(Failure):
    """The desk will not do this with this card, and another try would change nothing."""


class OpenItems:
    def __init__(
        self,
        ledger: Ledger,
        now_ms: Callable[[], int],
        fleet_url: str | None,
        warn: Callable[[str], None] = log.warning,
        expected_tac: Callable[[Session], str] | None = None,
    ) -> None:
        self._warn = warn  # it may raise, to call off what is asked
        self._expected_tac = expected_tac
        self._ledger = ledger
        self._now_ms = now_ms
        self._fleet_url = fleet_url

    @contextmanager
    def books(self) -> Iterator[Ledger]:
        """The ledger that knows most: the centre's, with all of this desk's entries, or its own."""
        if self._fleet_url is None:
            yield self._ledger
            return
        self.sync()
        with Ledger(Database(parse_url(self._fleet_url)), self._ledger.pile) as centre:
            with centre.database.read() as connection:
                if not connection.exec_driver_sql(_MAY_READ).scalar():
                    raise Declined(
                        "this desk may not read the fleet's books; the operator must first run"
                        f" ledger central allow-desk {centre.pile}"
                    )
            yield centre

    def number(self, name: str) -> str:
        """The number under which the books know the card that has this one."""
        with self.books() as ledger:
            return card_number(ledger, name)

    def of(self, card: str) -> list[Item]:
        """Oldest first."""
        with self.books() as ledger, ledger.database.read(snapshot=True) as connection:
            return card_items(card_facts(connection, card, LeftOut()))

    def to_pay(
        self, card: str, action: Remedy, amount: Decimal | None, record: str | None
    ) -> tuple[Share, ...]:
        """`amount`, or else all that is open, shared out over the oldest items first."""
        every = self.of(card)
        items = [each for each in _about(every, record) if each.counted()]
        if record and not items:
            return (self._unheard_of(card, action, amount, record, every),)
        # A card that is still locked pays by itself, and would then have paid twice.
        due = [each for each in items if _room(each, action) and (record or not each.is_locked)]
        if not due:
            raise _nothing(card, action, record, items)
        left = _within(amount, sum((_room(each, action) for each in due), ZERO), card)
        shares = []
        for item in due:
            if part := min(left, _room(item, action)):
                shares.append(Share(item.origin.fact.item, item.origin.fact.record, part))
                left -= part
                for told in item.unverified():
                    self._check_tac(told.fact.record)
        if len(shares) > MAX_SHARES:
            first = format_money(sum((share.amount for share in shares[:MAX_SHARES]), ZERO))
            raise UsageError(
                f"one command takes {MAX_SHARES} sessions at most; give --amount {first}, and then"
                " run it again for the rest"
            )
        return tuple(shares)

    def to_reverse(
        self, card: str, amount: Decimal | None, record: str | None
    ) -> tuple[Share, Means]:
        """The top-up that `record` names, or else the card's last, and how it was paid for."""
        loads = (Event.ISSUE, Event.TOP_UP)
        items = _about(self.of(card), record)
        items = [each for each in items if each.origin.fact.event in loads][-1:]
        if not (items and (room := _room(items[0], Action.REVERSAL))):
            raise _nothing(card, Action.REVERSAL, record, items)
        fact = items[0].origin.fact
        means = Means.TRANSFER if Account.BANK in fact.amounts else Means.CASH
        return Share(fact.item, fact.record, _within(amount, room, card)), means

    def to_resolve(self, card: str, record: str) -> tuple[Share, ...]:
        facts = [told.fact for item in self.of(card) for told in _in_doubt(item)]
        if not (facts := [fact for fact in facts if fact.record == record]):
            raise _nothing(card, Remedy.RESOLVE, record, [])
        return tuple(Share(fact.item, record, fact.amount) for fact in facts)

    def confirm(
        self, card: str, key: str, action: Action | Remedy, shares: Sequence[Share]
    ) -> None:
        """Raises unless the stored intent `key` is alone in acting on its items."""
        if self._fleet_url is None and self._ledger.recall(POSITION):
            # The rest is only warned of, or a pile that has left its fleet could clear no debt.
            if action == Remedy.REFUND:
                raise Declined(_WITHOUT_ITS_FLEET)
            self._warn(_WITHOUT_ITS_FLEET)
        items = {each.origin.fact.item: each for each in self.of(card)}
        for share in shares:
            item = items.get(share.item)
            if not (item and any(each.fact.record == key for each in item.pending())):
                raise Declined(f"the books have not taken {key}; nothing was done")
            others = (
                each for each in item.pending() if each.fact.record not in (key, share.record)
            )
            if other := next(others, None):
                raise Declined(
                    f"{other.pile} has begun {other.fact.record} for {share.record}; present the"
                    " card at that desk, or decide it with card resolve"
                )
            if action is Remedy.RESOLVE:
                still_open = any(each.fact.record == share.record for each in _in_doubt(item))
            else:
                still_open = not item.postings or share.amount <= _room(item, action)
            if not still_open:
                raise Declined(f"{share.record} has just been dealt with; nothing was done here")

    def announce(self) -> None:
        """Tell the centre of a result. Until a later sync does, the intent holds the items."""
        with suppress(LedgerError):
            self.sync()

    def sync(self) -> None:
        if self._fleet_url:
            with connect(self._fleet_url) as link:
                if (done := sync(self._ledger, link, self._now_ms())).alarm:
                    raise LedgerError(done.trouble)

    def _check_tac(self, record: str) -> None:
        """A forged card that leaves before the SAM's check would otherwise earn a real refund."""
        with self.books() as ledger:
            session = ledger.session(record)
        if not (session and session.tac and self._expected_tac):
            unchecked = "add --keys" if session and session.tac else "ask the issuer"
            self._warn(f"no SAM has checked the prepayment of {record}; to be sure, {unchecked}")
        elif self._expected_tac(session) != session.tac:
            raise Declined(
                f"the TAC of {record} is wrong, so a forged card may have paid nothing; check the"
                " tac key, and then decide it with card resolve"
            )

    def _unheard_of(
        self, card: str, action: Remedy, amount: Decimal | None, record: str, known: list[Item]
    ) -> Share:
        """A desk with no fleet has only the pile's receipt to go by."""
        blind = not (self._fleet_url or self._ledger.session(record))
        if not (blind and action in (Remedy.REFUND, Remedy.COLLECT)):
            raise UsageError(f"card {card} has no session {quoted(record)}; see ledger statement")
        if amount is None or not _SESSION_ID.fullmatch(record):
            raise UsageError(
                f"this ledger has no session {quoted(record)}; for another pile's, copy the whole"
                " id from its receipt, and give --amount"
            )
        # A mistyped id would pay now, and leave the true session to be paid again.
        if other := next((each for each in known if _room(each, action)), None):
            raise UsageError(
                f"this ledger has no session {record}, but {other.origin.fact.record} is open for"
                f" card {card}; check the id, or deal with that one first"
            )
        with self._ledger.database.read() as connection:
            done = (naming("item", record), naming("state", Outcome.DONE))
            if connection.execute(of_kinds("movement", "adjustment").where(*done)).first():
                raise Declined(f"session {record} has been dealt with, for another card")
        self._warn(
            f"this ledger has no session {record}, so only its receipt shows that"
            f" {format_money(amount)} yuan is open"
        )
        return Share(record, record, amount)


def _about(items: list[Item], record: str | None) -> list[Item]:
    return [
        each for each in items if record in (None, each.origin.fact.record, each.origin.fact.item)
    ]


def _in_doubt(item: Item) -> list[Told]:
    return item.disputes() + item.pending() + item.unverified()


def _room(item: Item, action: Action | Remedy) -> Decimal:
    """The most that the action may move for this item."""
    if action is Action.REVERSAL:
        return ZERO if item.disputes() else -item.balance(Account.LOADED, Account.REVERSED)
    if action == Remedy.REFUND:
        return -item.balance(Account.REFUNDS_DUE)
    return item.balance(Account.RECEIVABLE)


def _within(amount: Decimal | None, room: Decimal, card: str) -> Decimal:
    if amount is not None and amount > room:
        raise UsageError(f"--amount: only {format_money(room)} is open for card {card}")
    return room if amount is None else amount


def _nothing(card: str, action: Action | Remedy, record: str | None, items: list[Item]) -> Declined:
    why = "see ledger statement"
    for item in items:
        if disputes := item.disputes():
            why = f"{disputes[0].fact.record} is disputed, and card resolve must decide it first"
        elif action is Action.REVERSAL and not item.counted():
            why = f"{item.origin.fact.record} never reached it; name any other by its id"
        elif item.is_locked and _room(item, action):
            why = (
                f"the card still pays for {item.origin.fact.record} when it is tapped or unlocked;"
                " if it is lost, name that session with --session"
            )
    if record:
        return Declined(f"card {card} has {_NOTHING[action]} for {record}; {why}")
    return Declined(f"card {card} has {_NOTHING[action]}; {why}")
