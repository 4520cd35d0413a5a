"""Account cards and remote starts: the list, the cache, the offline rules, and whose car it is."""

from decimal import Decimal

import pytest

from chargecard.ocpp import tags
from chargecard.sim.builtin import make_card
from tests.ocpp.station import A, B, account

pytestmark = pytest.mark.sampled

TWO = {"connectors": 2}
FLEET = {"status": "Accepted", "parentIdTag": "Fleet"}


def outcome(station, tag=A):
    """Of one visit."""
    station.events.clear()
    station.plug()
    station.tap(account(tag))
    session = station.controller.connector(1).session
    station.unplug()
    station.wait(61, every=61)
    return session.evidence["authorized_by"] if session else station.refusals()[0]


def test_our_own_blocked_list_always_wins(station, platform):
    station.configure(LocalPreAuthorize=True)
    station.send_list(1, _0A0000A1="Accepted")
    station.put_on_list("blocked", A)
    assert outcome(station) == "blocked"
    station.plug()
    assert station.order("RemoteStartTransaction", idTag=A.lower()) == "Rejected"
    assert platform.actions() == ["BootNotification"]


def test_a_card_that_is_blocked_while_the_platform_thinks_is_refused(station):
    station.next_time("Authorize", "answer_held")
    station.plug()
    station.tap(account())
    station.put_on_list("blocked", A)
    station.release()
    assert (station.refusals(), station.sessions()) == (["blocked"], [])


def test_a_phone_and_a_copy_of_a_purse_get_no_credit(station, platform):
    assert outcome(station, "08112233") == "foreign_card"
    purse = make_card("purse", uid=A)
    station.start(purse)
    station.leave()
    assert outcome(station) == "no_credit"
    station.plug()
    for tag in (A, "paid", "", "é"):
        assert station.order("RemoteStartTransaction", idTag=tag) == "Rejected"
    assert platform.sent("Authorize") == []


@pytest.mark.parametrize(
    ("listed", "cached", "keys", "expected"),
    [
        (None, None, {}, "no_answer"),
        (None, None, {"AllowOfflineTxForUnknownId": True}, "offline_rule"),
        (None, "Accepted", {}, "platform_cache"),
        (None, "Accepted", {"LocalAuthorizeOffline": False}, "no_answer"),
        (None, "Accepted", {"AuthorizationCacheEnabled": False}, "no_answer"),
        (None, "Invalid", {"AllowOfflineTxForUnknownId": True}, "declined"),
        ("Accepted", "Invalid", {}, "platform_list"),
        ("Blocked", "Accepted", {"AllowOfflineTxForUnknownId": True}, "blocked"),
        (
            {"status": "Accepted", "expiryDate": "2026-01-05T02:00:30"},
            None,
            {"AllowOfflineTxForUnknownId": True},
            "expired",
        ),
    ],
)
def test_the_offline_rules_outlive_a_restart(station, platform, listed, cached, keys, expected):
    if cached:
        platform.tags[A] = {"status": cached}
        outcome(station)
    if listed:
        assert station.send_list(1, _0A0000A1=listed) == "Accepted"
    station.configure(**keys)
    station.restart(60)
    assert outcome(station) == expected


def test_the_offline_limit_counts_all_that_the_platform_has_not_heard_of(make_station):
    station = make_station(cards={"account": {"offline": "accept", "offline_limit": "1.00"}})
    station.cut()
    for wh, funds in ((1000, "1.00"), (1500, "0.50")):
        station.start(wh=wh)
        assert station.controller.connector(1).session.funds == Decimal(funds)
        station.leave(wh + 500)
    assert outcome(station) == "no_credit"
    station.connect()
    assert outcome(station) == "platform"


def test_listed_tags_stay_out_of_the_cache_and_a_conflict_is_reported(station, platform):
    station.send_list(1, _0A0000A1="Blocked", _x="Accepted")
    assert outcome(station) == "platform"
    assert "LocalListConflict" in [
        each["errorCode"] for each in platform.sent("StatusNotification")
    ]
    assert station.send_list(2, "Differential", _0A0000A1=None) == "Accepted"
    station.cut()
    assert outcome(station) == "no_answer"


def test_the_cache_learns_from_a_stop(station, platform):
    station.start()
    platform.tags[A] = {"status": "Blocked"}
    station.leave()
    station.cut()
    assert outcome(station) == "blocked"


def test_a_full_cache_loses_refusals_first_and_then_the_oldest(station, platform, monkeypatch):
    monkeypatch.setattr(tags, "MAX_CACHE", 3)
    platform.tags["0A000003"] = {"status": "Invalid"}
    names = [f"0A00000{n}" for n in (2, 1, 3, 4, 5)]
    kept = []
    for name in names:
        outcome(station, name)
        verdicts = {tag[-1]: station.point.verdict(tag, unanswered=True) for tag in names}
        kept.append("".join(n for n, each in verdicts.items() if each.by == "platform_cache"))
    assert kept == ["2", "21", "213", "214", "145"]


def test_a_list_past_its_bounds_or_unsound_changes_nothing(station, monkeypatch):
    monkeypatch.setattr(tags, "MAX_LIST", 2)
    assert station.send_list(1, _a="Accepted", _b="Accepted") == "Accepted"
    assert station.send_list(2, "Differential", _c="Accepted") == "Failed"
    assert station.send_list(2, **{f"_{n}": "Accepted" for n in range(1001)}) == "Failed"
    assert station.send_list(2, _a="Accepted", _A="Blocked") == "Failed"
    assert station.send_list(2, _a=None) == "Failed"
    assert station.send_list(2, _a={"status": "Accepted", "expiryDate": "soon"}) == "Failed"
    assert station.send_list(2, **{"_\ud800": "Accepted"}) == "Failed"
    assert station.send_list(0, _a="Accepted") == "Failed"
    assert station.order("GetLocalListVersion") == {"listVersion": 1}
    assert station.point.verdict("B", unanswered=True).by == "platform_list"


@pytest.mark.parametrize("how", ["silence", "error", "cut", "nonsense"])
def test_a_question_that_is_not_answered_goes_by_the_offline_rule(make_station, how):
    station = make_station(cards={"account": {"offline": "accept"}})
    answers = {"error": "InternalError", "nonsense": {"idTagInfo": {"status": []}}}
    if how in answers:
        station.platform.script["Authorize"].append(answers[how])
    else:
        station.next_time("Authorize", "answer_lost")
    station.plug()
    station.tap(account())
    if how == "cut":
        station.cut()
    station.wait(10 if how == "silence" else 0)
    assert [each.evidence["authorized_by"] for each in station.sessions()] == ["offline_rule"]


def seconds_to(station, state, *cards, n=1):
    began_s = station.clock.monotonic()
    station.bay.present(*cards)
    station.run_until(lambda: station.state(n) == state)
    took_s = station.clock.monotonic() - began_s
    station.lift()
    return took_s


def test_a_silent_platform_delays_no_purse_and_no_stop(make_station):
    station, purse = make_station(pile=TWO), make_card("purse")
    station.start(n=2)
    station.mishap = lambda _: "request_lost"
    station.plug()
    station.tap(account(B))
    assert station.pile.questions.pending
    assert seconds_to(station, "charging", purse) < 1
    assert seconds_to(station, "stopping", account(A), n=2) < 1
    assert seconds_to(station, "stopping", purse) < 1


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", ["purse", "m1-value"])
@pytest.mark.parametrize("busy", [False, True])
def test_in_a_wallet_the_purse_does_not_wait_for_the_platform(make_station, kind, order, busy):
    station = make_station(pile=TWO)
    if busy:
        station.start(account(B), n=2)
    station.mishap = lambda _: "request_lost"
    station.plug()
    assert seconds_to(station, "charging", *[account(), make_card(kind)][::order]) < 1
    assert station.controller.connector(1).session.scheme != "account"


@pytest.mark.parametrize("remote", [False, True])
def test_a_late_answer_does_not_go_to_the_next_car(station, remote):
    station.configure(AuthorizeRemoteTxRequests=True)
    station.next_time("Authorize", "answer_held")
    station.plug()
    if remote:
        assert station.order("RemoteStartTransaction", idTag=A) == "Accepted"
    else:
        station.tap(account())
    station.unplug()
    station.plug(2000)
    station.release()
    assert station.sessions() == []


@pytest.mark.parametrize("rests", [False, True])
@pytest.mark.parametrize("answered", [False, True])
def test_a_late_answer_does_not_stop_what_the_app_has_started(station, rests, answered):
    station.next_time("Authorize", "answer_held")
    station.plug()
    station.bay.present(account())
    station.run(1)
    if not rests:
        station.lift()
    assert station.order("RemoteStartTransaction", idTag=A) == "Accepted"
    station.release() if answered else station.wait(11)
    station.run(2)
    assert (station.state(), station.refusals()) == ("charging", [])
    station.lift()
    station.tap(account())
    assert station.state() == "stopping"


def test_a_late_answer_does_not_start_again_what_the_driver_has_finished(station):
    station.next_time("Authorize", "answer_held")
    station.plug()
    station.tap(account())
    station.order("RemoteStartTransaction", idTag=A)
    station.stop(1000)
    station.tap(account())
    station.release()
    assert [each.state for each in station.sessions()] == ["settled"]


def test_a_remote_starts_profile_is_ignored_whatever_its_limits(station):
    periods = [{"startPeriod": 0, "limit": 21.4}]  # as a float, no multiple of 0.1
    profile = {
        "chargingProfileId": 1,
        "stackLevel": 0,
        "chargingProfilePurpose": "TxProfile",
        "chargingProfileKind": "Relative",
        "chargingSchedule": {"chargingRateUnit": "A", "chargingSchedulePeriod": periods},
    }
    station.plug()
    assert station.order("RemoteStartTransaction", idTag=A, chargingProfile=profile) == "Accepted"


def test_the_offline_limit_counts_a_late_stop(make_station):
    station = make_station(cards={"account": {"offline": "accept", "offline_limit": "2.00"}})
    station.cut()
    station.start()
    station.meter(1300)
    station.restart()
    station.wait(61, every=61)
    station.act("unplug", 1, 15_000)
    station.wait(61, every=61)
    station.start(wh=1500)
    assert station.controller.connector(1).session.funds == Decimal("1.50")


def test_a_tap_after_a_remote_stop_shows_the_receipt(station, platform):
    station.start()
    station.order("RemoteStopTransaction", transactionId=101)
    station.stop()
    station.tap(account())
    assert (len(station.of_type("receipt")), len(platform.starts)) == (1, 1)


def test_a_colleague_at_a_finished_car_gets_the_receipt(station, platform):
    platform.tags = {A: FLEET, B: FLEET}
    station.start()
    station.stop()
    station.tap(account(B))
    assert (len(station.of_type("receipt")), len(platform.starts)) == (1, 1)


def test_a_parent_is_not_a_group_of_our_lists(station, platform):
    platform.tags[B] = FLEET
    station.put_on_list("allowed", A, group_name="FLEET")
    station.start()
    station.tap(account(B))
    assert (station.state(), station.refusals()) == ("charging", ["connector_busy"])


def test_a_card_that_is_no_colleague_waits_for_its_own_car(make_station):
    station = make_station(pile=TWO)
    station.platform.tags[A] = FLEET
    station.start()
    station.tap(account(B))
    assert station.plug(n=2).session.card == B
    assert (station.state(1), len(station.platform.sent("Authorize"))) == ("charging", 2)


def test_a_strict_pile_does_not_guess_for_a_remote_start(make_station):
    station = make_station(pile=TWO | {"pairing": "strict"})
    station.plug(n=1)
    station.plug(n=2)
    station.controller.select(1)  # some driver's, at the display
    assert station.order("RemoteStartTransaction", idTag="APP") == "Rejected"
    for n in (2, 1):
        assert station.order("RemoteStartTransaction", idTag="APP", connectorId=n) == "Accepted"
    assert [each["connectorId"] for each in station.platform.starts.values()] == [2, 1]


def test_a_remote_start_for_a_driver_who_leaves_waits_for_no_car(station):
    station.start()
    station.stop()
    station.unplug()
    assert station.order("RemoteStartTransaction", idTag=A, connectorId=1) == "Rejected"
    station.plug(1500)
    assert station.order("RemoteStartTransaction", idTag=A, connectorId=1) == "Accepted"


def test_a_remote_start_in_the_middle_of_a_purses_tap_takes_the_car_alone(station):
    purse, orders = make_card("purse"), []

    def interrupt(operation):
        if operation.name == "apdu" and operation.data.startswith(b"\xe0\x7a") and not orders:
            orders.append(station.order("RemoteStartTransaction", idTag=A))

    station.bay.after.append(interrupt)
    station.plug()
    station.tap(purse)
    assert (orders, station.refusals()) == (["Accepted"], ["connector_busy"])
    assert [each.card for each in station.sessions()] == [A]


def test_a_pile_that_takes_no_accounts_takes_no_remote_start(make_station):
    station = make_station(cards={"accept": ["grey_lock"]})
    station.plug()
    assert station.order("RemoteStartTransaction", idTag=A) == "Rejected"
