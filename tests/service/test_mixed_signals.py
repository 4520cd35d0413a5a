"""Taps and plugs that come together with something else: a second card, a restart, a reboot."""

import pytest

from billing.ledger.verify import verify
from chargecard.sim.builtin import make_card, make_sam
from tests.books.support import figures

pytestmark = pytest.mark.sampled


@pytest.fixture(params=[1, -1], ids=["spare_first", "spare_last"])
def order(request):
    return request.param


@pytest.fixture
def spare():
    return make_card("m1-value")


def tap_both(site, cards):
    site.tap(cards[0], hold_s=3, beside=cards[1:])


@pytest.mark.parametrize("stranger_waits", [False, True])
def test_an_extra_tap_with_a_wallet_does_not_start_its_other_card(
    make_site, card, spare, order, stranger_waits
):
    site = make_site(pile={"connectors": 2})
    site.start(card)
    if stranger_waits:
        site.plug(n=2)
    site.stop(5000, after_s=60)
    site.tap(card)
    site.unplug()
    tap_both(site, [spare, card][::order])
    assert site.states() == ["settled"]


def test_a_closing_tap_does_not_start_the_wallets_card_whose_lock_never_came_about(
    make_site, order
):
    site, card, spare = make_site(pile={"connectors": 2}), make_card("m1-value"), make_card("purse")
    site.plug()
    site.fault("pull_before", "E07C")
    site.tap(spare)
    site.unplug()
    site.run(70)
    site.start(card)
    site.meter(5000)
    tap_both(site, [spare, card][::order])
    assert (len(site.states()), site.states()[0]) == (2, "stopping")


def test_the_minute_after_paying_outlives_a_clock_step_and_a_restart(site, card):
    site.charge(card)
    site.clock.step_wall(86_400_000)
    site.restart(down_s=3)
    site.tap(card)
    assert (site.plug(5000)["continue"], site.states()) == (False, ["settled"])


def test_a_restart_does_not_bring_back_a_minute_that_has_passed(site, card):
    site.charge(card)
    site.run(61)
    site.restart()
    site.tap(card)
    assert site.plug(5000)["continue"] is True


def test_a_new_plug_is_a_new_car_though_the_meter_has_not_moved(make_site, card, spare):
    site = make_site(pile={"connectors": 2, "pairing": "strict"})
    site.start(card, request_id="boot1-1")
    site.stop(0, after_s=60)
    site.plug(request_id="boot2-1")
    site.plug(n=2, request_id="boot2-2")
    site.tap(spare)
    assert site.refusals() == ["choose_connector"]


class TestAfterATornLock:
    """The card left during its lock, which holds connector 1 for a while."""

    @pytest.fixture(params=["pull_before", "pull_after"])
    def site(self, make_site, card, request):
        site = make_site(pile={"connectors": 2})
        site.bay.insert_sam(2, make_sam(2))
        site.plug()
        site.fault(request.param, "E07C")
        site.tap(card)
        return site

    def test_the_drivers_choice_of_another_car_stands(self, site, card):
        site.plug(n=2)
        site.post("connectors/2/select")
        site.tap(card)
        assert site.get("connectors/1")["continue"] is False
        if not site.get("connectors/2")["continue"]:  # that tap released the lock
            site.post("connectors/2/select")
            site.tap(card)
        assert site.get("connectors/2")["continue"] is True

    def test_the_selection_is_used_up_when_the_card_returns(self, site, card, spare):
        site.post("connectors/1/select")
        site.tap(card)
        site.start(spare, n=2)

    def test_another_card_does_not_wait_for_a_car_to_come(self, site, spare):
        site.tap(spare)
        assert (site.refusals(), site.plug(n=2)["continue"]) == (["connector_busy"], False)


def test_an_extra_tap_does_not_restart_a_car_that_the_card_charged_earlier(make_site, card):
    site = make_site(pile={"connectors": 2})
    site.start(card)
    site.tap(card)
    site.stop(0)
    site.tap(card)
    site.post("connectors/2/select")
    site.start(card, n=2)
    site.stop(500, n=2, after_s=60)
    site.tap(card)
    site.unplug(n=2)
    site.tap(card)
    assert site.states() == ["settled", "settled"]


@pytest.mark.parametrize(("fen", "wh"), [(20_000, 5001), (500, 5100)])
def test_a_late_stop_that_adds_no_money_still_records_its_energy(site, fen, wh):
    site.start(make_card("purse", balance=fen))
    site.meter(5000)
    site.restart()
    site.run(61)
    site.stop(wh, status=409)
    (rest,) = site.of_type("receivable")
    assert (rest["amount"], rest["energy_wh"]) == ("0.00", wh - 5000)
    assert verify(site.pile.ledger.database).problems.first == []
    assert figures(site.pile.ledger)["receivable"] == "5.00"


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("request_", "status"), [("unplug", "Available"), ("plug", "Preparing")])
def test_a_request_cut_short_after_it_ended_a_session_is_not_yet_a_repeat(
    site, card, monkeypatch, request_, status
):
    def die(*_):
        monkeypatch.setattr(site.pile.store, "flush", lambda: None)
        site.pile.store.listeners.remove(die)
        raise Killed

    site.start(card)
    site.skip(600)
    site.pile.store.listeners.append(die)
    with pytest.raises(Killed):
        getattr(site.controller, request_)(1, 50_000, request_id="boot2-1")
    site.restart()
    assert getattr(site.controller, request_)(1, 50_000, request_id="boot2-1").status == status


def test_a_pin_that_times_out_does_not_take_the_next_drivers_selection(make_site, spare):
    site = make_site(
        pile={"connectors": 2, "pairing": "strict"}, cards={"purse": {"needs_pin": True}}
    )
    site.plug(n=2)
    site.bay.present(make_card("purse-pin"))
    site.run(2)
    site.post("connectors/1/select")
    site.skip(60)
    site.run(1)
    site.lift()
    site.tap(spare)
    assert (site.refusals(), site.last()["connector"]) == (["pin_timeout"], 1)
