import json
import logging

import pytest

from chargecard.api.guard import MAX_BODY_BYTES
from chargecard.service.logs import JsonFormatter, log_events
from tests.service.support import TOKEN, number


def test_every_route_but_health_needs_the_token(site):
    paths = site.http.get("/openapi.json").json()["paths"]
    assert len(paths) > 12
    for path, methods in paths.items():
        for method in methods:
            for header in ("", f"Bearer {TOKEN}x", f"Basic {TOKEN}"):
                url = path.replace("{n}", "1")
                answer = site.http.request(method, url, headers={"Authorization": header})
                assert answer.status_code == (200 if path == "/v1/health" else 401), path


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("path", "body", "status", "hint"),
    [
        ("1/plug", "{", 400, "not JSON"),
        ("1/plug", "meter_wh=1", 400, "not JSON"),
        ("1/plug", b'{"meter_wh": "\xff"}', 400, "not JSON"),
        ("1/plug", "", 422, "body is missing; add it"),
        ("1/plug", "[1]", 422, "body: give names with their values"),
        ("1/plug", '{"meter_wh": 1, "target": {"secnds": 1}}', 422, "did you mean seconds?"),
        ("1/stop", '{"meter_wh": 1, "reason": "急停"}', 422, "reason: use up to 40 English"),
        ("1/plug", "[" * 100_000, 400, "body"),
        ("1/plug", "{}", 422, "meter_wh"),
        ("1/plug", '{"meter_kwh": 1}', 422, "did you mean meter_wh?"),
        ("1/plug", '{"meter_wh": -1}', 422, "negative"),
        ("1/plug", '{"meter_wh": NaN}', 422, "not a number"),
        ("1/plug", '{"meter_wh": 1e400}', 422, "not a number"),
        ("1/plug", '{"meter_wh": true}', 422, "not a number"),
        ("1/plug", '{"meter_wh": 1, "target": {"amount": 1.5}}', 422, "as a string"),
        ("1/plug", '{"meter_wh": 1, "\\ud800": 1}', 422, ""),
        ("1/plug", " " * (MAX_BODY_BYTES + 1), 413, "at most"),
        ("0/plug", '{"meter_wh": 1}', 404, "use 1 to 1"),
        ("2/plug", '{"meter_wh": 1}', 404, "use 1 to 1"),
        ("1/stop", '{"meter_wh": 1}', 409, "no such session"),
        ("1/stop", '{"meter_wh": 1, "reason": "=cmd()"}', 422, "reason"),
        ("1/launch", "{}", 404, "no such route"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_request_is_explained_and_changes_nothing(site, path, body, status, hint):
    events = len(site.events)
    answer = site.http.post(f"/v1/connectors/{path}", content=body)
    assert (answer.status_code, sorted(answer.json())) == (status, ["code", "message"])
    assert hint in answer.json()["message"]
    assert (len(site.events), site.get("connectors/1")["status"]) == (events, "Available")


def test_a_bad_pin_is_not_echoed(site):
    assert "98765x" not in str(site.post("pin", 422, request="a", pin="98765x"))


@pytest.mark.long
def test_sessions_come_newest_first_in_pages_whatever_the_clock_does(site, card):
    ids = []
    for _ in range(5):
        ids.insert(0, site.charge(card, 100)["id"])
        site.clock.step_wall(-86_400_000)
    seen, query = [], {}
    while query is not None:
        page = site.get("sessions", limit=2, **query)
        seen += [each["id"] for each in page["sessions"]]
        query = page["next"] and {"before": page["next"]}
    assert seen == ids
    assert site.get(f"sessions/{ids[1]}")["amount"] == "0.10"
    assert site.get("sessions", state="unsettled")["sessions"] == []
    for url, status in (("sessions/S0", 404), ("sessions?limit=1001", 422)):
        assert site.http.get(f"/v1/{url}").status_code == status


def test_events_resume_across_a_restart(site, card):
    site.start(card)
    before = site.get("events")
    site.restart()
    site.stop(0)
    after = site.get("events", after=before["last_seq"], wait=5)["events"]
    assert before["events"] + after == site.events
    assert [each["seq"] for each in site.events] == list(range(1, len(site.events) + 1))


@pytest.mark.long
def test_old_events_are_dropped_and_sessions_are_not(make_site, card):
    site = make_site(ledger={"keep_events": 100})
    site.charge(card)
    for _ in range(100):
        site.controller.plug(1, 0)
        site.controller.unplug(1)
    assert (site.get("events")["events"][0]["seq"], site.states()) == (101, ["settled"])


def test_metrics(site, card):
    site.charge(card)
    text = site.http.get("/v1/metrics").text
    assert "chargecard_settled_yuan_total 5.0" in text
    assert 'chargecard_up{part="reader"} 1.0' in text


def test_the_log_is_json_with_card_numbers_masked(site, card, caplog):
    caplog.set_level(logging.INFO, "chargecard")
    site.host.listeners.append(log_events)
    site.charge(card)
    lines = [JsonFormatter().format(record) for record in caplog.records]
    assert json.loads(lines[1])["card"] == "*" * 16 + number(card)[-4:]
    assert not any(number(card) in line or card.uid.hex().upper() in line for line in lines)
