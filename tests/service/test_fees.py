"""Fees and free charging, under each way to pay."""

import json
from decimal import Decimal

import pytest

from chargecard.api.answers import Session
from chargecard.sim.builtin import make_card
from tests.books.support import figures
from tests.service.support import Site, balance, number

pytestmark = pytest.mark.sampled

IDLE = 'idle = { per_minute = "0.10", grace_minutes = 30 }'
WAYS = ["grey_lock", "stored_value", "prepay", "account"]


def tariff(fees="", price="1.00"):
    return f'timezone = "Asia/Shanghai"\nbands.flat.electricity = "{price}"\n[fees]\n{fees}'


def with_funds(folder, way, yuan, text, **cards):
    """A site that takes only this way to pay, and a card that may spend this much."""
    cards |= {"prepay": {"prepay_amount": yuan}, "account": {"account": {"limit": yuan}}}.get(
        way, {}
    )
    site = Site(folder, tariff=text, settings={"cards": {"accept": [way], **cards}})
    kind = {"stored_value": "m1-value", "account": "m1-blank"}.get(way, "purse")
    card = make_card(kind, **({} if way == "account" else {"balance": int(Decimal(yuan) * 100)}))
    if way == "account":
        site.put_on_list("allowed", number(card))
    return site, card


def fees_of(session):
    return {line["fee"]: line["amount"] for line in session["lines"] if "fee" in line}


@pytest.mark.parametrize("way", WAYS)
def test_time_alone_uses_up_the_funds_and_ends_the_session(tmp_path, way):
    site, card = with_funds(tmp_path, way, "5.00", tariff(f'start = "0.50"\n{IDLE}'))
    with site:
        site.start(card)
        assert site.meter(1500)["limit_wh"] == 4500
        site.skip(59 * 60 + 58)
        assert site.get("connectors/1")["continue"]
        site.run(3)
        assert not site.get("connectors/1")["continue"]
        site.stop(1500, after_s=100)
        site.tap(card)
        session = site.last()
        assert (session["state"], session["reason"]) == ("settled", "LocalOutOfCredit")
        assert (session["amount"], session["overrun"]) == ("5.00", "0.00")
        assert fees_of(session) == {"start": "0.50", "idle": "3.00"}
        assert Session.model_validate(session).lines[-1].seconds == 1800


def test_a_target_amount_counts_the_time_too(tmp_path):
    with Site(tmp_path, tariff=tariff('per_minute = "0.10"', price="0")) as site:
        site.start(make_card("purse"), target={"amount": "2.00"})
        assert site.meter(1000)["limit_wh"] is None
        assert not site.meter(2000)["continue"]
        assert site.last()["reason"] == "CostLimitReached"


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("fee", ['start = "2.00"', 'minimum = "2.01"'])
def test_funds_that_the_fees_would_use_up_start_nothing(tmp_path, way, fee):
    site, card = with_funds(tmp_path, way, "2.00", tariff(fee))
    with site:
        site.plug()
        site.tap(card)
        assert (site.refusals(), site.states()) == (["low_balance"], [])


@pytest.mark.parametrize("way", ["grey_lock", "stored_value"])
@pytest.mark.parametrize(
    ("price", "states"), [("0", ["settled"]), ("-0.08", ["settled"]), ("0.01", [])]
)
def test_an_empty_card_charges_only_while_energy_is_free(tmp_path, way, price, states):
    site, card = with_funds(tmp_path, way, "0", tariff(price=price), min_balance="0")
    with site:
        site.plug()
        site.tap(card)
        if states:
            answer = site.meter(3000)
            assert (answer["continue"], answer["limit_wh"]) == (True, None)
            assert site.stop(4000, after_s=60)["amount"] == "0.00"
            site.tap(card)
        assert site.states() == states


@pytest.mark.parametrize("way", WAYS)
def test_a_car_that_takes_no_energy_pays_no_start_fee_and_no_minimum(tmp_path, way):
    site, card = with_funds(tmp_path, way, "20.00", tariff(f"start = 1\nminimum = 5\n{IDLE}"))
    with site:
        session = site.charge(card, wh=0)
        assert (session["state"], session["amount"], session["lines"]) == ("settled", "0.00", [])
        assert session["refund_due"] == ("20.00" if way == "prepay" else "0.00")


@pytest.fixture
def idling(tmp_path):
    """A car that has taken 1 kWh and stood for 40 minutes, which makes 2.00."""
    with Site(tmp_path, tariff=tariff(IDLE)) as site:
        site.start(card := make_card("purse"))
        site.meter(1000)
        assert site.meter(1000, after_s=2400)["amount"] == "2.00"
        yield site, card


def test_idle_time_ends_at_the_closing_tap_however_late_the_controller_stops(idling):
    site, card = idling
    site.skip(600)
    site.tap(card)
    site.stop(1000, after_s=55)
    site.tap(card)
    assert (site.last()["amount"], balance(card)) == ("3.00", 197)


def test_idle_time_outlives_a_restart_and_the_outage_is_free(idling):
    site, _ = idling
    site.host.close()
    site.clock.sleep(7200)
    site.host.open()
    assert site.meter(1000, after_s=0)["amount"] == "2.00"
    assert site.meter(1000)["amount"] == "3.00"


def test_the_hours_in_which_a_steady_controller_was_down_are_free(idling):
    site, _ = idling
    for _ in range(10):
        site.meter(1000, after_s=6)
    timeout_s = site.settings.pile.controller_timeout_s
    amount = Decimal(site.stop(1000, after_s=6 * 3600)["amount"])
    assert amount == Decimal("2.10") + Decimal(int(timeout_s)) / 600


@pytest.mark.parametrize(
    ("price", "fees", "amount", "fee_lines"),
    [
        ("1.00", f'start = "0.50"\nminimum = 2\n{IDLE}', "2.50", [("minimum", "-0.50")]),
        ("1.00", "maximum = 1", "0.00", [("maximum", "-3.00")]),
        ("-0.10", "start = 1", "0.00", [("not_below_zero", "0.30")]),
    ],
)
def test_a_late_stop_adds_its_energy_within_the_limits_and_no_time(
    tmp_path, price, fees, amount, fee_lines
):
    with Site(tmp_path, tariff=tariff(fees, price)) as site:
        site.start(card := make_card("purse"))
        site.meter(1000)
        site.tap(card)
        site.skip(6 * 3600)
        site.run(1)
        site.stop(4000, status=409)
        with site.pile.ledger.database.read() as connection:
            query = "SELECT body FROM entries WHERE kind = 'receivable'"
            rest = json.loads(connection.exec_driver_sql(query).scalar())
        assert (rest["amount"], rest["energy_dwh"]) == (amount, 30_000)
        assert [(fee["kind"], fee["amount"]) for fee in rest["bill"]["fees"]] == fee_lines
        site.tap(card)
        assert Decimal(figures(site.pile.ledger).get("receivable", 0)) == Decimal(amount)


def test_a_jump_that_is_not_billed_is_shown_and_cuts_nothing_off(tmp_path):
    site, card = with_funds(tmp_path, "grey_lock", "5.00", tariff())
    with site:
        site.start(card)
        site.meter(1000)
        answer = site.meter(900_000, after_s=10)
        assert (answer["continue"], answer["limit_wh"]) == (True, 904_000)
        assert site.last()["unbilled"] == [{"cause": "meter_jumped", "energy_wh": 899_000}]
