"""What the books make of each way that money moves."""

from dataclasses import replace
from decimal import Decimal

import pytest

from billing.books.reading import read_items
from billing.export import Selection
from billing.export_totals import daily_totals, payments
from billing.lists import ListRow
from billing.lists_store import put_rows
from billing.session import Scheme, State
from chargecard.errors import Failure
from chargecard.service.refusals import RequestRefused
from chargecard.sim.builtin import make_card
from chargecard.sim.faults import Fault
from tests.billing.samples import SHANGHAI, at
from tests.books.support import Pile, adjust, billed, books, collection, figures, paid, write
from tests.fleet.support import versions
from tests.issuing.support import contents
from tests.service.support import number

pytestmark = pytest.mark.sampled

NOON = "2026-01-04 12:00"  # the day before the simulated clock starts


def totals(ledger, *names):
    sessions = sorted(ledger.sessions().sessions, key=lambda each: each.started_ms)
    paid = payments(read_items(ledger.database), Selection())
    rows = daily_totals(sessions, SHANGHAI, ["pile"], paid)
    return [tuple(row[name] for name in names) for row in rows]


def prepaid_twice(pile):
    """Field case 33: 20.00 of one prepayment is used, and no car comes for the other."""
    card = make_card("purse-prepay")
    pile.drive_off(card, 20)
    pile.tap(card)
    pile.skip(120)
    pile.run(0.5)
    assert contents(card) == ("100.00", False)
    return card


@pytest.mark.parametrize("how", ["onto the card", "in cash"])
def test_field_case_33_two_prepayments_are_refunded_once(pile, how):
    card = prepaid_twice(pile)
    taken = {"revenue": "20.00", "taken_from_cards": "100.00"}
    assert figures(pile.ledger) == taken | {"refunds_due": "80.00"}
    assert totals(pile.ledger, "amount", "debited", "refund_due") == [("20.00", "100.00", "80.00")]
    if how == "in cash":
        adjust(pile.desk, number(card), "refund")
        side, balance = {"till": "-80.00"}, "100.00"
    else:
        pile.desk.run(card, "refund")
        side, balance = {"loaded_to_cards": "80.00"}, "180.00"
    with pytest.raises(Failure, match="no refund due"):
        pile.desk.run(card, "refund")
    with pytest.raises(Failure, match="no refund due"):
        adjust(pile.desk, number(card), "refund")
    assert figures(pile.ledger) == taken | {"refunds_paid": "80.00"} | side
    assert contents(card) == (balance, False)
    assert pile.desk.audit().warnings.first == []


def test_a_prepayment_is_not_due_back_while_its_session_runs(pile):
    pile.controller.plug(1, 0)
    pile.tap(make_card("purse-prepay"))
    assert figures(pile.ledger) == {"taken_from_cards": "50.00", "prepaid": "50.00"}


@pytest.mark.parametrize("kind", ["purse", "m1-value"])
def test_field_case_34_a_card_pays_a_month_after_its_charge(pile, kind):
    card = make_card(kind)
    pile.drive_off(card, 5)
    first_day = books(pile.ledger, None, "2026-01-05")
    assert figures(pile.ledger) == {"revenue": "5.00", "receivable": "5.00"}
    pile.skip(31 * 86_400)
    pile.tap(card)
    assert books(pile.ledger, None, "2026-01-05") == first_day
    assert figures(pile.ledger, "2026-02-05", "2026-02-05") == {"taken_from_cards": "5.00"}
    assert books(pile.ledger, "2026-02-05")["opening"]["receivable"] == "5.00"


@pytest.mark.parametrize(
    ("unlocked_for", "left"),
    [
        ("0", {"receivable": "80.00"}),
        ("30", {"receivable": "50.00"}),
        ("90", {"refunds_due": "10.00"}),
    ],
)
def test_field_case_35_an_unlock_elsewhere_erases_no_bill(pile, desk, card, unlocked_for, left):
    pile.controller.plug(1, 0)
    pile.tap(card)
    desk.run(card, "unlock", unlocked_for)
    pile.skip(1800)
    pile.controller.stop(1, 800_000, "Local")
    pile.tap(card)
    assert pile.sessions()[0].state is State.SETTLED
    assert figures(pile.ledger).items() >= ({"revenue": "80.00"} | left).items()
    # What the pile's books send to another ledger is what the desk's take from one.
    sides = [Decimal(books(each)["other_ledgers"]) for each in (pile.ledger, desk.ledger)]
    assert sides == [Decimal(unlocked_for), -Decimal(unlocked_for)]


def test_an_unlock_that_closes_a_session_counts_once(pile, card):
    pile.drive_off(card, 5)
    pile.skip(86_400)
    pile.desk.run(card, "unlock")
    assert figures(pile.ledger) == {"revenue": "5.00", "taken_from_cards": "5.00"}
    assert totals(pile.ledger, "date", "debited") == [("2026-01-05", "5.00")]


def test_an_account_owes_until_it_is_collected_or_written_off(pile):
    card = make_card("m1-blank")
    with pile.ledger.write() as transaction:
        put_rows(transaction.connection, [ListRow(number(card), "allowed")])
    sessions = [pile.drive_off(card, kwh) for kwh in (10, 20)]
    assert figures(pile.ledger) == {"revenue": "30.00", "receivable": "30.00"}
    done, _ = adjust(pile.desk, number(card), "collect", "15")
    assert [(each.record, each.amount) for each in done.shares] == [
        (sessions[0].id, 10),
        (sessions[1].id, 5),
    ]
    assert pile.ledger.owed(number(card)) == 15
    adjust(pile.desk, number(card), "write_off", reason="Gone away")
    assert pile.ledger.owed(number(card)) == 0
    cleared = {"collected": "15.00", "till": "15.00", "written_off": "15.00"}
    assert figures(pile.ledger) == {"revenue": "30.00"} | cleared


def test_a_locked_card_is_written_off_only_by_name_and_may_still_pay(pile, card):
    session = pile.drive_off(card, 5)
    with pytest.raises(Failure, match="still pays"):
        adjust(pile.desk, number(card), "write_off")
    adjust(pile.desk, number(card), "write_off", record=session.id)
    assert figures(pile.ledger) == {"revenue": "5.00", "written_off": "5.00"}
    assert pile.ledger.owed(number(card)) == 0
    pile.tap(card)
    assert figures(pile.ledger) == {"revenue": "5.00", "taken_from_cards": "5.00"}


FEES = """\
timezone = "Asia/Shanghai"
bands.flat = { electricity = "-0.10", service = "0.60" }
fees = { start = "1.00" }
"""


def test_fees_and_a_negative_price_are_kept_apart_and_a_late_stop_is_receivable(tmp_path, card):
    with Pile(tmp_path, tariff=FEES) as pile:
        pile.controller.plug(1, 0)
        pile.tap(card)
        pile.skip(1800)
        pile.controller.meter(1, 100_000)
        pile.restart(down_s=600)
        pile.skip(120)
        pile.run(1)
        with pytest.raises(RequestRefused, match="already ended"):
            pile.controller.stop(1, 140_000, "Local")
        pile.tap(card)
        shown = books(pile.ledger)
        names = ("electricity_fee", "service_fee", "fees", "taken_from_cards", "receivable")
        assert [shown[name] for name in names] == ["-1.40", "8.40", "1.00", "6.00", "2.00"]
        assert totals(pile.ledger, "electricity_fee", "billed") == [("-1.00", "6.00")]
        assert pile.ledger.owed(number(card)) == 2
        adjust(pile.desk, number(card), "collect")
        assert (books(pile.ledger)["receivable"], pile.ledger.owed(number(card))) == ("0.00", 0)


def doubted_prepayment(ledger, flag):
    """As a released pile stored it: with the whole prepayment as a refund due."""
    session = replace(next(versions(ledger.pile, 1)), scheme=Scheme.PREPAY, funds=Decimal(50))
    money = {"debited": Decimal(50), "balance_after": Decimal(1950), "sam": None}
    ended = session.changed(State.UNSETTLED, flag=flag, **money)
    write(
        ledger, NOON, session, ended, ended := ended.changed(State.SETTLED, refund_due=Decimal(50))
    )
    return ended


@pytest.mark.parametrize("flag", ["debit_presumed", "mac2_wrong"])
@pytest.mark.parametrize("moved", [True, False])
def test_an_unproven_prepayment_is_disputed_until_it_is_resolved(ledger, desk, flag, moved):
    session = doubted_prepayment(ledger, flag)
    assert figures(ledger) == {"disputed": "50.00", "prepaid": "50.00"}
    assert (session.view()["refund_due"], session.view()["disputed"]) == ("0.00", "50.00")
    assert totals(ledger, "debited", "refund_due") == []
    with pytest.raises(Failure, match="is disputed"):
        adjust(desk, session.card, "refund")
    adjust(desk, session.card, "resolve", record=session.id, moved=moved)
    assert figures(ledger) == (
        {"taken_from_cards": "50.00", "refunds_due": "50.00"} if moved else {}
    )
    assert totals(ledger, "debited", "refund_due") == [("50.00", "50.00")] * moved
    with pytest.raises(Failure, match="nothing in dispute"):
        adjust(desk, session.card, "resolve", record=session.id, moved=not moved)


def test_a_pile_stores_no_refund_for_a_prepayment_that_the_card_has_forgotten(pile, desk):
    card = make_card("purse-prepay")
    pile.controller.plug(1, 0)
    pile.faults.inject(Fault("pull_before", b"\x80\x54"))
    pile.tap(card)
    pile.controller.unplug(1)
    pile.skip(120)
    desk.run(card, "top_up", "11")
    for _ in range(11):  # purchases elsewhere, which fill the card's log
        desk.run(card, "reversal", "1")
    pile.tap(card)
    (session,) = pile.sessions()
    assert (session.disputed, session.refund_due, contents(card)[0]) == (50, 0, "200.00")
    assert figures(pile.ledger) == {"disputed": "50.00", "prepaid": "50.00"}
    pile.desk.audit()


@pytest.mark.parametrize(("moved", "where"), [(True, "taken_from_cards"), (False, "receivable")])
def test_a_presumed_debit_is_disputed_until_it_is_resolved(ledger, desk, moved, where):
    session = billed(ledger, 1, NOON)
    write(ledger, NOON, paid(session, "debit_presumed"))
    assert figures(ledger) == {"revenue": "7.30", "disputed": "7.30"}
    adjust(desk, session.card, "resolve", record=session.id, moved=moved)
    assert figures(ledger) == {"revenue": "7.30", where: "7.30"}


@pytest.mark.parametrize("a_says", ["nothing", "debited", "debit_presumed", "settled_elsewhere"])
@pytest.mark.parametrize("a_when", ["2026-03-03 12:00", "2026-03-05 12:00"])
def test_a_debit_that_two_ledgers_see_counts_once(chains, a_says, a_when):
    a, b = chains
    debt = billed(a, 1, NOON)
    write(b, "2026-03-04 12:00", paid(collection(debt, "B")))
    if a_says == "settled_elsewhere":
        write(a, a_when, debt.changed(State.SETTLED, flag=a_says))
    elif a_says != "nothing":
        write(a, a_when, paid(debt, None if a_says == "debited" else a_says))
    assert figures(a) == {"revenue": "7.30", "taken_from_cards": "7.30"}
    assert sum(Decimal(each) for (each,) in totals(a, "debited")) == Decimal("7.30")
    for name in "AB":
        assert [books(a, pile=name)[key] for key in ("receivable", "disputed")] == ["0.00"] * 2


def test_what_is_open_moves_to_its_pile_once_that_has_billed_it(chains):
    a, b = chains
    debt = billed(a, 1, "2026-03-05 12:00")
    write(b, NOON, paid(collection(debt, "B"), "debit_presumed"))
    assert [books(a, pile=name)["disputed"] for name in "AB"] == ["7.30", "0.00"]


def test_copies_of_a_card_that_make_locks_of_one_name_each_pay(chains):
    a, b = chains
    session = billed(a, 1, NOON)
    copy = replace(session, id="Scopy", pile="B")
    write(a, NOON, paid(session))
    write(b, NOON, copy, paid(copy))
    assert figures(a) == {"revenue": "14.60", "taken_from_cards": "14.60"}


def test_a_torn_top_up_is_posted_once_its_card_has_shown_it(desk, card):
    desk.faults.inject(Fault("pull_after", b"\x80\x52"))
    with pytest.raises(Failure):
        desk.run(card, "top_up", "10")
    assert figures(desk.ledger) == {"pending": 1}
    desk.run(card, "top_up", "10")
    assert figures(desk.ledger) == {"loaded_to_cards": "10.00", "till": "10.00"}


@pytest.mark.parametrize(
    "spoilt",
    [{"amount": "NaN"}, {"amount": "-1"}, {"card": "\n"}, {"bill": 3}, {"pile": "B"}, {"id": None}],
)
def test_a_malformed_entry_is_left_out_and_an_unknown_field_is_not(chains, spoilt):
    a, _ = chains
    good = billed(a, 1, NOON).to_dict()
    with a.write() as transaction:
        transaction.append("session", good | {"debited": "7.30", "newer": 1}, at(NOON))
        transaction.append("session", good | {"id": "S2"} | spoilt, at(NOON))
    assert figures(a) == {"revenue": "7.30", "taken_from_cards": "7.30", "left_out": 1}


def torn_prepayment(pile, card):
    """The card leaves before it answers, and returns when the SAM is out, so none checks it."""
    pile.controller.plug(1, 0)
    pile.faults.inject(Fault("pull_after", b"\x80\x54"))
    pile.tap(card)
    pile.controller.unplug(1)
    pile.skip(120)
    pile.bay.sam_power_off(1)
    sam = pile.bay.sams.pop(1)
    pile.tap(card)
    pile.bay.insert_sam(1, sam)
    pile.run(3)
    session = pile.sessions()[0]
    assert (session.flags, session.refund_due) == (("unconfirmed",), 50)
    return session
