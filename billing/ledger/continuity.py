"""Following one card's balance from each sighting to the next. No I/O.

The card's own counters give the order, so a wrong clock or a late sync changes nothing. A gap in a
counter is a deal that these ledgers have not heard of.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from billing.ledger.sightings import Counter, Sighting
from billing.money import format_money
from billing.session import ZERO

_ORDERS_KEPT = 8
_COUNTER_NAMES = {
    Counter.RECORD: "record",
    Counter.OFFLINE: "offline counter",
    Counter.ONLINE: "online counter",
}


class Break(Enum):
    COPIED = auto()  # two deals used one value of a counter
    FORGED = auto()  # the balance changed between two records that follow each other
    SHORT = auto()  # a lock was released for less than its bill
    # A ledger that is not here yet can still explain these two.
    ROSE = auto()
    FELL = auto()


class Discrepancy(NamedTuple):
    kind: Break
    at: Sighting
    message: str


def follow_card(sightings: Sequence[Sighting]) -> Iterator[Discrepancy]:
    deals = _deals(each for each in sightings if each.sure)
    for deal in deals:
        if deal.change is not None:
            yield from _shortfall(deal, -deal.change)
    records, debits, loads = ([each for each in deals if each.counter is c] for c in Counter)
    copies = [*_copies(records), *_copies(debits), *_copies(loads)]
    yield from copies
    if copies:  # each copy has a balance of its own
        return
    doubtful = [each for each in sightings if not each.sure and (each.change or 0) > 0]
    for earlier, later in (*pairwise(records), *pairwise(_interleave(debits, loads))):
        yield from _between(earlier, later, doubtful)


def _deals(sightings: Iterable[Sighting]) -> list[Sighting]:
    """One for each deal, in the counters' order. A lock's is its own pile's, with what was paid."""
    alike = defaultdict(list)
    for each in sightings:
        alike[each.counter, each.first, each.deal].append(each)
    deals = []
    for told in alike.values():
        own = min(told, key=lambda each: (each.owed is None, each.at_ms, each.pile))
        changes = (each.change for each in told if each.change is not None)
        deals.append(own._replace(change=min(changes, default=None)))
    return sorted(deals, key=lambda each: (each.first, each.at_ms, each.pile, each.seq))


def _shortfall(lock: Sighting, taken: Decimal) -> Iterator[Discrepancy]:
    if lock.owed is not None and taken < lock.owed:
        message = (
            f"card {lock.card} was released for {format_money(taken)}, but session {lock.record}"
            f" cost {format_money(lock.owed)}: {format_money(lock.owed - taken)} is not paid"
        )
        yield Discrepancy(Break.SHORT, lock, message)


def _copies(deals: Sequence[Sighting]) -> Iterator[Discrepancy]:
    for earlier, later in pairwise(deals):
        if later.first <= earlier.last:
            message = (
                f"{later.record} uses {_COUNTER_NAMES[later.counter]} {later.first} of card"
                f" {later.card}, as {_place(earlier)} did: the card was copied or rolled back"
            )
            yield Discrepancy(Break.COPIED, later, message)


def _between(earlier: Sighting, later: Sighting, doubtful: list[Sighting]) -> Iterator[Discrepancy]:
    """A load that may have reached the card explains one rise, and is taken from `doubtful`."""
    jump, on_mifare = _jump(earlier, later), later.counter is Counter.RECORD
    if on_mifare and later.first == earlier.last + 1:
        if jump:
            yield _jumped(Break.FORGED, earlier, later, "with no record between them")
        elif earlier.change is None:
            yield from _shortfall(earlier, earlier.before - later.before)
    elif jump < 0:
        yield _jumped(Break.FELL, earlier, later, "and no debit here explains it")
    elif jump > 0:
        fitting = [d for d in doubtful if not on_mifare or earlier.last < d.first < later.first]
        for load in sorted(fitting, key=lambda each: abs(each.before - _after(earlier))):
            doubtful.remove(load)
            if (jump := jump - (load.change or ZERO)) <= 0:
                return
        yield _jumped(Break.ROSE, earlier, later, "and no top-up here explains it")


def _jumped(kind: Break, earlier: Sighting, later: Sighting, why: str) -> Discrepancy:
    left = ("at most " if earlier.change is None else "") + format_money(_after(earlier))
    message = (
        f"card {later.card} held {format_money(later.before)} at {later.record}, but"
        f" {_place(earlier)} had left {left}, {why}"
    )
    return Discrepancy(kind, later, message)


def _after(deal: Sighting) -> Decimal:
    """The most that the deal can have left."""
    return deal.before + (deal.change or ZERO)


def _jump(earlier: Sighting, later: Sighting) -> Decimal:
    jump = later.before - _after(earlier)
    return max(jump, ZERO) if earlier.change is None else jump


def _place(sighting: Sighting) -> str:
    return f"entry {sighting.seq} of pile {sighting.pile}"


class _Order(NamedTuple):
    cost: tuple[int, int, int]  # unexplained jumps, falls that a gap explains, steps back in time
    debits: int  # how many of them it has placed
    deal: Sighting | None = None  # the last that it has placed
    rest: "_Order | None" = None


def _interleave(debits: Sequence[Sighting], loads: Sequence[Sighting]) -> list[Sighting]:
    """A purse counts its debits and its loads apart. Find the order that explains the most."""
    if not (debits and loads):
        return [*debits, *loads]
    orders = [_Order((0, 0, 0), 0)]
    for placed in range(len(debits) + len(loads)):
        best: dict[tuple[int, Counter], _Order] = {}
        for order in orders:
            done = order.debits
            gap = not 0 < done < len(debits) or debits[done].first > debits[done - 1].last + 1
            for deal in (*debits[done : done + 1], *loads[placed - done : placed - done + 1]):
                longer = _extended(order, deal, gap)
                key = longer.debits, deal.counter
                if key not in best or longer.cost < best[key].cost:
                    best[key] = longer
        orders = sorted(best.values(), key=lambda each: each.cost)[:_ORDERS_KEPT]
    backwards, step = [], orders[0]
    while step.deal and step.rest:
        backwards.append(step.deal)
        step = step.rest
    return backwards[::-1]


def _extended(order: _Order, deal: Sighting, gap: bool) -> _Order:
    unexplained, explained, steps_back = order.cost
    if order.deal:
        jump = _jump(order.deal, deal)
        unexplained += jump > 0 or (jump < 0 and not gap)
        explained += jump < 0 and gap
        steps_back += deal.at_ms < order.deal.at_ms
    debits = order.debits + (deal.counter is Counter.OFFLINE)
    return _Order((unexplained, explained, steps_back), debits, deal, order)
