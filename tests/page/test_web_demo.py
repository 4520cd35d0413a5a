"""`chargecard demo --web` as a process."""

import os
import signal
import socket

import httpx
import pytest

from tests.page.support import web_demo
from tests.service.process import wait_for


@pytest.mark.long
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_demo_cleanly_and_leaves_no_files(tmp_path, stop):
    with web_demo(env=os.environ | {"TMPDIR": str(tmp_path)}) as (process, _):
        assert any(tmp_path.iterdir())
        process.send_signal(stop)
        assert process.communicate() == ("", "")
        assert process.returncode == 0
    assert not any(tmp_path.iterdir())


@pytest.mark.long
def test_the_controls_need_the_token_and_a_small_balance_ends_its_own_charge():
    with web_demo("--driver", "zlg600a") as (_, url):
        base, token = url.split("#token=")
        assert base.startswith("http://127.0.0.1:")
        with httpx.Client(base_url=f"{base}v1", timeout=60, trust_env=False) as http:
            for action in ("plug/2", "unplug/2", "tap/purse-low"):
                assert http.post(f"/demo/{action}").status_code == 401
            http.headers["Authorization"] = f"Bearer {token}"
            assert http.post("/demo/tap/nothing").json()["code"] == "no_such_card"
            assert http.post("/demo/plug/3").json()["code"] == "no_such_connector"

            http.post("/demo/plug/2").raise_for_status()
            http.post("/demo/tap/purse-low").raise_for_status()
            (session,) = wait_for(lambda: http.get("/sessions?state=unsettled").json()["sessions"])
    assert (session["connector"], session["reason"]) == (2, "LocalOutOfCredit")
    assert (session["amount"], session["overrun"]) == ("5.00", "0.00")


@pytest.mark.long
def test_the_demo_warns_of_nothing_and_serves_two_cars_that_wait():
    with web_demo() as (_, url):
        base, token = url.split("#token=")
        headers = {"Authorization": f"Bearer {token}"}
        with httpx.Client(base_url=f"{base}v1", headers=headers, trust_env=False) as http:
            for action in ("plug/2", "plug/1", "tap/purse", "tap/m1-value"):
                http.post(f"/demo/{action}").raise_for_status()
            wait_for(lambda: len(http.get("/sessions?state=charging").json()["sessions"]) == 2)
            assert http.get("/health").json()["warnings"] == {}


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["--web", "--frames"], "remove it"),
        (["--http-port", "8600"], "add --web"),
        (["--web", "--driver", "nothing"], "use one of"),
    ],
)
def test_wrong_options_are_refused_with_the_cure(cli, arguments, cure):
    outcome = cli("demo", *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert cure in outcome.err


def test_a_port_in_use_is_named(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = cli("demo", "--web", "--http-port", taken.getsockname()[1])
    assert outcome.status == 1
    assert "--http-port: cannot listen on 127.0.0.1:" in outcome.err
