from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from billing.ledger.continuity import Break, follow_card
from billing.ledger.sightings import Counter, Sighting


def seen(counter, first, before, change, owed=None, *, lock=False, pile="A", at_ms=0, sure=True):
    money = (None if each is None else Decimal(each) for each in (before, change, owed))
    name = f"{pile}{counter[:2]}{first}"
    return Sighting("C", pile, name, 1, at_ms, counter, first, first + lock, name, sure, *money)


def lock(*values, **more):
    return seen(Counter.RECORD, *values, lock=True, **more)


def record(*values, **more):
    return seen(Counter.RECORD, *values, **more)


def debit(*values, **more):
    return seen(Counter.OFFLINE, *values, **more)


def load(*values, **more):
    return seen(Counter.ONLINE, *values, **more)


CASES = {
    "in step": ([record(0, 0, 100), lock(1, 100, -5), lock(3, 95, None)], []),
    "a rise with no record between": ([lock(1, 100, -5), lock(3, 100, -5)], [Break.FORGED]),
    "a fall with no record between": ([lock(1, 100, -5), lock(3, 90, -5)], [Break.FORGED]),
    "a rise over a gap": ([lock(1, 100, -5), lock(4, 96, -5)], [Break.ROSE]),
    "a fall over a gap": ([lock(1, 100, -5), lock(5, 90, -5)], [Break.FELL]),
    "a torn top-up": ([lock(1, 9, -5), record(3, 4, 50, sure=False), lock(4, 54, 0)], []),
    "more than the torn top-up": (
        [lock(1, 9, -5), record(3, 4, 50, sure=False), lock(4, 55, 0)],
        [Break.ROSE],
    ),
    "a torn top-up elsewhere": (
        [record(0, 4, 50, sure=False), lock(1, 9, -5), lock(4, 54, 0)],
        [Break.ROSE],
    ),
    "a lock that paid somewhere": ([lock(1, 100, None, 5), lock(3, 95, 0)], []),
    "a lock that was wiped": ([lock(1, 100, None, 5), lock(3, 100, 0)], [Break.SHORT]),
    "a copy": ([lock(1, 100, -5), lock(1, 100, -7, pile="B"), lock(3, 93, 0)], [Break.COPIED]),
    "a copy that was topped up": ([lock(1, 100, -5), record(2, 100, 5)], [Break.COPIED]),
    "a purse that rose": ([debit(0, 100, -5), debit(1, 200, -5)], [Break.ROSE]),
    "a later load hides no rise": (
        [load(0, 0, 100), debit(0, 100, -80), debit(1, 90, -80), load(1, 10, 100)],
        [Break.ROSE],
    ),
    "one torn load explains one rise": (
        [debit(0, 9, -5), load(0, 4, 5, sure=False), debit(1, 9, -5), debit(2, 9, -5)],
        [Break.ROSE],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_what_is_found(name):
    sightings, breaks = CASES[name]
    for order in (sightings, sightings[::-1]):
        assert [found.kind for found in follow_card(order)] == breaks
    assert [Sighting.from_text(each.to_text()) for each in sightings] == sightings


DEALS = st.tuples(st.sampled_from([-30, -10, -10, 0, 10, 20, 50]), st.integers(0, 9), st.booleans())


@pytest.mark.long
@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(DEALS, max_size=30), st.booleans(), st.booleans())
def test_an_honest_card_never_rises_whatever_the_clocks_and_the_missing_piles(deals, mifare, whole):
    balance, counters, sightings = 40, dict.fromkeys(Counter, 0), []
    for change, at_ms, synced in deals:
        change = max(change, -balance)
        counter = Counter.RECORD if mifare else Counter.ONLINE if change > 0 else Counter.OFFLINE
        locks = mifare and change <= 0
        if whole or synced or change > 0:
            sightings.append(
                seen(counter, counters[counter], balance, change, lock=locks, at_ms=at_ms)
            )
        balance, counters[counter] = balance + change, counters[counter] + 1 + locks
    assert {found.kind for found in follow_card(sightings)} <= (set() if whole else {Break.FELL})
