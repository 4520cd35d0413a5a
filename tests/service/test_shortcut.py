"""The controller's everyday requests skip FastAPI, and nobody can tell."""

import asyncio
import threading

import pytest
from fastapi import APIRouter
from fastapi.responses import PlainTextResponse
from fastapi.testclient import TestClient

from chargecard.api.app import create_app
from chargecard.api.shortcut import Shortcut
from chargecard.api.worker import Worker
from chargecard.service.controller import Controller
from chargecard.sim.builtin import make_card
from tests.service.support import Site, disk_full

EVERYDAY = [
    ("POST", "connectors/1/plug", '{"meter_wh": 5, "target": {"amount": "9.00"}}'),
    ("POST", "connectors/1/select", ""),
    ("POST", "connectors/1/meter", '{"meter_wh": 100.25}'),
    ("POST", "connectors/1/meter", '\ufeff{"meter_wh": "200.5"}'),
    ("POST", "connectors/1/meter", '{"meter_wh": 300, "session": "other"}'),
    ("POST", "connectors/1/condition", '{"condition": "SuspendedEV"}'),
    ("POST", "connectors/1/target", "{}"),
    ("GET", "connectors/1", ""),
    ("GET", "connectors/7", ""),
    ("POST", "connectors/1/stop", '{"meter_wh": 400}'),
    ("POST", "connectors/1/stop", '{"meter_wh": 500}'),
    ("POST", "connectors/1/unplug", ""),
    ("POST", "connectors/1/unplug", "null"),
    ("GET", "events?after=0&wait=5", ""),
    ("GET", "events?after=3&wait=0", ""),
    ("GET", "events?after=999&wait=0.01", ""),
]
UNUSUAL = [
    ("POST", "connectors/1/meter", ""),
    ("POST", "connectors/1/meter", "[]"),
    ("POST", "connectors/1/unplug", " "),
    ("GET", "connectors/1/meter", ""),
    ("POST", "connectors/1", ""),
    ("GET", "events?after=0&wait=301", ""),
    ("GET", "events?wait=1&after=2&limit=1", ""),
]


def answers(folder, requests):
    folder.mkdir()
    with Site(folder) as site:
        for number, (method, path, body) in enumerate(requests):
            answer = site.http.request(method, f"/v1/{path}", content=body.encode())
            yield answer.status_code, answer.headers["content-type"], answer.json()
            if number == 1:
                site.tap(make_card("purse", random=site.random))


def test_each_answer_is_the_one_that_fastapi_gives(tmp_path, monkeypatch):
    async def decline(*_):
        return False

    short = list(answers(tmp_path / "short", EVERYDAY + UNUSUAL))
    monkeypatch.setattr(Shortcut, "__call__", decline)
    assert short == list(answers(tmp_path / "long", EVERYDAY + UNUSUAL))
    assert {status for status, *_ in short} >= {200, 404, 405, 409, 422}


def test_an_everyday_request_never_reaches_the_router(tmp_path, monkeypatch):
    monkeypatch.setattr(APIRouter, "__call__", lambda *_: pytest.fail("it took the long way"))
    assert list(answers(tmp_path / "short", EVERYDAY))[2][2]["energy_wh"] == 95.2


def test_a_programs_own_middleware_sees_every_request_before_the_guard(site):
    app = create_app(site.host, "token")
    app.add_middleware(lambda _: PlainTextResponse("not from this address", 403))
    for headers in ({"Authorization": "Bearer token"}, {}):
        answer = TestClient(app).post(
            "/v1/connectors/1/plug", json={"meter_wh": 0}, headers=headers
        )
        assert answer.status_code == 403
    assert not site.controller.connector(1).plugged


def test_a_fault_has_the_usual_shape_and_a_bug_reaches_the_log(site, monkeypatch):
    with disk_full():
        assert site.post("connectors/1/plug", 503, meter_wh=0)["code"] == "ledger_fault"
    monkeypatch.setattr(Controller, "meter", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):  # the server logs what the application raises
        site.meter(1)
    site.http._transport.raise_server_exceptions = False
    assert site.post("connectors/1/meter", 500, meter_wh=1)["code"] == "internal_error"


def test_a_long_poll_misses_no_event_however_far_behind_it_is(site):
    for _ in range(40):
        site.controller.plug(1, 0)
        site.controller.unplug(1)
    for after in range(len(site.events)):
        assert site.get("events", after=after, wait=1)["events"] == site.events[after:]


def test_the_workers_thread_ends_with_it():
    async def thread_of(worker):
        threads = []
        await worker.run(lambda: threads.append((threading.current_thread(), worker)) or b"")
        return threads.pop()[0]

    thread = asyncio.run(thread_of(Worker()))
    thread.join(10)
    assert not thread.is_alive()
