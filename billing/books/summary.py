"""A range's movements and balances, day by day and in all."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

from billing.books.accounts import DEBITS, LOADS, REVENUE, Account, Amounts, add, total
from billing.books.dating import UNDATED
from billing.books.facts import Event
from billing.books.items import Item, Posting
from billing.books.spool import sorted_on_disk
from billing.export import Selection
from billing.money import format_money
from billing.session import ZERO
from billing.times import local_time

# What is open counts where its session or top-up is, wherever it is paid.
_OPEN = frozenset(
    (
        *(Account.RECEIVABLE, Account.REFUNDS_DUE, Account.PREPAID, Account.ELSEWHERE),
        *(Account.DISPUTED_DEBITS, Account.DISPUTED_LOADS),
    )
)
_BEFORE = ""  # in place of a day before the range, and sorts first
_MOST_HELD = 5000  # days of piles in memory


@dataclass
class Sums:
    moved: dict[Event, dict[Account, Decimal]] = field(default_factory=lambda: defaultdict(dict))
    still_open: dict[Account, Decimal] = field(default_factory=dict)

    def add(self, other: "Sums") -> None:
        for event, amounts in other.moved.items():
            add(self.moved[event], amounts)
        add(self.still_open, other.still_open)

    def accounts(self) -> Amounts:
        sums = dict(self.still_open)
        for amounts in self.moved.values():
            add(sums, amounts)
        return sums

    def movements(self) -> dict[str, str]:
        every = self.accounts()
        hands = (Account.TILL, Account.BANK)
        refunded = total(self.moved.get(Event.REFUND, {}), *hands) + total(every, Account.REFUNDED)
        cash = [total(a, Account.TILL) for e, a in self.moved.items() if e is not Event.TILL_COUNT]
        return _shown(
            revenue=-total(every, *REVENUE),
            electricity_fee=-total(every, Account.ELECTRICITY),
            service_fee=-total(every, Account.SERVICE),
            fees=-total(every, Account.FEES),
            overrun=total(every, Account.OVERRUN),
            taken_from_cards=total(every, *DEBITS),
            reversed=total(every, Account.REVERSED),
            loaded_to_cards=-total(every, *LOADS),
            refunds_paid=-refunded,
            collected=total(self.moved.get(Event.COLLECT, {}), *hands),
            written_off=total(every, Account.WRITTEN_OFF),
            cash_in=sum((each for each in cash if each > 0), ZERO),
            cash_out=-sum((each for each in cash if each < 0), ZERO),
            till=sum(cash, ZERO),
            till_short=total(every, Account.TILL_SHORT),
            transfers=total(every, Account.BANK),
            billed_by_platform=total(every, Account.PLATFORM),
        )


def balances(sums: Amounts) -> dict[str, str]:
    return _shown(
        receivable=total(sums, Account.RECEIVABLE),
        refunds_due=-total(sums, Account.REFUNDS_DUE),
        disputed=total(sums, Account.DISPUTED_DEBITS) - total(sums, Account.DISPUTED_LOADS),
        prepaid=-total(sums, Account.PREPAID),
        other_ledgers=total(sums, Account.ELSEWHERE),
    )


def _shown(**figures: Decimal) -> dict[str, str]:
    return {name: format_money(amount) for name, amount in figures.items()}


MOVEMENTS, BALANCES = tuple(Sums().movements()), tuple(balances({}))


def day_of(at_ms: int, zone: ZoneInfo) -> str:
    return "undated" if at_ms == UNDATED else local_time(at_ms, zone).date().isoformat()


class Summary:
    """Read `days` to its end first. The other figures are whole only then."""

    def __init__(self, selection: Selection, zone: ZoneInfo, *, by_pile: bool = True) -> None:
        self.opening, self.within = Sums(), Sums()
        self.pending = 0  # what desks have begun and not finished, at any time
        self.undated = 0  # postings, also where the range leaves them out
        self._selection, self._zone, self._by_pile = selection, zone, by_pile

    def days(self, items: Iterable[Item]) -> Iterator[dict[str, Any]]:
        """Each day's movements, with the balances at its end."""
        still_open: dict[str, dict[Account, Decimal]] = defaultdict(dict)
        parts = sorted_on_disk((*key, (key, sums)) for key, sums in self._partial_sums(items))
        for (day, pile), same in groupby(parts, lambda part: part[0]):
            sums = Sums()
            for _, part in same:
                sums.add(part)
            add(still_open[pile], sums.still_open)
            (self.opening if day == _BEFORE else self.within).add(sums)
            if day != _BEFORE:
                names = {"date": day, "pile": pile} if self._by_pile else {"date": day}
                yield names | sums.movements() | balances(still_open[pile])

    def closing(self) -> Amounts:
        sums = dict(self.opening.accounts())
        add(sums, self.within.accounts())
        return sums

    def view(self) -> dict[str, Any]:
        opening = balances(self.opening.accounts())
        counts = {"pending": self.pending, "undated": self.undated}
        return self.within.movements() | balances(self.closing()) | {"opening": opening} | counts

    def _partial_sums(self, items: Iterable[Item]) -> Iterator[tuple[tuple[str, str], Sums]]:
        held: dict[tuple[str, str], Sums] = defaultdict(Sums)
        for item in items:
            self._count(item)
            for day, pile, event, amounts in self._parts(item.postings):
                if self._selection.pile in (None, pile):
                    sums = held[day, pile if self._by_pile else ""]
                    add(sums.moved[event] if event else sums.still_open, amounts)
            if len(held) > _MOST_HELD:
                yield from held.items()
                held.clear()
        yield from held.items()

    def _count(self, item: Item) -> None:
        pile = self._selection.pile
        self.pending += sum(pile in (None, each.pile) for each in item.pending())
        self.undated += sum(p.at_ms == UNDATED and pile in (None, p.pile) for p in item.postings)

    def _parts(self, postings: list[Posting]) -> Iterator[tuple[str, str, Event | None, Amounts]]:
        from_ms, to_ms = self._selection.from_ms, self._selection.to_ms
        home, so_far = "", dict[Account, Decimal]()
        for posting in postings:
            if to_ms is not None and posting.at_ms >= to_ms:
                return
            before = from_ms is not None and posting.at_ms < from_ms
            day = _BEFORE if before else day_of(posting.at_ms, self._zone)
            if so_far and posting.home != home:  # it was paid before its pile had billed it
                yield day, home, None, {account: -amount for account, amount in so_far.items()}
                yield day, posting.home, None, dict(so_far)
            home, amounts = posting.home, posting.amounts.items()
            moved = {account: amount for account, amount in amounts if account not in _OPEN}
            yield day, posting.pile, posting.proof.fact.event, moved
            if opened := {account: amount for account, amount in amounts if account in _OPEN}:
                add(so_far, opened)
                yield day, home, None, opened
