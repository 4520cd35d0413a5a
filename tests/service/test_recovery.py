import sqlite3
import threading

import pytest

from chargecard.errors import UsageError
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.faults import Fault, FaultKind
from tests.service.support import Site, balance, before_each_statement, disk_full


class Killed(BaseException):
    pass


def health(site):
    answer = site.http.get("/v1/health")
    assert (answer.status_code == 200) == (answer.json()["code"] == "ok")
    return answer.json()


@pytest.mark.sampled
@pytest.mark.parametrize("hooks", ["before", "after"])
@pytest.mark.parametrize("apdu", ["E040", "E07C", "E042", "E044", "E07E", "E0CA01"])
def test_a_kill_at_any_card_command_takes_what_the_ledger_says(site, card, hooks, apdu):
    def kill(operation):
        if operation.data.startswith(bytes.fromhex(apdu)):
            getattr(site.bay, hooks).remove(kill)
            raise Killed

    def run():
        try:
            site.run(3)
        except Killed:
            site.restart()
            site.run(3)

    getattr(site.bay, hooks).append(kill)
    site.plug()
    site.bay.present(card)
    run()
    assert site.states()[0] == "charging"
    site.stop(5000, after_s=50)
    run()
    assert kill not in getattr(site.bay, hooks)
    assert set(site.states()) <= {"settled", "void"} and not card.memory.locked
    assert balance(card) == 200 - sum(each.debited for each in site.sessions()) == 195


def test_field_case_16_power_loss_bills_the_last_reading_once(site, card):
    site.start(card, wh=1000)
    site.meter(4200)
    site.restart(down_s=3600)
    site.bench.restart()
    site.run(61)
    session = site.last()
    assert (session["state"], session["energy_wh"], session["reason"]) == (
        "unsettled",
        3200,
        "PowerLoss",
    )
    site.tap(card)
    assert (str(balance(card)), card.memory.locked) == ("196.8", False)


def test_a_session_goes_on_after_a_restart_if_the_controller_does(site, card):
    site.start(card)
    site.restart(down_s=600)
    assert site.meter(30000, after_s=1)["amount"] == "30.00"
    site.run(120)
    assert site.states() == ["charging"]


def test_field_case_8_the_adapter_is_pulled_and_returns(site, card):
    site.start(card)
    site.fault("unplug_before", delay_ms=10_000)
    site.run(5)
    assert health(site)["code"] == "reader_fault"
    assert site.meter(100, after_s=1)["continue"] is True
    site.run(10)
    assert (health(site)["code"], len(site.of_type("reader_offline"))) == ("ok", 1)
    site.stop(5000, after_s=600)
    site.tap(card)
    assert balance(card) == 195


def test_field_case_13_a_reader_that_ignores_its_first_commands(make_site, card):
    bench = Bench(sams={1: make_sam()})
    bench.faults.inject(Fault(FaultKind.IGNORED, times=12))
    site = make_site(bench=bench)
    assert health(site)["code"] == "reader_fault"
    site.run_until(lambda: health(site)["code"] == "ok", within_s=60)
    assert site.charge(card)["state"] == "settled"


def test_field_case_13_a_reader_that_restarts_gets_its_sams_powered_again(site, card):
    site.start(card)
    site.bench.restart()
    site.run(3)
    assert site.bay.sam_powered(1)
    assert [len(site.of_type(kind)) for kind in ("sam_offline", "sam_online")] == [1, 1]
    site.stop(5000, after_s=600)
    site.tap(card)
    assert balance(card) == 195


def test_field_case_13_a_bug_in_the_readers_thread_shows_in_health(site, caplog):
    seen = []

    def broken(operation):
        if not seen:
            seen.append(None)
            raise ZeroDivisionError
        seen.append(site.host.health().faults.get("service"))
        site.pile.stop()

    site.bay.before.append(broken)
    site.bay.present(make_card("purse"))
    site.pile._wake.wait = site.clock.sleep
    site.pile.run()
    assert "ZeroDivisionError" in seen[1] and "unexpected error" in caplog.text


def test_a_missing_sam_is_named_and_picked_up_when_it_is_fitted(make_site, card):
    site = make_site(bench=Bench())
    assert "SAM slot 1" in health(site)["faults"]["sam"]
    site.plug()
    site.tap(card, hold_s=2)
    assert site.refusals() == ["sam_fault"]
    site.bay.insert_sam(1, make_sam())
    site.run(3)
    assert health(site)["code"] == "ok"


def test_a_slot_that_the_reader_lacks_is_an_error_at_start(make_site):
    with pytest.raises(UsageError, match="SAM slot 3, but this dcp reader has 2"):
        make_site(pile={"sam_slots": [3]})


def test_field_case_22_a_stop_waits_for_another_writer_and_commits_once(site, card, tmp_path):
    site.start(card)
    other = sqlite3.connect(tmp_path / "ledger.db", check_same_thread=False)
    other.execute("BEGIN IMMEDIATE")
    release = threading.Timer(2, other.close)

    def on_begin(_, statement):
        if statement == "BEGIN IMMEDIATE" and release.ident is None:
            release.start()

    with before_each_statement(on_begin):
        site.stop(5000, after_s=600)
    release.join()
    assert (site.states(), health(site)["code"]) == (["unsettled"], "ok")
    assert [each["state"] for each in site.of_type("session")].count("unsettled") == 1


def test_field_case_23_a_full_disk_stops_starts_and_debits_but_not_stops(make_site, card):
    site, other = make_site(pile={"connectors": 2}), make_card("purse-b")
    site.start(card)
    site.plug(n=2)
    with disk_full():
        site.tap(other)
        assert not other.memory.locked
        assert site.meter(4000)["continue"] is False
        assert site.stop(5000, after_s=30)["amount"] == "5.00"
        site.tap(card, hold_s=3)
        assert (site.runs_of("E044"), site.runs_of("E07E")) == (0, 0)
        assert "disk is full" in health(site)["faults"]["ledger"]
    site.run(2)
    assert (health(site)["code"], site.refusals()) == ("ok", ["ledger_fault"] * 2)
    site.tap(card)
    assert (site.states(), balance(card)) == (["settled"], 195)


@pytest.mark.parametrize("damage", [b"", b"not a database, but somebody's letter" * 200])
def test_field_case_23_a_damaged_ledger_is_named_and_never_replaced(tmp_path, damage):
    (tmp_path / "ledger.db").write_bytes(damage)
    with Site(tmp_path) as site:
        assert "damaged" in health(site)["faults"]["ledger"]
        assert site.plug(status=503)["code"] == "ledger_fault"
    assert (tmp_path / "ledger.db").read_bytes() == damage


def test_after_a_silent_controller_the_next_session_waits_for_a_fresh_reading(site, card):
    site.start(card)
    site.meter(1000)
    site.restart()
    site.run(61)
    site.tap(make_card("purse-b"))
    assert (site.states(), len(site.of_type("plug_awaited"))) == (["locking", "unsettled"], 1)
    assert site.plug(1500)["continue"] is True
    assert site.meter(2500)["energy_wh"] == 1000


def test_a_try_that_was_made_good_does_not_ask_for_the_card_again(site, card):
    site.fault("reply_lost", "E07C")
    site.plug()
    site.tap(card, hold_s=5)
    assert (site.states(), site.of_type("present_again")) == (["charging"], [])
