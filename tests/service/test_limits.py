import pytest

from chargecard.rig.demo import TARIFF
from chargecard.sim.builtin import make_card
from tests.service.support import balance


def test_field_case_17_the_stop_comes_before_the_money_ends(site):
    card = make_card("purse-low")
    site.start(card, wh=100)
    assert [site.meter(wh)["continue"] for wh in (2000, 5099)] == [True, True]
    assert site.get("connectors/1")["limit_wh"] == 5100
    assert site.meter(5100)["reason"] == "LocalOutOfCredit"
    site.stop(5400, after_s=5)
    site.tap(card)
    assert (site.last()["amount"], site.last()["overrun"], balance(card)) == ("5.00", "0.30", 0)


def test_a_reserve_and_a_minimum_balance(make_site):
    site = make_site(cards={"min_balance": "5.00", "reserve": "0.50"})
    site.plug()
    site.tap(make_card("purse", balance=499))
    assert site.of_type("card_refused")[0]["balance"] == "4.99"
    site.start(make_card("purse-low"))
    assert site.meter(1)["limit_wh"] == 4500


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        ({"energy_wh": 2000}, "EnergyLimitReached"),
        ({"amount": "2.00"}, "CostLimitReached"),
        ({"seconds": 1200}, "TimeLimitReached"),
    ],
)
def test_a_target_ends_the_session_even_across_a_restart(site, card, target, reason):
    site.start(card, target=target)
    assert site.meter(1000)["continue"] is True
    site.restart()
    assert site.meter(2000)["reason"] == reason
    assert site.stop(2000, reason="Remote")["reason"] == reason


def test_a_time_target_needs_no_reading(site, card):
    site.start(card)
    site.post("connectors/1/target", seconds=20)
    site.run(20)
    assert site.states() == ["stopping"]


def test_field_case_18_a_glitch_and_a_jump_are_not_billed(site, card):
    site.start(card, wh=50000)
    for wh in (56000, 0):
        site.meter(wh, after_s=3600)
    assert site.stop(56040, after_s=3600)["energy_wh"] == 6040
    assert "meter_fell" in site.last()["flags"]
    site.unplug()
    site.start(make_card("purse-b"))
    assert site.stop(7_000_000, after_s=10)["amount"] == "0.00"


def test_field_case_19_a_configured_wrap_is_billed(make_site, card):
    site = make_site(pile={"meter_wrap_wh": 100000})
    site.start(card, wh=99000)
    assert site.stop(500, after_s=600)["energy_wh"] == 1500


def test_field_case_20_an_unset_clock_charges_the_cheapest_band(make_site, card):
    site = make_site(tariff=TARIFF)
    now_ms = site.clock.wall_ms()
    site.clock.set_wall(4 * 3_600_000)  # noon in 1970, a peak hour
    assert "clock" in site.get("health")["warnings"]
    site.start(card)
    site.meter(1000)
    site.clock.set_wall(now_ms)
    site.meter(2000)
    site.stop(3000, after_s=600)
    site.tap(card)
    session = site.last()
    assert {line["band"]: line["energy_wh"] for line in session["lines"]} == {
        "valley": 2000,
        "peak": 1000,
    }
    assert (session["state"], session["flags"]) == ("settled", ["clock_untrusted"])


def test_a_replaced_tariff_spares_running_sessions_and_outlives_a_restart(site, card):
    document = site.get("tariff")["tariff"]
    document["bands"]["flat"]["electricity"] = "1.60"
    site.start(card)
    assert site.http.put("/v1/tariff", json=document).status_code == 200
    site.restart()
    assert site.stop(5000, after_s=600)["amount"] == "5.00"
    site.tap(card)
    site.unplug()
    assert site.charge(card)["amount"] == "10.00"

    document["periods"] = [{"from": "25:00", "band": "flat"}]
    refused = site.http.put("/v1/tariff", json=document)
    assert (refused.status_code, "periods" in refused.json()["message"]) == (422, True)
    assert site.charge(card)["amount"] == "10.00"
