"""Applying what the fleet publishes to a pile's ledger, a page at a time."""

import json
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from sqlalchemy import bindparam, delete, select, text

from billing.errors import InputError
from billing.fleet.link import Hello, Item, Link
from billing.ledger.records import UNREADABLE, checked_session, parse_body
from billing.ledger.schema import card_lists, debts, memory, running_locks
from billing.ledger.store import Ledger
from billing.ledger.transaction import Transaction
from billing.money import parse_money
from billing.session import Session
from billing.tariff import parse_tariff

log = logging.getLogger(__name__)

PAGE = 1000  # rows in one write, which a tap might have to wait for

# Keys in the ledger's memory.
POSITION = "fleet"  # the fleet's id, the pile's site, and the last version taken from each feed
TARIFF = "fleet_tariff"  # the version and digest of the tariff that the fleet last published
REFUSED = "fleet_tariff_refused"  # why this pile cannot read that tariff, while it cannot

# What these have brought stays right when the pile's site changes.
_OF_ANY_SITE = ("blocked", "counters", "adjustments", "tariff")

_POSITION = select(memory.c.body).where(memory.c.key == POSITION)
_BLOCK = (
    "INSERT INTO card_lists (card, list, source, expires_ms) VALUES (?, 'blocked', 'fleet', ?)"
    " ON CONFLICT (card, list, source) DO UPDATE SET expires_ms = excluded.expires_ms"
)
_UNBLOCK = "DELETE FROM card_lists WHERE card = ? AND list = 'blocked' AND source = 'fleet'"
_FLEET_CARDS = (
    select(card_lists.c.card)
    .where(card_lists.c.source == "fleet", card_lists.c.card > bindparam("after"))
    .order_by(card_lists.c.card)
    .limit(bindparam("most"))
)
_PUT_DEBT = text("INSERT OR REPLACE INTO debts (card, session, body) VALUES (:card, :id, :body)")
_DROP_DEBT = text("DELETE FROM debts WHERE card = :card AND session = :id")
_EVIDENCE_BYTES = {"terminal_id": "6", "when": "7", "mac2": "4", "gmac": "4", "factors": "0,64"}
_EVIDENCE_BITS = {"offline_seq": 16, "terminal_seq": 32}


class _Overtaken(Exception):
    """Another sync is at work on this ledger, and may be ahead of this one."""


def pull(
    ledger: Ledger,
    link: Link,
    hello: Hello,
    now_ms: int,
    pause: Callable[[], None],
    *,
    locks: bool = True,
) -> dict[str, int]:
    """Returns how many changes the feeds had. While no feed moves, it writes nothing."""
    position = ledger.recall(POSITION)
    if position and position["id"] != hello.fleet:
        _forget(ledger, pause)
        position = None

    @contextmanager
    def moving_to(new: dict[str, Any]) -> Iterator[Transaction]:
        nonlocal position
        pause()
        with ledger.write() as transaction:
            if json.loads(transaction.connection.scalar(_POSITION) or "null") != position:
                raise _Overtaken
            yield transaction
            transaction.remember(POSITION, new)
        position = new

    pulled = {"debts": 0, "blocked": 0, "tariff": 0}
    with suppress(_Overtaken):
        # Also if no feed has news: a desk must know that this ledger is a fleet's.
        if position is None or position.get("site") != hello.site:
            kept = {feed: at for feed, at in (position or {}).items() if feed in _OF_ANY_SITE}
            with moving_to(kept | {"id": hello.fleet, "site": hello.site}) as transaction:
                _drop_debts(transaction)
        for feed, apply in _feeds(ledger.pile, hello.site, now_ms, locks).items():
            while position.get(feed, 0) < (head := hello.versions.get(feed, 0)):
                items = link.pull(feed, position.get(feed, 0), PAGE)
                if feed == "tariff" and items and _refuse_tariff(ledger, items[-1], now_ms):
                    break  # it is pulled again, so an upgrade of this pile will take it
                # The centre leaves out the withdrawals of debts that this pile never had.
                last = items[-1].version if items else 0
                reached = last if len(items) >= PAGE else max(last, head)
                with moving_to(position | {feed: reached}) as transaction:
                    if items:
                        apply(transaction, items)
                kind = feed.partition("@")[0]
                pulled[kind] = pulled.get(kind, 0) + len(items)
    return pulled


def _feeds(
    pile: str, site: str | None, now_ms: int, locks: bool
) -> dict[str, Callable[[Transaction, list[Item]], None]]:
    """With a site, they are the small feeds that migration 0006 describes."""
    here = f"@{site}" if site else ""
    adjustments = (f"adjustments@{pile}", "adjustments@") if site else ("adjustments",)
    return {
        f"debts{here}": partial(_apply_debts, pile=pile),
        "blocked": _apply_blocked,
        f"counters{here}": _apply_counters,
        **({"locks": partial(_apply_locks, pile=pile)} if locks and not site else {}),
        **dict.fromkeys(adjustments, partial(_apply_adjustments, pile=pile, now_ms=now_ms)),
        "tariff": partial(_apply_tariff, now_ms=now_ms),
    }


def _drop_debts(transaction: Transaction) -> None:
    transaction.connection.execute(delete(debts))
    transaction.connection.execute(delete(running_locks))


def _forget(ledger: Ledger, pause: Callable[[], None]) -> None:
    """Drop what came from another fleet. The position goes last, so that this is resumed."""
    after = ""
    while True:
        with ledger.database.read() as connection:
            cards = connection.scalars(_FLEET_CARDS, {"after": after, "most": PAGE}).all()
        pause()
        with ledger.write() as transaction:
            if not cards:
                _drop_debts(transaction)
                transaction.remember(POSITION, None)
                return
            transaction.connection.exec_driver_sql(_UNBLOCK, [(card,) for card in cards])
        after = cards[-1]


def _apply_adjustments(transaction: Transaction, items: list[Item], pile: str, now_ms: int) -> None:
    from billing.books.hearing import hear  # a pile that never hears of one need not load the books

    for item in items:
        hear(transaction, pile, item.key, item.body or "", now_ms)


def _apply_blocked(transaction: Transaction, items: list[Item]) -> None:
    run = transaction.connection.exec_driver_sql
    if removed := [(item.key,) for item in items if item.removed]:
        run(_UNBLOCK, removed)
    if kept := [(item.key, item.body and int(item.body)) for item in items if not item.removed]:
        run(_BLOCK, kept)


def _apply_counters(transaction: Transaction, items: list[Item]) -> None:
    for item in items:
        transaction.raise_counter(item.key, int(item.body or 0))


def _apply_locks(transaction: Transaction, items: list[Item], pile: str) -> None:
    run = transaction.connection.exec_driver_sql
    run("DELETE FROM running_locks WHERE card = ?", [(item.key,) for item in items])
    for item in items:
        if read_lock(item.body, pile):
            run("INSERT INTO running_locks (card, body) VALUES (?, ?)", (item.key, item.body))


def _apply_debts(transaction: Transaction, items: list[Item], pile: str) -> None:
    for item in items:
        if item.removed:
            gone = json.loads(item.body or "{}")
            transaction.connection.execute(_DROP_DEBT, {n: str(gone[n]) for n in ("card", "id")})
        elif debt := read_debt(item.body or "{}", pile):
            row = {"card": debt.card, "id": debt.id, "body": item.body}
            transaction.connection.execute(_PUT_DEBT, row)


def read_lock(body: str | None, pile: str) -> Session | None:
    """None unless it is the running session of another pile than `pile`."""
    with suppress(*UNREADABLE):
        if body and (session := checked_session(parse_body(body))).pile != pile:
            return session
    return None


def read_debt(body: str, pile: str) -> Session | None:
    """None for one of `pile` itself. Another pile wrote it, so it is checked before any tap."""
    with suppress(*UNREADABLE):
        debt = checked_session(parse_body(body))
        if (
            debt.balance_before is not None
            and debt.owed == parse_money(debt.amount) <= parse_money(debt.balance_before)
            and debt.amount / parse_money(debt.unit) < 1 << 32
            and ("gmac" not in debt.evidence or _makes_a_debit(debt.evidence))
        ):
            return None if debt.pile == pile else debt
    named = json.loads(body).get("id")
    log.warning("the fleet's debt of session %r is malformed, and is left out", named)
    return None


def _makes_a_debit(evidence: Mapping[str, Any]) -> bool:
    return all(
        re.fullmatch(f"([0-9A-F]{{2}}){{{count}}}", evidence[name])
        for name, count in _EVIDENCE_BYTES.items()
    ) and not any(evidence[name] >> bits for name, bits in _EVIDENCE_BITS.items())


def _refuse_tariff(ledger: Ledger, item: Item, now_ms: int) -> bool:
    """If this pile cannot read it, keep the old one, and tell the centre once, by an entry."""
    try:
        parse_tariff(json.loads(item.body or "{}"))
    except InputError as error:
        refusal = {"version": item.version, "cause": str(error)}
        if ledger.recall(REFUSED) != refusal:
            with ledger.write() as transaction:
                transaction.append("tariff_refused", refusal, now_ms)
                transaction.remember(REFUSED, refusal)
        return True
    return False


def _apply_tariff(transaction: Transaction, items: list[Item], now_ms: int) -> None:
    tariff = parse_tariff(json.loads(items[-1].body or "{}"))
    transaction.save_tariff(tariff, now_ms)
    transaction.remember(TARIFF, {"version": items[-1].version, "digest": tariff.digest})
    transaction.remember(REFUSED, None)
