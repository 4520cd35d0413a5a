"""Who gets energy on credit, and how much; and a card under each of its numbers."""

import pytest

from chargecard.sim.builtin import make_card
from tests.service.support import balance, number

OFFLINE = {"account": {"ask_controller": True, "offline": "accept", "offline_limit": "20.00"}}


def visit(site, card, wh):
    """Take as much as the pile allows, up to `wh`. Returns what it gave."""
    site.plug(0)
    site.tap(card)
    site.run(11)
    state = site.get("connectors/1")
    taken = min(wh, state["limit_wh"] or wh) if state["continue"] else 0
    if taken:
        site.stop(taken, after_s=3600)
    site.unplug()
    site.skip(120)
    return taken


def test_field_case_28_the_offline_limit_is_for_all_visits(make_site):
    site, card = make_site(cards=OFFLINE), make_card("m1-blank")
    assert [visit(site, card, 8000) for _ in range(4)] == [8000, 8000, 4000, 0]
    (refusal,) = site.of_type("card_refused")
    assert (refusal["reason"], refusal["owed"]) == ("no_credit", "20.00")


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("credit", "limit", "given"),
    [
        (None, None, [8000, 8000, 8000]),
        (None, "5.00", [5000, 5000, 5000]),
        ("12.00", None, [8000, 4000, 0]),
        ("12.00", "5.00", [5000, 5000, 2000]),
        ("0.00", None, [0, 0, 0]),
    ],
)
def test_a_rows_credit_is_the_most_that_the_card_may_owe(make_site, credit, limit, given):
    site, card = make_site(cards={"account": {"limit": limit}}), make_card("m1-blank")
    site.put_on_list("allowed", number(card), credit=credit)
    assert [visit(site, card, 8000) for _ in given] == given
    assert list(site.get("health")["warnings"]) == ([] if credit else ["credit"])


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["purse", "m1-value"])
@pytest.mark.parametrize(("credit", "seen"), [("0.00", False), (None, True)])
@pytest.mark.parametrize("funds", [20_000, 0])
def test_field_case_29_a_blank_card_with_a_paying_cards_uid(make_site, kind, credit, seen, funds):
    site = make_site(cards={"require_allowed": True})
    site.put_on_list("allowed", "A1B2C3D4", credit=credit)
    if seen:
        original = make_card(kind, uid="A1B2C3D4", balance=funds)
        assert visit(site, original, 1000) == (1000 if funds else 0)
        site.tap(original)
        site.restart()
    assert visit(site, make_card("m1-blank", uid="A1B2C3D4"), 1000) == 0
    assert site.refusals()[-1] == "no_credit"


def test_credit_is_kept_for_a_stop_that_may_still_come(make_site):
    site, card = make_site(pile={"connectors": 2}), make_card("m1-blank")
    site.put_on_list("allowed", number(card), credit="20.00")
    site.start(card)
    site.meter(5000)
    site.restart()
    site.run(61)
    site.tap(card)
    site.skip(61)
    site.plug(n=2)
    site.tap(card)
    assert site.refusals() == ["no_credit"]
    site.stop(8000, status=409)
    site.post("connectors/2/select")
    site.tap(card)
    assert site.get("connectors/2")["limit_wh"] == 12_000


def test_a_type_b_number_gets_credit_only_on_the_operators_word(make_site):
    site, card = make_site(cards=OFFLINE), make_card("purse-foreign", type_b=True)
    assert (visit(site, card, 1000), site.refusals()) == (0, ["no_answer"])
    site.put_on_list("allowed", card.uid.hex().upper())
    assert visit(site, card, 1000) == 1000


NUMBERS = [
    ("purse", "86000000000000001234", "A1B2C3D4"),
    ("purse", "86000000000000001234", "86000000000000001234"),
    ("purse", "86000000000000001234", "0000000000001234"),
    ("m1-value", "6600000000001234", "A1B2C3D4"),
    ("m1-value", "6600000000001234", "6600000000001234"),
]


@pytest.mark.sampled
@pytest.mark.parametrize(("kind", "serial", "name"), NUMBERS)
@pytest.mark.parametrize("stops", [False, True])
def test_field_case_7_under_any_of_a_cards_numbers(make_site, kind, serial, name, stops):
    site = make_site(cards={"stop_when_blocked": stops})
    card = make_card(kind, uid="A1B2C3D4", serial=serial)
    site.start(card)
    assert site.meter(1000)["continue"] is True
    site.put_on_list("blocked", name)
    assert site.meter(2000)["continue"] is not stops
    assert site.stop(2000)["reason"] == ("DeAuthorized" if stops else "Local")
    site.tap(card)
    site.tap(card)
    assert (site.last()["debited"], site.refusals()) == ("2.00", ["blocked"])


@pytest.mark.parametrize(("kind", "serial", "name"), NUMBERS)
def test_any_of_its_numbers_allows_a_card(make_site, kind, serial, name):
    site = make_site(cards={"require_allowed": True})
    site.put_on_list("allowed", name)
    site.start(make_card(kind, uid="A1B2C3D4", serial=serial))


def test_a_master_card_is_blocked_by_its_number_and_needs_no_sam(site, card):
    master = make_card("m1-value", serial="6600000000001234")
    site.put_on_list("master", number(master))
    site.put_on_list("blocked", "6600000000001234", expires_ms=site.clock.wall_ms() + 60_000)
    site.start(card)
    site.tap(master)
    assert (site.states(), site.refusals()) == (["charging"], ["blocked"])
    site.skip(60)
    site.bay.sam_power_off(1)
    del site.bay.sams[1]
    site.tap(master, hold_s=3)
    assert site.states() == ["stopping"]


def test_field_case_32_a_clock_ten_years_ahead_expires_nothing(make_site):
    site, card = make_site(), make_card("purse", expiry="2030-01-01")
    account, now_ms = make_card("m1-blank"), site.clock.wall_ms()
    site.put_on_list("allowed", number(account), expires_ms=now_ms + 10**10, credit="50.00")
    site.clock.step_wall(3653 * 86_400_000)
    assert list(site.get("health")["warnings"]) == ["clock"]
    assert (site.charge(card)["flags"], balance(card)) == (["clock_untrusted"], 195)
    assert site.charge(account)["amount"] == "5.00"
    site.clock.step_wall(-3653 * 86_400_000)
    assert site.get("health")["warnings"] == {}
