"""Refunds, reversals and adjustments: each happens once, whatever interrupts it."""

import json
import os
import pty
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from itertools import count

import pytest

from billing.adjustment import Means
from billing.errors import LedgerError
from billing.ledger.database import Database
from billing.session import Scheme, State
from chargecard.cards.keys import KEY_NAMES, Keys
from chargecard.errors import Failure, UsageError
from chargecard.issuing.open_items import OpenItems
from chargecard.sim.builtin import TEST_KEYS, make_card
from chargecard.sim.faults import Fault
from tests.billing.samples import refusal
from tests.books.support import Pile, adjust, figures, write
from tests.fleet.support import versions
from tests.issuing.support import contents
from tests.issuing.test_command import KEYS, folder  # noqa: F401
from tests.issuing.test_desk import both_kinds, tear
from tests.issuing.test_interruptions import Crash, Fuse
from tests.service.support import number

pytestmark = pytest.mark.sampled

_sessions = count()
PIN = ("--pin-file", "pin")


def owe(ledger, card, amount="30"):
    """A prepayment that gave no energy, so that all of it is due back."""
    funds, n = Decimal(amount), next(_sessions)
    session = next(versions(ledger.pile, n, card=number(card)))
    session = replace(session, scheme=Scheme.PREPAY, funds=funds, sam=None, id=f"S{n:016X}")
    session = replace(session, evidence={"counter": 10**6 + n})
    ended = session.changed(State.UNSETTLED, debited=funds, balance_after=2000 - funds)
    write(
        ledger, "2026-01-04 12:00", session, ended, ended.changed(State.SETTLED, refund_due=funds)
    )
    return session


@both_kinds
def test_field_case_40_a_wrong_top_up_is_reversed_once_and_the_books_show_both(desk, kind):
    card = make_card(kind)
    wrong = desk.run(card, "top_up", "100000").movement
    desk.run(card, "top_up", "100")
    desk.run(card, "reversal", record=wrong.id, reason="Typed 100000 for 100.00")
    with pytest.raises(Failure, match="no top-up to reverse"):
        desk.run(card, "reversal", record=wrong.id)
    assert contents(card) == ("300.00", False)
    both = {
        "loaded_to_cards": "100100.00",
        "taken_from_cards": "100000.00",
        "reversed": "100000.00",
    }
    assert figures(desk.ledger) == both | {"till": "100.00"}
    assert desk.audit().warnings.first == []


def test_a_reversal_goes_back_the_way_that_the_top_up_was_paid(desk):
    card = make_card("m1-blank")
    desk.run(card, "issue", "50", means=Means.TRANSFER)
    desk.run(card, "reversal", "20")
    with pytest.raises(UsageError, match=r"only 30\.00"):
        desk.run(card, "reversal", "31")
    assert (figures(desk.ledger)["transfers"], "till" in figures(desk.ledger)) == ("30.00", False)


@both_kinds
def test_what_is_locked_or_spent_cannot_be_reversed(tmp_path, kind):
    (tmp_path / "pile").mkdir()
    with Pile(tmp_path / "pile") as pile:
        card = make_card(kind, balance=0)
        pile.desk.run(card, "top_up", "50")
        pile.drive_off(card, 20)
        with pytest.raises(Failure, match="is locked"):
            pile.desk.run(card, "reversal")
        pile.tap(card)
        with pytest.raises(Failure, match=r"holds only 30\.00 of the 50\.00"):
            pile.desk.run(card, "reversal")
        pile.desk.run(card, "reversal", "30")
        assert contents(card) == ("0.00", False)
        assert pile.desk.audit().warnings.first == []


def test_a_wrong_purchase_key_is_tried_once(desk):
    card, sent = make_card("purse"), []
    desk.run(card, "top_up", "50")
    desk.bay.after.append(lambda operation: sent.append(operation.data[:2]))
    keys = Keys({name: TEST_KEYS[name] for name in KEY_NAMES} | {"purchase": bytes(range(16))})
    with pytest.raises(Failure, match="refuses a purchase"):
        desk.run(card, "reversal", keys=keys)
    assert (sent.count(b"\x80\x54"), contents(card)[0]) == (1, "250.00")
    assert desk.movements()[-1]["state"] == "void"


def sweep(desk, kind, action, interrupt):
    """As in test_interruptions, for a card that has 30.00 to be refunded or reversed."""
    for n in count(1):
        card = make_card(kind, uid=n.to_bytes(4))
        owe(desk.ledger, card) if action == "refund" else desk.run(card, "top_up", "30")
        struck = interrupt(n)
        try:
            desk.run(card, action)
        except (Failure, LedgerError, Crash):
            assert struck()
            desk.run(card, action)
        else:
            if not struck():
                break
        assert contents(card)[0] == ("230.00" if action == "refund" else "200.00"), f"step {n}"
    shown = figures(desk.ledger)
    assert Decimal(shown["refunds_paid" if action == "refund" else "reversed"]) == 30 * n > 60
    assert not shown.keys() & {"refunds_due", "disputed", "pending", "till"}


@both_kinds
@pytest.mark.parametrize("action", ["refund", "reversal"])
@pytest.mark.parametrize("fault", ["pull_before", "pull_after", "reply_lost"])
def test_a_fault_at_any_exchange_moves_the_money_once(desk, kind, action, fault):
    def interrupt(n):
        fired = desk.faults.fired.total()
        desk.faults.inject(Fault(fault, target="card", nth=n))
        return lambda: desk.faults.fired.total() > fired

    sweep(desk, kind, action, interrupt)


@pytest.fixture
def commits(monkeypatch):
    """A fuse that each commit burns."""
    fuse, commit = Fuse(), Database.write

    @contextmanager
    def failing(database):
        with commit(database) as connection:
            yield connection
            fuse.step()

    monkeypatch.setattr(Database, "write", failing)
    return fuse


@both_kinds
@pytest.mark.parametrize("action", ["refund", "reversal"])
def test_a_crash_at_any_commit_moves_the_money_once(desk, kind, action, commits):
    sweep(desk, kind, action, commits.arm)


@pytest.mark.parametrize("step", [1, 2, 3])
def test_a_crash_at_any_commit_pays_part_of_a_refund_once(desk, commits, step):
    card = make_card("purse")
    owe(desk.ledger, card)
    commits.arm(step)
    with pytest.raises(Crash):
        adjust(desk, number(card), "refund", "10")
    assert adjust(desk, number(card), "refund", "10")[1] is (step == 3)
    assert figures(desk.ledger).items() >= {"refunds_due": "20.00", "till": "-10.00"}.items()


@both_kinds
@pytest.mark.parametrize("reached", [True, False])
def test_a_torn_reversal_is_told_after_a_top_up_at_another_desk(desk, other_desk, kind, reached):
    card = make_card(kind)
    desk.run(card, "top_up", "30")
    fault = "pull_after" if reached else "pull_before"
    mifare = Fault(fault, operation="write", nth=2)
    desk.faults.inject(Fault(fault, b"\x80\x54") if kind == "purse" else mifare)
    with pytest.raises(Failure, match="may have been changed"):
        desk.run(card, "reversal")
    other_desk.run(card, "top_up", "5")
    assert desk.run(card, "reversal").earlier is reached
    assert contents(card)[0] == "205.00"


def test_a_torn_mifare_top_up_is_told_after_a_reversal_at_another_desk(desk, other_desk):
    card = make_card("m1-value")
    other_desk.run(card, "top_up", "5")
    tear(desk, card, "top_up", "30")
    other_desk.run(card, "reversal")
    assert desk.run(card, "top_up", "30").earlier
    assert contents(card)[0] == "230.00"


@pytest.mark.parametrize(("moved", "where"), [(True, "loaded_to_cards"), (False, "refunds_due")])
def test_a_presumed_top_up_is_disputed_until_it_is_resolved(desk, other_desk, moved, where):
    card = make_card("m1-value")
    tear(desk, card, "top_up", "30", reached=moved)
    for _ in range(3):
        other_desk.run(card, "top_up", "1")
    presumed = desk.run(card, "top_up", "30").movement
    assert figures(desk.ledger) == {"till": "30.00", "disputed": "30.00"}
    with pytest.raises(Failure, match="is disputed"):
        desk.run(card, "reversal")
    adjust(desk, number(card), "resolve", record=presumed.id, moved=moved)
    assert figures(desk.ledger) == {"till": "30.00", where: "30.00"}


@pytest.mark.parametrize(("uses", "flags"), [(1, []), (11, ["presumed"])])
def test_a_purses_reversal_that_never_reached_it_is_told_from_its_log(
    desk, other_desk, uses, flags
):
    card = make_card("purse")
    other_desk.run(card, "top_up", str(uses))
    desk.run(card, "top_up", "30")
    desk.faults.inject(Fault("pull_before", b"\x80\x54"))
    with pytest.raises(Failure):
        desk.run(card, "reversal")
    for _ in range(uses):  # the first takes the counter that the torn one was to use
        other_desk.run(card, "reversal", "1")
    assert list(desk.run(card, "reversal").movement.flags) == flags
    assert contents(card)[0] == ("230.00" if flags else "200.00")
    assert figures(desk.ledger)["disputed" if flags else "reversed"] == "30.00"


def test_a_torn_refund_is_not_paid_in_cash_until_it_is_resolved(desk):
    card = make_card("purse")
    owe(desk.ledger, card)
    tear(desk, card, "refund", reached=False)
    torn = desk.movements()[-1]["id"]
    with pytest.raises(Failure, match=f"DESK1 has begun {torn}"):
        adjust(desk, number(card), "refund")
    adjust(desk, number(card), "resolve", record=torn, moved=False)
    adjust(desk, number(card), "refund")
    with pytest.raises(Failure, match="no refund due"):
        desk.run(card, "refund")
    paid_once = {"taken_from_cards": "30.00", "refunds_paid": "30.00", "till": "-30.00"}
    assert (figures(desk.ledger), contents(card)[0]) == (paid_once, "200.00")


@pytest.mark.parametrize("moment", ["to_pay", "confirm"])
@pytest.mark.parametrize("first", ["onto the card", "in cash"])
def test_of_two_commands_at_once_one_pays(desk, monkeypatch, moment, first):
    card, step = make_card("purse"), getattr(OpenItems, moment)
    owe(desk.ledger, card)
    outcomes = []

    def attempt(how):
        try:
            adjust(desk, number(card), "refund") if how == "in cash" else desk.run(card, "refund")
        except Failure:
            outcomes.append("declined")
        else:
            outcomes.append("paid")

    def overtaken(*arguments):
        monkeypatch.setattr(OpenItems, moment, step)
        result = step(*arguments)
        attempt("in cash")
        return result

    monkeypatch.setattr(OpenItems, moment, overtaken)
    attempt(first)
    assert sorted(outcomes) == ["declined", "paid"]
    assert figures(desk.ledger)["refunds_paid"] == "30.00"


def test_a_desk_with_no_fleet_refunds_another_piles_session_once(desk, caplog):
    card, session = make_card("purse"), "S00000000000000AB"
    with pytest.raises(UsageError, match="give --amount"):
        desk.run(card, "refund", record=session)
    desk.run(card, "refund", "30", record=session)
    assert "only its receipt shows that 30.00 yuan is open" in caplog.text
    for holder in (number(card), "0A00B001"):
        with pytest.raises(Failure, match=r"no refund due|has been dealt with"):
            adjust(desk, holder, "refund", "30", session)
    paid = dict.fromkeys(("loaded_to_cards", "refunds_paid", "other_ledgers"), "30.00")
    assert figures(desk.ledger) == paid


def test_field_case_40_a_ceiling_stops_a_slip_and_a_script_is_never_asked(cli, lay, tmp_path):
    card = make_card("purse")
    lay(card)
    assert cli("card", "top-up", "5000", *KEYS, *PIN).status == 0
    with (tmp_path / "chargecard.toml").open("a") as file:
        file.write('[desk]\nmax_top_up = "2000"\n')
    assert "above desk.max_top_up" in refusal(cli("card", "top-up", "100000", *KEYS, *PIN))
    assert "above desk.max_top_up" in refusal(cli("card", "issue", "--balance", "2000.01", *KEYS))
    by_receipt = ("card", "refund", "--session", "S00000000000000AB", "--amount", "3000")
    for how in ((*KEYS, *PIN), ("0A00B001", "--by", "cash", *KEYS)):
        assert "above desk.max_top_up" in refusal(cli(*by_receipt, *how))
    assert contents(card)[0] == "5200.00"


@pytest.mark.long
@pytest.mark.parametrize(("typed", "words"), [(b"\n", "not confirmed"), (b"y\n", "tty")])
def test_field_case_40_a_terminal_asks_before_the_reader_is_opened(typed, words):
    ours, theirs = pty.openpty()
    os.write(ours, typed)
    command = [sys.executable, "-m", "chargecard", "card", "top-up", "100000", *KEYS]
    status = subprocess.run(command, stdin=theirs, stdout=theirs, stderr=theirs).returncode
    question, _, rest = os.read(ours, 4096).decode().partition("Put it on the card?")
    for end in (ours, theirs):
        os.close(end)
    assert (status, "100,000.00 yuan" in question, words in rest) == (1, True, True)


@pytest.mark.parametrize(("mode", "warned"), [(0o644, True), (0o640, True), (0o600, False)])
def test_a_key_file_that_others_can_read_is_warned_of(cli, lay, tmp_path, mode, warned):
    lay(make_card("purse"))
    (tmp_path / "keys.toml").chmod(mode)
    for command in (("card", "top-up", "1", *PIN), ("card", "inspect"), ("ledger", "verify")):
        done = cli(*command, *KEYS, "--json")
        assert (done.status, "chmod 600" in done.err) == (0, warned)
        assert json.loads(done.out)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("refund", "0A00B001"), "--by cash"),
        (("refund", "--by", "cash"), "CARD"),
        (("refund", "0A00B001", "--by", "cash", "--amount", "0"), "above 0"),
        (("collect", "0A00B001", "--session", " "), "empty"),
        (("write-off", "0A00B001", "--reason", " "), "--reason"),
        (("write-off", "0A00B001", "--reason", "x" * 201), "--reason"),
        (("write-off", "0A00B001", "--reason", "x", "--session", "S1"), "no session"),
    ],
)
def test_wrong_usage_is_one_line(cli, arguments, words):
    assert words in refusal(cli("card", *arguments, *KEYS[:2]))


def test_reversing_a_top_up_that_never_reached_the_card_spares_the_one_before(desk):
    card = make_card("purse")
    desk.run(card, "top_up", "50")
    desk.faults.inject(Fault("pull_before", b"\x80\x52"))
    with pytest.raises(Failure, match="may have been changed"):
        desk.run(card, "top_up", "100000")
    with pytest.raises(Failure, match="never reached it"):
        desk.run(card, "reversal")
    assert contents(card)[0] == "250.00"
