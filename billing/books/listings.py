"""The books line by line: the journal, a card's statement, and what is outstanding."""

import json
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, TextIO
from zoneinfo import ZoneInfo

from billing.books.accounts import Account, Amounts, add, total
from billing.books.dating import UNDATED
from billing.books.facts import Event
from billing.books.items import Item, Posting, Told
from billing.books.reading import card_items
from billing.books.spool import sorted_on_disk
from billing.books.summary import day_of
from billing.export import Selection, sheet_time
from billing.money import format_money
from billing.session import ZERO

Row = dict[str, Any]

_TOLD = ("time", "pile", "entry", "event", "card", "record", "about", "reason")
JOURNAL_COLUMNS = (*_TOLD[:6], "account", "debit", "credit", *_TOLD[6:])
STATEMENT_COLUMNS = (
    *("time", "pile", "event", "record", "amount", "change", "balance", "owes", "disputed"),
    *("about", "reason"),
)
OUTSTANDING_COLUMNS = ("card", "pile", "record", "started_at", "state", "amount")
_SIGHTINGS = (Event.ISSUE, Event.UNLOCK)  # even for 0, they show the card's balance


def in_order(items: Iterable[Item], selection: Selection) -> Iterator[Posting]:
    """The postings in the range, by their dates, and one entry's together."""
    postings = (posting for item in items for posting in item.postings)
    return by_date(each for each in postings if selection.covers(each.at_ms, each.pile))


def by_date(postings: Iterable[Posting]) -> Iterator[Posting]:
    return sorted_on_disk((each.at_ms, f"{each.pile} {each.seq:020}", each) for each in postings)


def journal_rows(postings: Iterable[Posting], zone: ZoneInfo) -> Iterator[Row]:
    for posting in postings:
        told = _told_row(posting, zone)
        for account, amount in sorted(posting.amounts.items(), key=lambda leg: leg[1] < 0):
            sides = {"debit": None, "credit": None}
            side = {"debit" if amount > 0 else "credit": format_money(abs(amount))}
            yield told | {"account": account.value} | sides | side


def write_beancount(
    file: TextIO, items: Iterable[Item], selection: Selection, zone: ZoneInfo
) -> int:
    """The range's postings after one for all that came before. Returns how many there were."""
    opening: dict[Account, Decimal] = {}

    def noting_earlier(item: Item) -> Item:
        for posting in item.postings:
            if posting.at_ms < (selection.from_ms or 0) and selection.pile in (None, posting.pile):
                add(opening, posting.amounts)
        return item

    file.write('option "operating_currency" "CNY"\n\n')
    file.writelines(f"1970-01-01 open {account} CNY\n" for account in Account)
    count, first_day = 0, day_of(selection.from_ms or 0, zone)
    day = first_day
    for posting in in_order(map(noting_earlier, items), selection):
        count += 1
        undated, fact = posting.at_ms == UNDATED, posting.fact
        day = day if undated else day_of(posting.at_ms, zone)
        notes = {"entry": f"{posting.pile}:{posting.seq}", "about": fact.about, "why": fact.reason}
        file.write(f"\n{day} {'!' if undated else '*'} {_quoted(fact.card)}")
        file.write(f" {_quoted(f'{fact.event} {fact.record}')}\n")
        file.writelines(f"  {name}: {_quoted(note)}\n" for name, note in notes.items() if note)
        _write_legs(file, posting.amounts)
    if any(opening.values()):
        file.write(f'\n{first_day} * "Balances brought forward"\n')
        _write_legs(file, opening)
    return count


def _write_legs(file: TextIO, amounts: Amounts) -> None:
    legs = ((account.value, format_money(amount)) for account, amount in amounts.items() if amount)
    file.writelines(f"  {account:<28}{amount:>14} CNY\n" for account, amount in legs)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def statement_rows(facts: Sequence[Told], zone: ZoneInfo) -> Iterator[Row]:
    """One card's postings, from `card_facts`, and then what still waits at a desk.

    The balance starts from the first that a terminal saw. Where a later one differs from it, a line
    `unexplained` makes up the difference.
    """
    items = card_items(facts)
    place = {(told.pile, told.seq, told.fact.event): n for n, told in enumerate(facts)}
    postings = [each for item in items for each in (*item.postings, *_for_nothing(item))]
    postings.sort(key=lambda each: place[each.pile, each.seq, each.fact.event])
    changes = [each for each in postings if each.card_change or _is_sighting(each)]
    # A torn debit is posted when it is proven, which may be after the card's next use.
    by_start = sorted(changes, key=lambda each: each.proof.fact.started_ms)
    balance, gaps = min(_gaps(changes), _gaps(by_start), key=lambda found: len(found[1]))
    sums: dict[Account, Decimal] = {}

    def row(told: Posting | Told, change: Decimal, **more: str | None) -> Row:
        nonlocal balance
        balance = None if balance is None else balance + change
        figures = {
            "amount": told.fact.amount if told.fact.amounts else None,
            "change": change or None,
            "balance": balance,
            "owes": total(sums, Account.RECEIVABLE, Account.REFUNDS_DUE),
            "disputed": total(sums, Account.DISPUTED_DEBITS) - total(sums, Account.DISPUTED_LOADS),
        }
        shown = {name: None if it is None else format_money(it) for name, it in figures.items()}
        whole = _told_row(told, zone) | shown | more
        return {name: whole[name] for name in STATEMENT_COLUMNS}

    for posting in postings:
        if gap := gaps.get(id(posting)):
            yield row(posting, gap, event="unexplained", amount=None, about=None, reason=None)
        add(sums, posting.amounts)
        yield row(posting, posting.card_change)
    for told in (told for item in items for told in item.pending()):
        yield row(told, ZERO, event=f"pending_{told.fact.event}")


def _for_nothing(item: Item) -> Iterator[Posting]:
    """An issue or an unlock for 0 posts nothing, but it explains what follows it."""
    posted = [posting.fact for posting in item.postings]
    for told in item.counted():
        shown = told.fact.event in (*_SIGHTINGS, Event.PAID_ELSEWHERE)
        if shown and not told.fact.amount and told.fact not in posted:
            yield Posting(*told, {}, item.origin.pile, told)


def _is_sighting(posting: Posting) -> bool:
    return not posting.amounts and posting.fact.event in _SIGHTINGS


def _gaps(changes: Sequence[Posting]) -> tuple[Decimal | None, dict[int, Decimal]]:
    """The first balance, and by how much each later one differs from what the postings leave."""
    first: Decimal | None = None
    expected, gaps, checked = ZERO, {}, set()
    for posting in changes:
        fact = posting.proof.fact
        if fact.balance_before is not None and fact.record not in checked:
            checked.add(fact.record)  # one refund may pay several items
            if first is None:
                first = fact.balance_before - expected
            elif fact.balance_before != expected:
                gaps[id(posting)] = fact.balance_before - expected
            expected = fact.balance_before
        expected += posting.card_change
    return first, gaps


def outstanding_rows(items: Iterable[Item], pile: str | None, zone: ZoneInfo) -> Iterator[Row]:
    """All that someone has yet to pay, pay back or decide, card by card."""
    return sorted_on_disk(
        (told.fact.card, row["started_at"] or "", row)
        for item in items
        for state, told, amount in _outstanding(item)
        if amount and pile in (None, told.pile)
        for row in [_outstanding_row(state, told, amount, zone)]
    )


def _outstanding(item: Item) -> Iterator[tuple[str, Told, Decimal]]:
    owed = "locked" if item.is_locked else "receivable"
    yield owed, item.origin, item.balance(Account.RECEIVABLE)
    yield "refund_due", item.origin, -item.balance(Account.REFUNDS_DUE)
    yield from (("disputed", told, told.fact.amount) for told in item.disputes())
    yield from (("pending", told, told.fact.amount) for told in item.pending())


def _outstanding_row(state: str, told: Told, amount: Decimal, zone: ZoneInfo) -> Row:
    fact, started = told.fact, sheet_time(told.fact.started_ms or told.at_ms, zone)
    values = (fact.card, told.pile, fact.record, started, state, format_money(amount))
    return dict(zip(OUTSTANDING_COLUMNS, values, strict=True))


def _told_row(told: Posting | Told, zone: ZoneInfo) -> Row:
    fact, time = told.fact, sheet_time(told.at_ms, zone)
    values = (time, told.pile, told.seq, fact.event.value, fact.card, fact.record)
    return dict(zip(_TOLD, (*values, fact.about, fact.reason), strict=True))
