"""What feeds the page, and what that costs the pile."""

import re
from dataclasses import replace

import pytest
from fastapi.testclient import TestClient

from billing.session import Scheme, State
from chargecard.api.app import create_app
from chargecard.api.page import frames, overview
from chargecard.api.page.files import static_files
from chargecard.diagnose import decode as decoder
from chargecard.readers.registry import DRIVERS
from chargecard.rig.simulated import SimulatedPile
from chargecard.service.refusals import Refusal
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_PIN, make_card, make_sam
from chargecard.sim.faults import Fault, FaultKind
from tests.page.support import TOKEN, charge
from tests.service.support import before_each_statement


class Watcher:
    """Asks as the page does, and keeps the exchanges."""

    def __init__(self, rig):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        self.http = TestClient(create_app(rig.host, TOKEN), headers=headers)
        self.params = {}
        self.rows = {}

    def ask(self):
        answer = self.http.get("/v1/page", params=self.params).raise_for_status().json()
        self.params = {"cursor": answer["cursor"]}
        self.rows |= {row["id"]: row for row in answer["exchanges"]}
        return answer

    def catch_up(self):
        while self.ask()["exchanges"]:
            pass
        return list(self.rows.values())


def copy_sessions(rig, count, state):
    model = rig.sessions()[-1]
    with rig.pile.ledger.write() as transaction:
        for n in range(count):
            transaction.save_session(replace(model, id=f"{state.name}{n}", state=state), 0)


def test_the_files_are_open_under_a_strict_policy_and_the_data_is_not(rig):
    http = TestClient(create_app(rig.host, TOKEN))
    for path in static_files(demo=False):
        answer = http.get(path).raise_for_status()
        policy = answer.headers["content-security-policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy
        assert set(re.findall(r"https?://[^\s\"]+", answer.text)) <= {"http://www.w3.org/2000/svg"}
    for path in ("/v1/page", f"/v1/page?token={TOKEN}", "/page/overview.py"):
        assert http.get(path).status_code == 401


def test_a_real_service_has_no_demo_controls(rig):
    watcher = Watcher(rig)
    assert watcher.ask()["demo"] is False
    assert watcher.http.post("/v1/demo/tap/purse").status_code == 404
    assert watcher.http.get("/page/demo.js").status_code == 404


def test_the_page_has_words_for_every_state_and_scheme(rig):
    words = Watcher(rig).http.get("/page/words.js").text
    for key in [f"state.{each}" for each in State] + [f"scheme.{each}" for each in Scheme]:
        assert f'"{key}":' in words


@pytest.mark.long
def test_only_what_has_changed_is_sent_again(rig):
    watcher = Watcher(rig)
    charge(rig, make_card("purse"))
    first = watcher.ask()
    watcher.catch_up()
    again = watcher.ask()
    assert (first["reset"], again["reset"]) == (True, False)
    assert first["events"] == rig.events
    assert [session["amount"] for session in first["sessions"]["recent"]] == ["7.00"]
    assert (again["events"], again["exchanges"], "sessions" in again) == ([], [], False)

    rig.tap(make_card("purse-expired"))
    assert Refusal.EXPIRED in [each.get("reason") for each in watcher.ask()["events"]]


def test_a_cursor_from_another_run_starts_afresh_and_a_wrong_one_is_refused(rig):
    rig.run(1)
    http = Watcher(rig).http
    answer = http.get("/v1/page?cursor=00000000.999.999.999").json()
    assert answer["reset"]
    assert answer["events"] == rig.events
    assert http.get("/v1/page?cursor=x").status_code == 422


@pytest.mark.long
def test_the_chart_counts_finished_and_running_sessions(rig):
    charge(rig, make_card("purse"))
    rig.controller.plug(1, 70_000)
    rig.tap(make_card("purse-b"))
    watcher = Watcher(rig)
    watcher.ask()
    rig.skip(60)
    rig.controller.meter(1, 75_005)
    answer = watcher.ask()
    assert answer["energy"] == [{"band": "flat", "energy_wh": 7500.5}]
    assert [line["amount"] for line in answer["running"][0]["lines"]] == ["0.50"]


def test_an_old_debt_stays_listed_and_a_change_without_an_event_shows_in_time(rig):
    charge(rig, make_card("purse"), settle=False)
    debt = rig.sessions()[0].id
    watcher = Watcher(rig)
    copy_sessions(rig, 60, State.SETTLED)
    sessions = watcher.ask()["sessions"]
    assert len(sessions["recent"]) == overview.RECENT_SESSIONS
    assert [each["id"] for each in sessions["unsettled"]] == [debt]
    assert not sessions["more_unsettled"]

    copy_sessions(rig, 60, State.NEEDS_UNLOCK)
    rig.skip(overview.REREAD_S + 1)
    sessions = watcher.ask()["sessions"]
    assert len(sessions["unsettled"]) == overview.UNSETTLED_SESSIONS
    assert sessions["more_unsettled"]


@pytest.mark.long
def test_the_work_of_the_ledger_does_not_grow_with_its_size(rig):
    def sqlite_steps():
        steps, watched = [], set()

        def count(connection, _):
            watched.add(connection)
            connection.set_progress_handler(lambda: steps.append(1), 10)

        try:
            with before_each_statement(count):
                Watcher(rig).ask()
        finally:
            for connection in watched:
                connection.set_progress_handler(None, 0)
        return len(steps)

    charge(rig, make_card("purse"))
    copy_sessions(rig, 60, State.SETTLED)
    small = sqlite_steps()
    copy_sessions(rig, 600, State.VOID)
    assert 0 < sqlite_steps() < small * 1.2


@pytest.mark.sampled
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_tap_outlives_the_idle_polls_after_it_which_fold(tmp_path, driver):
    with SimulatedPile(tmp_path, bench=Bench(driver, sams={1: make_sam()})) as rig:
        rig.run(1)
        rig.pile.frames.clear()  # a driver that looks for its reader's framing gets silences
        watcher = Watcher(rig)
        charge(rig, make_card("purse"))
        rig.run(30)
        rows = watcher.catch_up()
        for _ in range(5):
            rig.run(1.5)
            watcher.ask()
    names = [row["frames"][0]["fields"].get("instruction", "") for row in rows]
    assert names.count("GREY LOCK") == names.count("DEBIT FOR UNLOCK") == 1
    assert len(watcher.rows) <= len(rows) + 2
    assert all(row["frames"][-1]["direction"] == "response" for row in rows)
    assert all(frame["valid"] for row in rows for frame in row["frames"])


def test_a_lost_and_a_damaged_reply_stand_out_from_the_polls(rig):
    watcher = Watcher(rig)
    rig.run(2)
    for kind in (FaultKind.REPLY_LOST, FaultKind.REPLY_DAMAGED):
        rig.faults.inject(Fault(kind))
        rig.run(2)
        watcher.ask()
    rig.run(3)
    rows = watcher.catch_up()
    assert [row["count"] for row in rows if len(row["frames"]) == 1] == [1]
    assert [row["count"] for row in rows if not row["frames"][-1]["valid"]] == [1]


@pytest.mark.long
def test_frames_are_decoded_only_for_a_page_and_a_few_at_a_time(rig, monkeypatch):
    sizes, decode = [], decoder.decode_trace

    def counting(events, driver):
        decoded = decode(events, driver)
        sizes.append(len(decoded))
        return decoded

    monkeypatch.setattr(decoder, "decode_trace", counting)
    watcher = Watcher(rig)
    for _ in range(3):
        charge(rig, make_card("purse"))
    assert sizes == []
    watcher.catch_up()
    assert max(sizes) <= frames.MAX_DECODED_AT_ONCE < sum(sizes)


def test_a_pin_does_not_reach_the_page(tmp_path):
    with SimulatedPile(tmp_path, settings={"cards": {"purse": {"needs_pin": True}}}) as rig:
        watcher = Watcher(rig)
        rig.controller.plug(1, 0)
        rig.bay.present(make_card("purse-pin"))
        rig.run_until(lambda: rig.pile.questions.pending)
        rig.pile.questions.give_pin(rig.pile.questions.pending.id, TEST_PIN)
        rig.run_until(lambda: rig.controller.connector(1).may_deliver)
        rows = watcher.catch_up()
    (verify,) = (row for row in rows if row["frames"][0]["fields"].get("instruction") == "VERIFY")
    assert "** ** **" in verify["frames"][0]["hex"]
    assert "12 34 56" not in str(rows)
