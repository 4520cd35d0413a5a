"""The charge-point cases of the Open Charge Alliance's test tool for 1.6, as we read them.

Each name begins with the numbers of its cases. docs/ocpp.md lists those that are not supported.
"""

import re
from datetime import datetime
from pathlib import Path

import pytest

from chargecard.sim.builtin import make_card
from tests.ocpp.platform import NOW
from tests.ocpp.station import A, B, account
from tests.service.support import disk_full

CASES = """
001 002 003 004_1 004_2 005_1 005_2 005_3 007 008 010 011_1 011_2 012 015 016 023 026 027 028
032_1 032_2 034 036 037_1 037_2 037_3 038 039 042_1 042_2 043 043_1 043_2 043_3 046_1 046_2 047
048_1 048_2 048_3 048_4 049 050_1 050_2 050_3 050_4 051 052 053 061 062 068 069 070 071 085 086 087
"""


@pytest.fixture
def wire(server):
    return server


def samples(platform):
    values = [each["meterValue"][0] for each in platform.sent("MeterValues")]
    return [
        (datetime.fromisoformat(each["timestamp"]).timestamp(), each["sampledValue"][0])
        for each in values
    ]


def test_every_case_is_a_test_or_is_listed_as_unsupported():
    here = Path(__file__).parent
    names = re.findall(
        r"def test_((?:tc\w+?_)+)[a-su-z]", "".join(map(Path.read_text, here.glob("*.py")))
    )
    tested = set(re.findall(r"tc(\d{3}(?:_\d)?)", " ".join(names)))
    manual = (here.parents[1] / "docs/ocpp.md").read_text().partition("## Compliance cases")[2]
    rows = re.findall(r"^\| (\d[^|]+) \|", manual, re.M)
    assert sorted([*tested, *", ".join(rows).split(", ")]) == CASES.split()


def test_tc001_boot_then_statuses_and_heartbeats(station, platform):
    assert [name for name, _ in platform.calls] == ["BootNotification", *["StatusNotification"] * 2]
    assert platform.statuses(0) == platform.statuses(1) == ["Available"]
    station.wait(290, every=10)
    assert platform.sent("Heartbeat") == []
    station.wait(320, every=10)
    assert len(platform.sent("Heartbeat")) == 2


def test_tc002_while_pending_only_configuration_is_served(make_station):
    station = make_station(connect=False)
    platform = station.platform
    platform.script["BootNotification"].append(
        {"status": "Pending", "currentTime": NOW, "interval": 20}
    )
    station.connect()
    station.plug()
    station.configure(MeterValueSampleInterval=15)
    [key] = station.order("GetConfiguration", key=["MeterValueSampleInterval"])["configurationKey"]
    assert key == {"key": "MeterValueSampleInterval", "readonly": False, "value": "15"}
    assert station.order("RemoteStartTransaction", idTag=A) == "Rejected"
    station.wait(18)
    assert len(platform.calls) == 1
    station.wait(2)
    assert platform.actions() == ["BootNotification"] * 2
    assert platform.statuses() == ["Preparing"]


def test_tc003_plug_first(station, platform):
    station.start(wh=1000.7)
    assert platform.actions()[1:] == ["Authorize", "StartTransaction"]
    assert (
        platform.starts[101].items() >= {"connectorId": 1, "idTag": A, "meterStart": 1000}.items()
    )
    assert platform.statuses() == ["Available", "Preparing", "Charging"]
    assert station.of_type("authorization_required") == []


def test_tc004_1_card_first(station, platform):
    station.tap(account())
    assert (platform.statuses()[-1], platform.starts) == ("Preparing", {})
    assert station.plug(70).may_deliver
    assert (platform.statuses()[-1], platform.starts[101]["meterStart"]) == ("Charging", 70)


@pytest.mark.parametrize("remote", [False, True])
def test_tc004_2_tc011_2_no_car_comes(station, platform, remote):
    station.configure(ConnectionTimeOut=20)
    if remote:
        assert station.order("RemoteStartTransaction", connectorId=1, idTag=A) == "Accepted"
    else:
        station.tap(account())
    station.wait(15)
    assert platform.statuses() == ["Available", "Preparing"]
    station.wait(6)
    assert (platform.statuses()[2:], platform.starts) == (["Available"], {})


def test_tc005_1_tc005_2_the_car_is_unplugged(station, platform):
    station.configure(StopTransactionOnEVSideDisconnect=True)
    station.start()
    station.meter(1200)
    station.unplug()
    assert station.only_stop().items() >= {"reason": "EVDisconnected", "meterStop": 1200}.items()
    assert platform.statuses()[-1] == "Available"


@pytest.mark.parametrize("key", ["StopTransactionOnEVSideDisconnect", "StopTransactionOnInvalidId"])
def test_the_keys_of_the_unsupported_cases_are_read_only(station, key):
    assert station.order("ChangeConfiguration", key=key, value="false") == "Rejected"
    shown = station.order("GetConfiguration", key=[key])["configurationKey"]
    assert shown == [{"key": key, "readonly": True, "value": "true"}]


def test_tc007_tc061_a_cached_tag_starts_unasked_until_the_cache_is_cleared(station, platform):
    station.configure(LocalPreAuthorize=True)
    for _ in range(2):
        station.start()
        station.leave(1000)
    assert len(platform.sent("Authorize")) == 1
    assert station.order("ClearCache") == "Accepted"
    station.start()
    assert (len(platform.sent("Authorize")), len(platform.starts)) == (2, 3)


def test_tc008_a_listed_tag_starts_unasked(station, platform):
    station.configure(LocalPreAuthorize=True, AuthorizationCacheEnabled=False)
    assert station.send_list(1, _0a0000a1="Accepted") == "Accepted"
    station.start()
    assert platform.actions()[1:] == ["StartTransaction"]


@pytest.mark.parametrize("asks", [False, True])
@pytest.mark.parametrize("plugged", [True, False])
def test_tc010_tc011_1_remote_start(station, platform, plugged, asks):
    station.configure(AuthorizeRemoteTxRequests=asks)
    if plugged:
        station.plug()
    assert station.order("RemoteStartTransaction", connectorId=1, idTag="App-7") == "Accepted"
    assert station.plug().may_deliver
    assert platform.actions()[1:] == ["Authorize"] * asks + ["StartTransaction"]
    assert platform.starts[101]["idTag"] == "App-7"
    assert station.sessions()[0].view().items() >= {"card": "APP-7", "scheme": "account"}.items()


def test_tc012_tc028_remote_stop(station, platform):
    station.start()
    assert station.order("RemoteStopTransaction", transactionId=102) == "Rejected"
    assert station.state() == "charging"
    assert station.order("RemoteStopTransaction", transactionId=101) == "Accepted"
    assert not station.meter(1400).may_deliver
    station.stop(1410)
    assert station.only_stop().items() >= {"reason": "Remote", "meterStop": 1410}.items()
    assert platform.statuses()[-1] == "Finishing"
    assert station.order("RemoteStopTransaction", transactionId=101) == "Rejected"


@pytest.mark.parametrize("kind", ["Hard", "Soft"])
def test_tc015_tc016_reset_during_a_charge(station, platform, kind):
    station.start()
    assert station.order("Reset", type=kind) == "Accepted"
    assert [each["kind"] for each in station.of_type("reset_requested")] == [kind.lower()]
    station.wait(5)
    assert station.is_connected and station.state() == "stopping"
    station.stop()
    assert station.only_stop()["reason"] == f"{kind}Reset"
    assert not station.is_connected
    station.connect()
    assert platform.actions()[-2:] == ["StopTransaction", "BootNotification"]


@pytest.mark.parametrize(
    ("status", "reason"), [("Invalid", "declined"), ("Blocked", "blocked"), ("Expired", "expired")]
)
def test_tc023_a_refused_tag_starts_nothing(station, platform, status, reason):
    platform.tags[A] = {"status": status}
    station.plug()
    station.tap(account())
    assert (station.refusals(), station.sessions(), platform.starts) == ([reason], [], {})


@pytest.mark.parametrize("connector", [1, 0, 2, -1])
def test_tc026_tc027_remote_start_on_a_busy_connector_or_on_none(station, platform, connector):
    if connector == 1:
        station.start()
    assert station.order("RemoteStartTransaction", connectorId=connector, idTag=B) == "Rejected"
    assert [each.card for each in station.sessions()] == [A] * (connector == 1)


def test_tc032_1_power_fails_and_the_stop_gets_out(station):
    station.start()
    station.stop(reason="PowerLoss")
    station.restart(100)
    station.connect()
    assert station.only_stop()["reason"] == "PowerLoss"


def test_tc032_2_power_fails_and_the_stop_follows_the_boot(station, platform):
    station.start()
    station.meter(1300)
    station.restart(100)
    station.connect()
    station.wait(61, every=61)
    assert station.only_stop().items() >= {"reason": "PowerLoss", "meterStop": 1300}.items()
    assert platform.actions().count("BootNotification") == 2


def test_tc034_unavailable_outlives_a_power_cut(station, platform):
    assert station.order("ChangeAvailability", connectorId=0, type="Inoperative") == "Accepted"
    station.restart(100)
    station.plug()
    station.tap(make_card("purse"))
    station.connect()
    assert platform.statuses(0) == platform.statuses(1) == ["Available", *["Unavailable"] * 2]
    assert station.refusals() == ["out_of_service"]
    assert station.order("ChangeAvailability", connectorId=0, type="Operative") == "Accepted"
    station.start()


def test_tc036_queued_values_come_first_with_their_own_times(station, platform):
    station.start()
    station.cut()
    for wh in (1100, 1200, 1300):
        station.meter(wh)
        station.wait(60, every=60)
    station.meter(1400)
    station.connect()
    station.wait(60, every=60)
    times, values = zip(*samples(platform), strict=True)
    assert [each["value"] for each in values] == ["1100", "1200", "1300", "1400"]
    assert [round(at - times[0], 3) for at in times] == [0, 60, 120, 180]


@pytest.mark.parametrize(("status", "state"), [("Accepted", "charging"), ("Invalid", "stopping")])
def test_tc037_1_tc037_3_an_offline_start_is_judged_later(station, platform, status, state):
    station.configure(AllowOfflineTxForUnknownId=True)
    station.cut()
    station.start()
    platform.tags[A] = {"status": status}
    station.connect()
    assert (platform.actions()[1:], station.state()) == (["StartTransaction"], state)
    station.stop()
    assert station.only_stop()["reason"] == ("DeAuthorized" if status == "Invalid" else "Local")


@pytest.mark.parametrize("starts_online", [True, False])
def test_tc038_tc039_stopped_offline(station, platform, starts_online):
    station.configure(AllowOfflineTxForUnknownId=True)
    if not starts_online:
        station.cut()
    station.start()
    station.cut()
    station.tap(account())
    station.stop()
    station.connect()
    assert station.only_stop().items() >= {"reason": "Local", "meterStop": 1500}.items()


def test_tc042_1_tc043_1_the_list_is_switched_off(station):
    station.configure(LocalAuthListEnabled=False)
    assert station.order("GetLocalListVersion") == {"listVersion": -1}
    assert station.send_list(1, _a="Accepted") == "NotSupported"


def test_tc042_2_an_empty_list_has_version_0(station):
    assert station.send_list(1) == "Accepted"
    assert station.order("GetLocalListVersion") == {"listVersion": 0}


def test_tc043_tc043_2_list_updates_must_rise(station):
    assert station.send_list(2, _a="Accepted") == "Accepted"
    assert station.send_list(5, "Differential", _b="Accepted") == "Accepted"
    assert station.send_list(4, "Differential", _c="Accepted") == "VersionMismatch"
    assert station.order("GetLocalListVersion") == {"listVersion": 5}


def test_tc043_3_a_list_that_cannot_be_stored(station):
    with disk_full():
        assert station.send_list(2, _a="Accepted") == "Failed"
    assert station.order("GetLocalListVersion") == {"listVersion": 0}


@pytest.mark.parametrize("connector", [1, 0])
def test_tc048_4_tc050_4_tc052_reservations_are_rejected(station, connector):
    order = {"connectorId": connector, "expiryDate": NOW, "idTag": A, "reservationId": 1}
    assert station.order("ReserveNow", **order) == "Rejected"
    assert station.order("CancelReservation", reservationId=1) == "Rejected"


def test_tc062_an_unknown_data_transfer(station):
    assert station.order("DataTransfer", vendorId="other") == "UnknownVendorId"
    assert station.order("DataTransfer", vendorId="chargecard", messageId="x") == "UnknownMessageId"


@pytest.mark.parametrize("parents", [({}, {}), ({"parentIdTag": "X"}, {"parentIdTag": "Y"})])
def test_tc068_only_the_starting_tag_stops(station, platform, parents):
    platform.tags = {
        tag: {"status": "Accepted"} | p for tag, p in zip((A, B), parents, strict=True)
    }
    station.start()
    station.tap(account(B))
    assert (station.state(), station.refusals()) == ("charging", ["connector_busy"])
    station.tap(account(A))
    station.stop()
    assert station.only_stop().items() >= {"idTag": A, "reason": "Local"}.items()


def test_tc069_a_tag_with_the_same_parent_stops(station, platform):
    platform.tags = dict.fromkeys((A, B), {"status": "Accepted", "parentIdTag": "Fleet"})  # noqa: RUF024
    station.start()
    station.tap(account(B))
    station.stop()
    assert platform.sent("Authorize") == [{"idTag": A}, {"idTag": B}]
    assert station.only_stop()["idTag"] == B


def test_tc070_periodic_values(station, platform):
    station.configure(MeterValueSampleInterval=15)
    station.start()
    station.wait(46)
    began = datetime.fromisoformat(platform.starts[101]["timestamp"]).timestamp()
    assert [round(at - began) for at, _ in samples(platform)] == [15, 30, 45]
    assert {value["context"] for _, value in samples(platform)} == {"Sample.Periodic"}
    assert {each["transactionId"] for each in platform.sent("MeterValues")} == {101}


def test_tc071_clock_aligned_values(station, platform):
    station.configure(MeterValueSampleInterval=0, ClockAlignedDataInterval=900)
    station.start()
    station.wait(1850, every=37)
    assert [at % 3600 for at, _ in samples(platform)] == [900, 1800]
    assert {value["context"] for _, value in samples(platform)} == {"Sample.Clock"}


def test_triggers(station, platform):
    station.start()
    station.meter(1250)
    for name in ("BootNotification", "Heartbeat", "MeterValues", "StatusNotification"):
        platform.calls.clear()
        assert station.order("TriggerMessage", requestedMessage=name, connectorId=1) == "Accepted"
        assert [action for action, _ in platform.calls] == [name]
        if name == "MeterValues":
            assert (
                samples(platform)[0][1].items() >= {"value": "1250", "context": "Trigger"}.items()
            )
    assert (
        station.order("TriggerMessage", requestedMessage="MeterValues", connectorId=2) == "Rejected"
    )
    unknown = "FirmwareStatusNotification"
    assert station.order("TriggerMessage", requestedMessage=unknown) == "NotImplemented"


def test_what_is_not_supported_is_answered_as_the_standard_says(station):
    assert station.order("ClearChargingProfile") == "Unknown"
    assert station.order("GetCompositeSchedule", connectorId=1, duration=60) == "Rejected"
    assert station.order("GetDiagnostics", location="ftp://platform.example") == "NotSupported"
    assert station.order("ChangeConfiguration", key="LightIntensity", value="1") == "NotSupported"


@pytest.mark.long
def test_the_strict_server_refuses_a_wrong_message(station, server):
    station.plug()
    wrong = {"connectorId": 1, "idTag": A, "meterStart": 0, "timestamp": "yesterday"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("chargecard.ocpp.messages.start", lambda *_: wrong)
        with pytest.raises(AssertionError, match="timestamp"):
            station.tap(account())
    server.invalid.clear()
