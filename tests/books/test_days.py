"""A closed day never changes."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from billing.books.closing import TillCount
from billing.books.dating import UNDATED, Calendar, Close
from billing.errors import InputError
from billing.times import DAY_MS
from tests.billing.samples import NOON
from tests.books.support import billed, books, close, figures, revenue_by_day


def charge_at(ledger, *times, first=0):
    for number, when in enumerate(times, first):
        billed(ledger, number, when if " " in when else f"{when} 12:00")


@pytest.mark.parametrize(
    ("clock", "days"),
    [
        (["2026-03-02 00:05", "2026-03-01 23:55"], {"2026-03-02": "14.60"}),
        (
            ["2026-03-01", "2026-03-05", "2026-03-01"],
            {"2026-03-01": "7.30", "2026-03-05": "7.30", "undated": "7.30"},
        ),
        (["2026-03-01", "1970-01-01", "2026-03-04"], {"2026-03-01": "7.30", "2026-03-04": "14.60"}),
        (["1970-01-01", "2026-03-04"], {"2026-03-04": "14.60"}),
        (["2026-03-01", "2036-03-02", "2026-03-03"], {"2026-03-01": "7.30", "2026-03-03": "14.60"}),
        (
            ["2026-03-01", "1970-01-01", "2036-03-02", "2026-03-03"],
            {"2026-03-01": "7.30", "2026-03-03": "21.90"},
        ),
        (["2026-03-01", "2028-03-01"], {"2026-03-01": "7.30", "2028-03-01": "7.30"}),
    ],
)
def test_a_wrong_clock_puts_nothing_in_the_past(ledger, clock, days):
    charge_at(ledger, *clock)
    assert revenue_by_day(ledger) == days


def test_what_is_undated_is_in_no_range_that_ends(ledger):
    charge_at(ledger, "1970-01-01")
    assert figures(ledger) == {"revenue": "7.30", "receivable": "7.30", "undated": 1}
    assert figures(ledger, None, "2099-01-01") == {"undated": 1}


def test_a_close_dates_what_a_clock_that_began_ahead_has_left_undated(ledger):
    charge_at(ledger, "2036-03-01", "2026-03-02")
    close(ledger, "2026-03-02", "2026-03-02 18:00")
    charge_at(ledger, "2026-03-03", first=2)
    assert revenue_by_day(ledger) == dict.fromkeys(
        ("2026-03-02", "2026-03-03", "2036-03-01"), "7.30"
    )


def test_what_follows_a_close_counts_on_the_next_day(ledger):
    charge_at(ledger, "2026-03-01 10:00")
    assert close(ledger, "2026-03-01", "2026-03-01 18:00")[1]
    charge_at(ledger, "2026-03-01 19:00", first=1)
    assert not close(ledger, "2026-03-01", "2026-03-01 20:00")[1]
    assert revenue_by_day(ledger) == {"2026-03-01": "7.30", "2026-03-02": "7.30"}
    with pytest.raises(InputError, match="has not begun"):
        close(ledger, "2026-03-02", "2026-03-01 20:00")


def test_a_pile_closes_only_its_own_days(chains):
    a, b = chains
    close(a, "2026-03-01", "2026-03-02 08:00")
    charge_at(b, "2026-03-01")
    assert revenue_by_day(a) == {"2026-03-01": "7.30"}


def test_the_till_is_counted_from_one_close_to_the_next(desk, card):
    desk.run(card, "top_up", "100")
    with pytest.raises(InputError, match=r"have 100\.00 in cash, and the count is 90\.00"):
        close(desk.ledger, "2026-01-05", "2026-01-05 18:00", TillCount(Decimal(90)))
    close(desk.ledger, "2026-01-05", "2026-01-06 08:00", TillCount(Decimal(90), "A false note"))
    desk.run(card, "top_up", "20")
    closed, _ = close(desk.ledger, "2026-01-06", "2026-01-06 18:00", TillCount(Decimal(20)))
    assert closed["till_short"] == "0.00"
    days = [(day["till"], day["till_short"]) for day in books(desk.ledger)["days"]]
    assert days == [("100.00", "0.00"), ("20.00", "10.00")]


def dates(times, closes):
    def ahead(after, wanted):
        later = ((seq, at_ms) for seq, at_ms in enumerate(times, 1) if seq > after)
        return next((each for each in later if each[1] in wanted), None)

    calendar = Calendar(closes, ahead)
    return [calendar.date(seq, at_ms) for seq, at_ms in enumerate(times, 1)]


DAYS = st.one_of(st.integers(-5, 10), st.sampled_from([-20_000, 305, 365, 700, 3650, 90_000]))
STEPS = st.lists(st.tuples(st.sampled_from(["entry"] * 3 + ["own", "centre"]), DAYS), max_size=14)


@given(STEPS)
def test_no_clock_and_no_later_entry_changes_a_closed_day(steps):
    times, closes, frozen = [], [], []
    for step, day in steps:
        at_ms = NOON + day * DAY_MS
        if step != "centre":
            times.append(at_ms)
        if step != "entry" and abs(day) < 10_000:
            until_ms = at_ms + DAY_MS // 2
            closes.append(Close(len(times), until_ms, at_ms if step == "own" else None))
            frozen.append((until_ms, dates(times, closes)))
        now = dates(times, closes)
        for until_ms, then in frozen:
            closed = [{n: it for n, it in enumerate(each) if it < until_ms} for each in (then, now)]
            assert closed[0] == closed[1]
    assert all(each == UNDATED or each >= NOON - 5 * DAY_MS for each in dates(times, closes))
