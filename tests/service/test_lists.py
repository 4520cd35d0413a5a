import pytest

from billing.card_ids import parse_card_id
from chargecard.sim.builtin import make_card
from tests.service.support import balance, number

pytestmark = pytest.mark.sampled


@pytest.mark.parametrize("written", ["a1b2c3d4", "A1:B2:C3:D4", "a1 b2 c3 d4"])
@pytest.mark.parametrize("kind", ["m1-value", "purse"])
def test_field_case_3_a_blocked_uid_is_refused_however_it_was_written(site, written, kind):
    site.put_on_list("blocked", parse_card_id(written))
    site.plug()
    site.tap(make_card(kind, uid="A1B2C3D4"))
    assert site.refusals() == ["blocked"]


@pytest.mark.parametrize("uid", ["0A00B001", "00000001"])
def test_field_case_4_zeros_survive(site, uid):
    site.charge(make_card("m1-value", uid=uid))
    assert [each["card"] for each in site.get("sessions", card=uid.lower())["sessions"]] == [uid]


@pytest.mark.parametrize("uid", ["D4C3B2A1", "A1B2C3D4000000", "A1B2C3D4000000000000"])
def test_field_case_5_a_reversed_or_longer_uid_is_another_card(site, uid):
    site.put_on_list("allowed", "A1B2C3D4")
    site.plug()
    site.tap(make_card("m1-blank", uid=uid))
    assert site.refusals() == ["foreign_card"]


@pytest.mark.parametrize("reason", ["blocked", "expired"])
def test_field_case_7_a_card_barred_while_charging_can_stop_and_settle(site, card, reason):
    site.start(card)
    if reason == "blocked":
        site.put_on_list("blocked", number(card))
    else:
        card.memory.expiry = card.memory.start
    site.meter(5000)
    site.tap(card)
    site.stop(5000)
    site.tap(card)
    site.tap(card)
    assert (site.states(), balance(card), site.refusals()) == (["settled"], 195, [reason])


def test_list_rows_expire(make_site, card):
    site = make_site(cards={"require_allowed": True})
    account, soon_ms = make_card("m1-blank"), site.clock.wall_ms() + 20_000
    site.put_on_list("blocked", number(card), expires_ms=soon_ms)
    site.put_on_list("allowed", number(account), expires_ms=soon_ms)
    site.plug()
    site.tap(card)
    site.skip(20)
    site.tap(account)
    site.tap(card)
    assert site.refusals() == ["blocked", "expired", "not_allowed"]
    site.put_on_list("allowed", number(card))
    site.start(card)


def test_a_master_card_stops_any_session_and_starts_none(make_site, card):
    site, master = make_site(pile={"connectors": 2}), make_card("m1-value")
    site.put_on_list("master", number(master))
    site.plug()
    site.tap(master)
    assert site.refusals() == ["master_card"]
    site.start(card)
    site.start(make_card("purse-b"), n=2)
    site.post("connectors/2/select")
    site.tap(master)
    assert site.states() == ["stopping", "charging"]
    site.tap(master)
    assert site.stop(0)["reason"] == "MasterPass"


def test_a_card_of_the_same_group_stops_and_the_first_card_pays(site, card):
    colleague, stranger = make_card("purse-b"), make_card("purse-low")
    for each, group in ((card, "fleet"), (colleague, "fleet"), (stranger, "taxi")):
        site.put_on_list("allowed", number(each), group_name=group)
    site.start(card)
    site.meter(5000)
    site.tap(stranger)
    assert site.refusals() == ["connector_busy"]
    site.tap(colleague)
    assert site.states() == ["stopping"]
    site.stop(5000)
    site.tap(card)
    assert (balance(card), balance(colleague)) == (195, 200)
