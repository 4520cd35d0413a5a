"""The controller's part, and how the link shows in health, the metrics, the page and the doctor."""

import runpy

import httpx
import pytest
from starlette.testclient import TestClient

from chargecard.api.app import create_app
from chargecard.api.client import ApiError, Client, ResetRequested, UnlockRequested
from chargecard.diagnose.in_service import examine_in_service
from chargecard.diagnose.pile_checks import check_platform
from chargecard.sim.builtin import make_card
from tests.ocpp.station import A, account
from tests.service.support import disk_full


def http_of(station):
    return TestClient(create_app(station.host, "t"), headers={"Authorization": "Bearer t"})


@pytest.fixture
def client(station):
    http = http_of(station)

    def carry(request):
        answer = http.request(request.method, str(request.url), content=request.content)
        station.exchange()
        return httpx.Response(answer.status_code, content=answer.content)

    return Client("http://testserver", "t", transport=httpx.MockTransport(carry))


def last_status(station):
    told = station.platform.sent("StatusNotification")[-1]
    return [value for name, value in told.items() if name != "timestamp"]


def test_a_fault_is_reported_outlives_a_restart_and_starts_nothing(station, client):
    answer = client.report(1, "Faulted", "GroundFailure", "30 mA")
    assert (answer.status, answer.condition) == ("Available", "Faulted")
    assert last_status(station) == [1, "Faulted", "GroundFailure", "30 mA"]
    station.restart()
    station.connect()
    station.plug()
    station.tap(make_card("purse"))
    assert station.refusals() == ["out_of_service"]
    assert station.order("RemoteStartTransaction", idTag=A) == "Rejected"
    client.report(1, "Faulted", "E17")
    assert last_status(station) == [1, "Faulted", "OtherError", "E17"]
    with pytest.raises(ApiError, match="condition"):
        client.report(1, "Broken")
    client.report(1, None)
    assert last_status(station) == [1, "Preparing", "NoError"]
    station.start()


@pytest.mark.parametrize("kind", ["purse", "purse-prepay", "m1-value"])
def test_a_fault_in_the_middle_of_a_tap_starts_nothing_and_costs_nothing(make_station, kind):
    station, card = make_station(cards={"prepay_amount": "30"}), make_card(kind)

    def fail(_):
        if station.state() == "locking":
            station.controller.report(1, "Faulted")

    station.bay.after.append(fail)
    station.plug()
    station.tap(card)
    [session] = station.sessions()
    assert (session.state, session.usage, session.debited) == ("settled", None, session.refund_due)
    assert station.platform.starts == {}


def test_a_suspension_ends_with_its_session(station, client):
    client.report(1, "SuspendedEVSE")
    station.start()
    assert client.report(1, "SuspendedEV").may_deliver
    station.stop()
    expected = ["Available", "Preparing", "Charging", "SuspendedEV", "Finishing"]
    assert (station.platform.statuses(), client.connector(1).condition) == (expected, None)


@pytest.mark.parametrize(("ok", "status"), [(True, "Unlocked"), (False, "UnlockFailed")])
def test_reset_and_unlock_reach_the_controller(station, client, ok, status):
    station.start()
    events = client.events()
    assert station.order("UnlockConnector", connectorId=1) is None
    assert [each.connector for each in events.poll() if isinstance(each, UnlockRequested)] == [1]
    station.stop()
    client.unlocked(1, ok=ok)
    assert station.results == [{"status": status}]
    assert station.only_stop()["reason"] == "UnlockCommand"
    station.order("Reset", type="Soft")
    assert [each.kind for each in events.poll() if isinstance(each, ResetRequested)] == ["soft"]


def test_the_example_controller_takes_orders_and_reports_a_fault(station, client, request):
    example = runpy.run_path(str(request.config.rootpath / "examples/controller.py"))
    hardware, events = example["Hardware"](), client.events()
    hardware.fault = "OverVoltage"
    station.order("UnlockConnector", connectorId=1)
    example["attend"](client, events, hardware)
    assert station.results == [{"status": "Unlocked"}]
    assert last_status(station) == [1, "Faulted", "OverVoltage"]
    station.order("Reset", type="Hard")
    example["attend"](client, events, hardware)
    assert hardware.must_restart


def test_an_unlock_that_a_released_controller_ignores_fails(station):
    assert station.order("UnlockConnector", connectorId=2) == "NotSupported"
    station.order("UnlockConnector", connectorId=1)
    station.wait(20)
    assert station.results == [{"status": "UnlockFailed"}]


def test_unavailable_waits_for_the_running_session_which_can_still_pay(station, platform):
    purse = make_card("purse")
    station.start(purse)
    assert station.order("ChangeAvailability", connectorId=1, type="Inoperative") == "Scheduled"
    assert station.order("ChangeAvailability", connectorId=2, type="Inoperative") == "Rejected"
    assert station.meter(1100).may_deliver and platform.statuses()[-1] == "Charging"
    station.stop()
    station.tap(purse)
    assert (platform.statuses()[-1], station.sessions()[0].state) == ("Unavailable", "settled")
    assert [each["available"] for each in station.of_type("availability")] == [False]


def test_a_driver_at_a_dead_connector_does_not_pay_for_another_car(make_station):
    station = make_station(pile={"connectors": 2})
    station.order("ChangeAvailability", connectorId=1, type="Inoperative")
    station.tap(account())
    assert not station.plug(n=1).may_deliver
    station.plug(n=2)
    station.tap(make_card("purse"))
    assert station.state(2) is None and station.platform.starts == {}
    assert station.refusals() == ["out_of_service"]


def test_the_piles_own_faults_go_to_connector_0(station):
    with disk_full():
        station.controller.select(1)
        station.unplug()
        assert last_status(station)[:3] == [0, "Faulted", "InternalError"]
    station.wait(2)
    station.pile.hardware.go_offline("unplugged")
    station.exchange()
    assert last_status(station) == [0, "Available", "ReaderFailure"]


def test_health_metrics_page_and_doctor_show_the_link(station, monkeypatch):
    http = http_of(station)
    monkeypatch.setattr("chargecard.diagnose.in_service._examine", lambda *_: None)

    def shown():
        health, metrics = http.get("/v1/health"), http.get("/v1/metrics").text.splitlines()
        assert health.status_code == 200
        finding = examine_in_service(station.host).findings[-1]
        assert all(
            str(finding.values["backlog"]) in finding.view(x)["message"] for x in ("en", "zh")
        )
        return (
            health.json()["platform"],
            health.json()["warnings"].get("platform"),
            [line.split()[1] for line in metrics if line.startswith("chargecard_platform")],
            http.get("/v1/page").json()["backlog"],
            finding.code,
        )

    assert shown() == (
        {"online": True, "backlog": 0},
        None,
        ["1.0", "0.0", "0.0"],
        0,
        "platform_ok",
    )
    station.cut("the line is down")
    station.start(make_card("purse"))
    station.stop()
    warning = "the line is down; messages waiting: 2"
    link = {"online": False, "backlog": 2}
    assert shown() == (link, warning, ["0.0", "2.0", "0.0"], 2, "platform_trouble")
    [finding] = check_platform(station.settings, station.pile.ledger)
    assert (finding.code, finding.values) == ("platform_idle", {"backlog": 2})
