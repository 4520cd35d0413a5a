"""The auditor must catch each of these. The product holds none of them."""

from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import pytest

from billing import allowance, metering, pricing
from billing.bands import Rates
from billing.books.accounts import Account
from billing.books.items import Item
from billing.books.reading import read_items
from billing.fees import Idle
from billing.session import Session
from chargecard.cards.apdu import Op
from chargecard.cards.errors import StatusError
from chargecard.cards.sam import Sam
from chargecard.issuing import open_items
from chargecard.rig.torture import acts, office, runs, stories
from chargecard.rig.torture.clerk import Clerk
from chargecard.rig.torture.people import Habit
from chargecard.rig.torture.price_list import PRICE_LISTS
from chargecard.rig.torture.wallet import Way
from chargecard.rig.torture.workshop import Setup
from chargecard.rig.torture.world import World
from chargecard.service import admission, controller
from chargecard.service.meters import Meters
from chargecard.service.schemes.prepay import Prepay
from chargecard.service.stays import Stay
from chargecard.service.store import SessionStore
from chargecard.service.taps import Start
from chargecard.sim.faults import Fault, FaultKind

pytestmark = pytest.mark.long


def caught(words, trials=None):
    """Whether some day's violation has these words. A bug may break other rules first."""
    reports = (runs.run([trial]) for trial in enumerate(trials or runs.random_days("dcp", 1, 1000)))
    return any(words in failure.violation for report in reports for failure in report.failures)


def plant_meaning(monkeypatch, wrong):
    right = admission.meaning_of
    monkeypatch.setattr(admission, "meaning_of", lambda *seen: wrong(right, *seen))


def test_the_wrong_connector(monkeypatch):
    def at_the_first_waiting_car(right, tap, places, pile):
        meaning, waiting = right(tap, places, pile), [each for each in places if each.awaits_card]
        wrong = isinstance(meaning, Start) and waiting
        return Start(waiting[0].number, waiting[0].car) if wrong else meaning

    plant_meaning(monkeypatch, at_the_first_waiting_car)
    assert caught("paid for another driver's car")


def test_a_strict_pile_that_guesses(monkeypatch):
    def guessing(right, tap, places, pile):
        return right(tap, places, pile.model_copy(update={"pairing": "first"}))

    plant_meaning(monkeypatch, guessing)
    assert caught("paid for another driver's car")


def test_a_closing_tap_that_starts(monkeypatch):
    def with_no_receipt(right, tap, *rest):
        return right(replace(tap, past=tap.past and replace(tap.past, receipt_due=False)), *rest)

    plant_meaning(monkeypatch, with_no_receipt)
    assert caught("a closing tap started")


def test_an_extra_tap_that_waits_for_the_next_car(monkeypatch):
    monkeypatch.setattr(admission.Tap, "leaving", None)
    assert caught("an extra tap started")


def test_an_authorisation_that_outlives_its_car(monkeypatch):
    monkeypatch.setattr(controller, "is_next_car", lambda stay, **_: not stay.is_charging)
    assert caught("for a second car")


def test_no_balance_limit(monkeypatch):
    monkeypatch.setattr(Meters, "limit", lambda *_: None)
    assert caught("beyond its funds")


def test_a_free_session_after_a_restart(monkeypatch):
    advance = Meters.advance

    def counting_afresh(meters, session, connector, meter_dwh, **more):
        if connector.stay is Stay.RESUMED:
            return metering.Usage.begin(meter_dwh, session.usage.at_ms)
        return advance(meters, session, connector, meter_dwh, **more)

    monkeypatch.setattr(Meters, "advance", counting_afresh)
    assert caught("unbilled, with no cause")


class PowerCutAfterReadings:
    """The pile and its controller die together, 25 s after a reading that is stored."""

    def world(self, workshop):
        return World(workshop, Setup("dcp", reading_interval_s=15), "1")

    def play(self, world):
        driver, outlet = world.enrol([world.wallet.issue(Way.GREY_LOCK)]), world.outlets[0]
        acts.start(world, driver, outlet, driver.cards[0], tries=1, tap_first=False)
        for seconds in (60, 5, 5, 5, 5, 5):
            world.charge(seconds)
        outlet.silent = True
        world.kill()
        world.clock.sleep(70)
        world.step()
        outlet.boot(driver)
        stories.come_back(world, Clerk(world))


def test_a_reading_that_waits_longer_than_the_setting_allows(monkeypatch):
    report, may_wait_s = runs.run([(0, PowerCutAfterReadings())]), Meters.may_wait_s
    assert (report.failures, list(report.unbilled_dwh)) == ([], ["reading_not_stored"])
    monkeypatch.setattr(Meters, "may_wait_s", lambda *all_of: 3 * may_wait_s(*all_of))
    assert caught("unbilled, with no cause", [PowerCutAfterReadings()])


def test_a_pause_that_makes_room_for_a_jump(monkeypatch):
    monkeypatch.setattr(allowance.Reading, "stand_still", lambda reading, track: track)
    monkeypatch.setitem(stories._SHARES, Habit.WAITS_HOURS, 1)
    assert caught("dWh billed of")


@pytest.mark.parametrize(
    ("owner", "name", "wrong"),
    [
        pytest.param(Rates, "schedule_on", lambda *_: None, id="dates are ignored"),
        pytest.param(
            pricing._Costs,
            "of",
            lambda _, yuan, of=pricing._Costs.of: abs(of(_, yuan)),
            id="a price loses its sign",
        ),
        pytest.param(
            pricing,
            "_to_limit",
            lambda *_, **__: pricing.FeeLine("minimum", 0),
            id="no minimum or maximum",
        ),
        pytest.param(Idle, "beyond_grace_ms", lambda _, still_ms: still_ms, id="no grace"),
    ],
)
def test_a_wrong_price(monkeypatch, owner, name, wrong):
    monkeypatch.setattr(owner, name, wrong)
    draw, prices = runs.random_setup, PRICE_LISTS[2 if owner is Idle else 1]
    monkeypatch.setattr(runs, "random_setup", lambda *both: replace(draw(*both), prices=prices))
    assert caught("fen, not")


def test_a_blind_resend_of_a_debit(monkeypatch):
    monkeypatch.setattr(Op.DEBIT, "harmless", True)
    lost = Fault(FaultKind.REPLY_LOST, apdu=bytes.fromhex("E07E"))
    assert caught("again, blindly", [runs.OneFault("dcp", 1, "grey_lock", lost)])


def test_a_refund_of_a_debit_that_is_only_presumed(monkeypatch):
    torn = [runs.OneFault("dcp", 1, "prepay", Fault(FaultKind.PULL_BEFORE, apdu=b"\x80\x54"))]
    monkeypatch.setattr(Prepay, "_was_paid", lambda *_: None)
    assert caught("never left the card", torn)
    monkeypatch.setattr(Session, "disputed", Decimal(0))
    assert caught("owes back a debit that is unproven", torn)


def test_an_intent_stored_after_the_command(monkeypatch):
    monkeypatch.setattr(SessionStore, "begin", SessionStore.stage)
    assert caught("changed with no stored intent")


def test_a_skipped_mac2_check(monkeypatch):
    monkeypatch.setattr(Sam, "certify_lock", lambda sam, mac2: None)
    assert caught("no confirmed lock")


def test_a_mac2_check_whose_verdict_is_ignored(monkeypatch):
    certify = Sam.certify_lock

    def ignoring(sam, mac2):
        with suppress(StatusError):
            certify(sam, mac2)

    monkeypatch.setattr(Sam, "certify_lock", ignoring)
    assert caught("no confirmed lock")


def test_one_fen_too_much_prints_the_seed_the_replay_and_the_frames(monkeypatch, cli):
    priced = Meters.priced

    def dearer(*arguments):
        right = priced(*arguments)
        return right | {"amount": right["amount"] + Decimal("0.01")}

    monkeypatch.setattr(Meters, "priced", dearer)
    outcome = cli("rig", "torture", "--seed", 5, "--sessions", 10)
    replay = outcome.err.partition("replay one with: chargecard ")[2].split()
    assert (outcome.status, replay[:4]) == (1, ["rig", "torture", "--seed", "5"])
    assert " tx  02 " in outcome.out and " rx  02 " in outcome.out
    assert cli(*replay).out == outcome.out


@pytest.mark.parametrize("times", [0, 2], ids=["lost", "doubled"])
@pytest.mark.parametrize(
    ("event", "words"),
    [("debit", "the books say"), ("top_up", "the books say"), ("charge", "Income:")],
)
def test_a_posting_that_is_lost_or_doubled(monkeypatch, event, words, times):
    def miscounted(*arguments, **options):
        for item in read_items(*arguments, **options):
            postings = ([p] * (times if p.fact.event == event else 1) for p in item.postings)
            item.postings = [posting for each in postings for posting in each]
            yield item

    monkeypatch.setattr(office, "read_items", miscounted)
    monkeypatch.setattr(stories, "_DESK_SHARE", 1)
    assert caught(words, runs.random_days("dcp", 1, 10))


def test_a_refund_that_is_paid_twice(monkeypatch):
    room = open_items._room

    def forgetting_what_was_paid(item, action):
        refunds = (p.amounts.get(Account.REFUNDS_DUE, 0) for p in item.postings)
        return -min(refunds, default=0) if action == "refund" else room(item, action)

    monkeypatch.setattr(open_items, "_room", forgetting_what_was_paid)
    monkeypatch.setattr(stories, "_DESK_SHARE", 1)
    assert caught("Assets:Receivable")  # the driver now owes the second one


def test_books_that_call_a_sure_debit_disputed(monkeypatch):
    monkeypatch.setattr(Item, "moved", lambda item, fact: None)
    assert caught("with no cause in the ledgers", runs.random_days("dcp", 1, 10))
