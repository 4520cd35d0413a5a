import json
from decimal import Decimal

import pytest

from billing.metering import MeterRules, Usage
from billing.pricing import Bill, amount_of, headroom_dwh, headroom_ms, price
from tests.billing.samples import FEN, HOUR, NOON, RULES, metered, tariff_of

MINUTE = 60_000
IDLE = {"per_minute": "0.10", "grace_minutes": 30}


def with_fees(yuan_per_kwh="1.00", **fees):
    return tariff_of({"00:00": yuan_per_kwh}, fees=fees)


def billed(tariff, readings, every_ms=HOUR, rules=RULES, unit=FEN):
    """The amount, and the fees by kind."""
    usage = metered(readings, every_ms, tariff, rules)
    bill = price(usage, tariff, unit)
    assert amount_of(usage, tariff, unit) == bill.amount
    assert Bill.from_dict(json.loads(json.dumps(bill.to_dict()))) == bill
    view = bill.view()
    assert sum(Decimal(line["amount"]) for line in view["lines"]) == bill.amount
    return view["amount"], {line["fee"]: line["amount"] for line in view["lines"] if "fee" in line}


# The figures are those of the examples in OCPI's Tariffs module, before VAT.
@pytest.mark.parametrize(
    ("tariff", "wh", "minutes", "amount"),
    [
        pytest.param(with_fees("0.25"), 20_000, 60, "5.00", id="energy"),
        pytest.param(with_fees("0.25", start="0.50"), 20_000, 60, "5.50", id="start fee"),
        pytest.param(with_fees("0.25", minimum="0.50"), 20_000, 60, "5.00", id="over the minimum"),
        pytest.param(with_fees("0.25", minimum="0.50"), 1500, 60, "0.50", id="minimum"),
        pytest.param(
            with_fees("0.25", start="0.50", maximum=10), 50_000, 60, "10.00", id="maximum"
        ),
        pytest.param(
            with_fees("0.25", start="0.50", maximum=10), 30_000, 60, "8.00", id="under it"
        ),
        pytest.param(with_fees("0", per_minute="0.03333333"), 9000, 150, "5.00", id="2 an hour"),
        pytest.param(with_fees("0", per_minute="0.03166667"), 9000, 150, "4.75", id="1.90 an hour"),
    ],
)
def test_the_worked_examples_of_ocpi(tariff, wh, minutes, amount):
    assert billed(tariff, [0, wh], minutes * MINUTE)[0] == amount


def test_field_case_51_eight_decimals_and_negative_prices():
    assert billed(with_fees("0.80066875"), [0, 60_000]) == ("48.04", {})
    bands = {"-0.08": {"electricity": "-0.08", "service": "0.40"}}
    assert billed(tariff_of({"00:00": "-0.08"}, bands=bands), [0, 10_000]) == ("3.20", {})
    assert billed(with_fees("-0.08"), [0, 10_000]) == ("0.00", {"not_below_zero": "0.80"})


def test_each_fee_is_a_line_of_its_own():
    tariff = with_fees(start="0.50", per_minute="0.02", idle=IDLE, maximum="10.00")
    fees = {"start": "0.50", "per_minute": "1.20", "idle": "3.00", "maximum": "-1.70"}
    assert billed(tariff, [0, 7000, 7000]) == ("10.00", fees)
    assert billed(with_fees(minimum="1.00"), [0, 300]) == ("1.00", {"minimum": "0.70"})


def test_a_session_with_no_energy_pays_only_for_idle_time():
    tariff = with_fees(start="0.50", per_minute="0.02", idle=IDLE, minimum="5.00")
    assert billed(tariff, [0, 0], 30 * MINUTE) == ("0.00", {})
    assert billed(tariff, [0, 0], 40 * MINUTE) == ("1.00", {"idle": "1.00"})


def test_each_standstill_has_its_own_grace_and_the_cap_is_for_them_all():
    readings = [0, 10, 10, 20, 20, 20, 30, 30, 30, 30]  # they last 20, 40 and 60 minutes
    assert billed(with_fees("0", idle=IDLE), readings, 20 * MINUTE)[0] == "4.00"
    assert (
        billed(with_fees("0", idle=IDLE | {"maximum": "3.50"}), readings, 20 * MINUTE)[0] == "3.50"
    )


def test_a_meter_that_plainly_lags_is_not_idle_between_its_steps():
    tariff = with_fees("0", per_minute="0.02", idle={"per_minute": "0.10"})
    readings = [minute // 10 * 1000 for minute in range(61)]
    assert billed(tariff, readings, MINUTE, MeterRules(7)) == ("1.20", {"per_minute": "1.20"})


def test_time_on_a_faulty_meter_is_neither_flowing_nor_idle():
    tariff = with_fees("0", per_minute="0.02", idle=IDLE)
    assert billed(tariff, [5000, 6000, 0, 0, 0, 9_000_000, 9_000_000])[0] == "1.20"


def test_unpaid_time_counts_for_no_fee_and_the_rest_survives_storage():
    tariff = with_fees("0", idle=IDLE)
    usage = Usage.from_dict(metered([0, 1000, 1000], 20 * MINUTE, tariff).to_dict())
    usage = usage.advance(10_000, usage.at_ms + HOUR, HOUR, tariff, RULES, unpaid_ms=45 * MINUTE)
    assert price(usage, tariff, FEN).amount == Decimal("0.50")


def test_a_limit_is_rounded_down_to_the_cards_unit():
    assert billed(with_fees(maximum="9.99"), [0, 20_000], unit=Decimal("0.1"))[0] == "9.90"


@pytest.mark.parametrize(
    ("tariff", "budget", "wh"),
    [
        (with_fees(start="0.50"), "5", 4500),
        (with_fees(start="0.50"), "0.50", 0),
        (with_fees("0", start="0.50"), "0.50", None),
        (with_fees("0", start="0.50"), "0.49", 0),
        (with_fees(minimum="2"), "1.99", 0),
        (with_fees(minimum="2"), "2", 2000),
        (with_fees(maximum="5"), "5", None),
        (with_fees("0", per_minute="0.01"), "0", 0),
        (with_fees("0", idle=IDLE), "0", None),
        (with_fees("-0.10"), "-1", None),
    ],
)
def test_the_energy_that_a_budget_buys_leaves_room_for_the_fees(tariff, budget, wh):
    assert headroom_dwh(Usage.begin(0, NOON), tariff, Decimal(budget)) == (wh and wh * 10)


@pytest.mark.parametrize(
    ("fees", "minutes"),
    [
        ({"start": "1"}, None),
        ({"per_minute": "0.10"}, 30),
        ({"idle": IDLE}, 20 + 40),
        ({"idle": IDLE, "per_minute": "0.01"}, 20 + 39),
        ({"idle": IDLE | {"maximum": "4"}}, None),
        ({"idle": IDLE, "maximum": "5"}, None),
    ],
)
def test_time_alone_can_use_up_a_budget(fees, minutes):
    tariff = with_fees(**fees)
    usage = metered([0, 1000, 1000], 10 * MINUTE, tariff)
    assert headroom_ms(usage, tariff, Decimal(5)) == (minutes and minutes * MINUTE)
