"""What a strict server would never send, and the configuration keys."""

import json

import pytest

from chargecard.ocpp.tags import parse_info
from tests.ocpp.platform import NOW
from tests.ocpp.station import A


def answer_to(station, frame):
    station.point.receive(frame if isinstance(frame, str | bytes) else json.dumps(frame))
    return [json.loads(each) for each in station.point.turn()]


def test_a_frame_that_is_no_call_is_ignored(station):
    frames = ["", "{", "[]", "[2]", "null", b"\xff", "[" * 100_000, "[2," + "9" * 5000 + "]"]
    frames += [[3, "unknown", {}], [4, [], 1], [2, 7, "Reset", {}], [2, "x" * 999, "Reset", {}]]
    assert [answer_to(station, frame) for frame in frames] == [[]] * len(frames)
    station.start()


def test_a_wrong_call_gets_the_error_for_it_and_changes_nothing(station):
    for rest, code in [
        (["Dance", {}], "NotImplemented"),
        (["../Reset", {}], "NotImplemented"),
        (["UpdateFirmware", {}], "NotSupported"),
        (["Reset"], "FormationViolation"),
        ([5, {}], "FormationViolation"),
        (["Reset", []], "TypeConstraintViolation"),
        (["Reset", {}], "OccurenceConstraintViolation"),
        (["Reset", {"type": "Firm"}], "PropertyConstraintViolation"),
        (["Reset", {"type": "Soft", "x": 1}], "FormationViolation"),
        (["RemoteStartTransaction", {"idTag": "x" * 21}], "PropertyConstraintViolation"),
        (["UnlockConnector", {"connectorId": True}], "TypeConstraintViolation"),
        (["GetConfiguration", {"key": ["a"] * 101}], "OccurenceConstraintViolation"),
    ]:
        assert [each[:3] for each in answer_to(station, [2, "7", *rest])] == [[4, "7", code]]
    assert (station.sessions(), station.of_type("reset_requested")) == ([], [])


@pytest.mark.parametrize("answer", [{}, {"transactionId": "7"}, {"transactionId": True}, [], 5])
def test_a_start_whose_answer_has_no_id_is_sent_again(station, platform, answer):
    platform.script["StartTransaction"].append(answer)
    station.start()
    station.stop()
    assert platform.sent("StopTransaction") == []
    station.wait(60, every=60)
    assert station.only_stop()["transactionId"] == 101


def test_a_servers_time_may_have_no_zone(make_station):
    station = make_station(connect=False)
    boot = {"status": "Accepted", "currentTime": "2026-01-05T02:00:00.123456", "interval": 0}
    station.platform.script["BootNotification"].append(boot)
    station.connect()
    station.wait(300, every=10)
    assert station.point.online and len(station.platform.sent("Heartbeat")) == 1
    times = ("2026-01-05T02:00:00", "2026-01-05t02:00:00z", "2026-01-05T10:00:00.000+08:00")
    infos = [parse_info({"status": "Accepted", "expiryDate": each}) for each in times]
    assert {each.expires_ms for each in infos} == {1_767_578_400_000}


def test_a_rejected_pile_is_silent_until_its_interval_even_on_a_new_connection(make_station):
    station = make_station(connect=False)
    boots = station.platform.script["BootNotification"]
    boots += [{"status": "Rejected", "currentTime": NOW, "interval": 100}, "InternalError"]
    station.connect()
    assert station.order("RemoteStartTransaction", idTag=A) is None
    assert "rejects the pile" in station.host.health().warnings["platform"]
    station.cut()
    station.connect()
    counts = []
    for _ in range(4):
        station.wait(40, every=40)
        counts.append(len(station.platform.calls))
    station.wait(20, every=20)
    assert counts == [1, 1, 2, 2] and station.point.online


def test_a_flood_of_triggers_is_bounded(station):
    station.mishap = lambda _: "request_lost"
    answers = [station.order("TriggerMessage", requestedMessage="Heartbeat") for _ in range(300)]
    assert answers.count("Accepted") == 201


def test_keys_are_checked_and_outlive_a_restart(station):
    def change(key, value):
        return station.order("ChangeConfiguration", key=key, value=value)

    for value in ("-1", "1.5", "", "true", "²", "86401"):
        assert change("MeterValueSampleInterval", value) == "Rejected"
    assert change("LocalPreAuthorize", "1") == change("NumberOfConnectors", "2") == "Rejected"
    assert change("WebSocketPingInterval", "0") == change("AuthorizationKey", "x") == "Rejected"
    assert change("localpreauthorize", "TRUE") == "Accepted"
    station.restart()
    station.connect()
    assert station.order(
        "GetConfiguration", key=["LOCALPREAUTHORIZE", "AuthorizationKey", "x"]
    ) == {
        "configurationKey": [
            {"key": "LocalPreAuthorize", "readonly": False, "value": "true"},
            {"key": "AuthorizationKey", "readonly": True},
        ],
        "unknownKey": ["x"],
    }


def test_the_manual_names_every_key(station, request):
    manual = (request.config.rootpath / "docs/ocpp.md").read_text()
    keys = [each["key"] for each in station.order("GetConfiguration")["configurationKey"]]
    assert len(keys) > 20 and [key for key in keys if f"`{key}`" not in manual] == []
