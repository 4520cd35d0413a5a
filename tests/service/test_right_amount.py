"""A meter that glitches and a controller that returns, under every way to pay."""

import json

import pytest

from billing.ledger.verify import verify
from chargecard.sim.builtin import make_card
from tests.ledger.support import sql
from tests.service.support import number
from tests.service.ways import card, make_pile, way

pytestmark = pytest.mark.sampled

__all__ = ["card", "make_pile", "way"]  # fixtures


@pytest.mark.parametrize(
    ("readings", "stop_wh"), [([83_000], 3000), ([83_000, 83_000], 3000), ([83_000, 83_010], 3010)]
)
def test_the_true_stop_takes_back_a_glitch_after_a_pause(make_pile, card, readings, stop_wh):
    site = make_pile()
    site.start(card)
    for wh in [1000, 2000, *[3000] * 20, *readings]:
        site.meter(wh, after_s=60)
    assert site.stop(stop_wh)["energy_wh"] == stop_wh


def test_a_glitch_before_the_tap_does_not_make_the_charge_free(make_pile, card):
    site = make_pile()
    site.plug(1000)
    site.meter(9_000_000, after_s=1)
    site.meter(1000, after_s=1)
    site.tap(card)
    assert site.stop(6000, after_s=600)["amount"] == "5.00"


@pytest.mark.parametrize(("metered_wh", "goes_on"), [(0, False), (1000, True)])
def test_a_new_plug_after_a_restart_on_a_meter_that_has_not_moved(site, metered_wh, goes_on):
    site.start(make_card("purse"), request_id="boot1-1")
    site.restart()
    site.meter(metered_wh, after_s=30)
    assert site.plug(0, request_id="boot2-1")["continue"] is goes_on


class TestControllerReturns:
    @pytest.fixture
    def site(self, make_pile, card):
        site = make_pile()
        site.start(card, request_id="boot1-1")
        site.meter(5000)
        return site

    @pytest.mark.parametrize(("wh", "named"), [(5020, True), (5020, False), (0, True), (7, False)])
    def test_field_case_26_a_plug_after_silence_ends_the_session(self, site, wh, named):
        site.skip(6 * 3600)
        assert site.plug(0, request_id="boot1-1")["continue"] is True
        assert site.plug(0)["continue"] is True
        assert site.plug(wh, **{"request_id": "boot2-1"} if named else {})["continue"] is False
        assert (site.last()["amount"], site.last()["flags"]) == ("5.00", ["plugged_anew"])
        site.tap(make_card("purse-b"))
        assert site.meter(wh + 1000)["amount"] == "1.00"

    def test_a_controller_that_is_alive_may_plug_again(self, site):
        for serial in range(4):
            site.skip(50)
            assert site.plug(5020, request_id=f"again-{serial}")["continue"] is True

    @pytest.mark.parametrize("request_", ["stop", "unplug"])
    def test_field_case_27_a_late_stop_is_a_receivable_once(self, site, card, tmp_path, request_):
        site.restart()
        site.run(61)
        site.skip(600)
        site.restart()
        for _ in range(2):
            if request_ == "stop":
                assert site.stop(8000, status=409)["code"] == "stop_conflict"
            else:
                site.unplug(meter_wh=8000)
            site.restart()
        ((text,),) = sql(tmp_path / "ledger.db", "SELECT body FROM entries WHERE kind='receivable'")
        rest, session = json.loads(text), site.last()
        assert (rest["session"], rest["card"]) == (session["id"], number(card))
        assert (rest["amount"], rest["energy_dwh"], session["amount"]) == ("3.00", 30000, "5.00")
        site.tap(card)
        assert (site.states(), verify(site.pile.ledger.database).problems.first) == (
            ["settled"],
            [],
        )

    def test_a_late_stop_leaves_the_next_card_waiting(self, site):
        site.restart()
        site.run(61)
        site.tap(make_card("purse-b"))
        site.stop(8000, after_s=10, status=409)
        assert (site.states()[0], site.of_type("receivable")[0]["amount"]) == ("locking", "3.00")

    def test_energy_that_a_new_session_bills_is_no_receivable(self, site):
        session = site.last()["id"]
        site.restart()
        site.run(61)
        site.plug(0)
        site.skip(61)
        site.plug(0)
        site.tap(make_card("purse-b"))
        site.stop(8000, after_s=600, status=409, session=session)
        assert site.of_type("receivable") == []

    def test_a_stop_that_comes_after_another_car_is_not_billed(self, site):
        session = site.last()["id"]
        site.restart()
        site.run(61)
        site.plug(8000, request_id="boot2-1")
        site.stop(8000, after_s=600, status=409, session=session)
        assert site.of_type("receivable") == []
        query = "SELECT body FROM entries WHERE kind = 'unbilled'"
        ((text,),) = sql(site.pile.ledger.database.path, query)
        lost = {"session": session, "cause": "controller_silent", "energy_dwh": 30_000}
        assert json.loads(text) == lost


@pytest.mark.parametrize(("first", "later", "rest"), [("1", "3", "3.00"), ("3", "1", "4.01")])
def test_a_late_stop_pays_for_the_cheaper_of_the_times_that_fit(make_site, first, later, rest):
    """Its 3 kWh flowed before the pile ended the session at 10:11, or at any time until 15:00."""
    site = make_site(
        tariff=f"""
        timezone = "Asia/Shanghai"
        bands = {{ first.electricity = "{first}", later.electricity = "{later}" }}
        periods = [{{ from = "10:00", band = "first" }}, {{ from = "11:00", band = "later" }}]
        """
    )
    site.start(make_card("purse"))
    site.meter(5000)
    site.restart()
    site.run(61)
    site.stop(8000, after_s=17_700, status=409)
    assert [each["amount"] for each in site.of_type("receivable")] == [rest]


def test_a_late_stop_is_billed_no_further_than_the_funds(site):
    site.start(make_card("purse", balance=600))
    site.meter(5000)
    site.restart()
    site.run(61)
    site.stop(9000, after_s=600, status=409)
    assert [each["amount"] for each in site.of_type("receivable")] == ["1.00"]


def test_what_a_late_meter_adds_after_the_stop_is_recorded_and_not_billed(make_pile, card):
    site = make_pile()
    site.start(card)
    session = site.stop(28_000, after_s=1800)["session"]
    site.meter(29_500, after_s=60)
    for _ in range(2):
        site.unplug(meter_wh=30_000)
    rows = sql(site.pile.ledger.database.path, "SELECT body FROM entries WHERE kind = 'unbilled'")
    assert [json.loads(text) for (text,) in rows] == [
        {"session": session, "cause": "after_stop", "energy_dwh": dwh} for dwh in (15_000, 5000)
    ]
    assert (site.last()["amount"], verify(site.pile.ledger.database).problems.first) == (
        "28.00",
        [],
    )


def test_an_outage_is_billed_though_the_clock_is_set_back_after_it(make_pile, card):
    site = make_pile(max_power_kw=60)
    site.start(card)
    site.restart(600)
    site.clock.step_wall(-3_600_000)
    assert site.stop(10_000, after_s=5)["energy_wh"] == 10_000
