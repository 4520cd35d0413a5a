"""Exactly once: cards that have paid, outages, kills, and the traps that others have reported."""

import csv
import json
from decimal import Decimal

import pytest

from billing.ledger.verify import verify
from chargecard.ocpp import outbox
from chargecard.rig.simulated import SimulatedPile
from chargecard.service.platform import LinkState
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from tests.books.support import figures
from tests.ocpp.station import A, Station, account
from tests.service.process import write_settings
from tests.service.support import disk_full

pytestmark = pytest.mark.sampled

OFFLINE = {"account": {"offline": "accept"}}


@pytest.fixture
def wire(server):
    return server


@pytest.mark.parametrize(
    ("kind", "debited"), [("purse", "0.50"), ("m1-value", "0.50"), ("purse-prepay", "30.00")]
)
def test_a_card_that_has_paid_goes_under_the_one_tag(make_station, kind, debited):
    station = make_station(ocpp={"paid_tag": "Free"}, cards={"prepay_amount": "30"})
    platform, card = station.platform, make_card(kind)
    station.start(card)
    station.stop()
    station.tap(card)
    [session], [paid] = station.sessions(), platform.transfers()
    assert platform.actions()[1:] == ["StartTransaction", "StopTransaction", "DataTransfer"]
    assert platform.starts[101]["idTag"] == station.only_stop()["idTag"] == "Free"
    told = {"transactionId": 101, "amount": "0.50", "debited": debited, "tac": session.tac}
    assert paid.items() >= told.items() and session.view()["billed_by"] is None
    assert kind == "m1-value" or len(paid["tac"]) == 8


def test_nothing_that_the_platform_answers_touches_a_debit(station, platform):
    card = make_card("purse")
    platform.tags["PAID"] = {"status": "Blocked"}
    platform.script["DataTransfer"].append({"status": "Rejected"})
    station.start(card)
    assert "refuses the tag PAID" in station.host.health().warnings["platform"]
    assert station.order("RemoteStopTransaction", transactionId=101) == "Accepted"
    station.stop()
    station.tap(card)
    assert (station.sessions()[0].debited, card.memory.balance) == (Decimal("0.50"), 19950)
    assert station.point.state().backlog == 0


def test_the_books_say_who_bills_and_the_platforms_bill_uses_no_credit(station, platform):
    station.start()
    station.meter(1400)
    assert station.pile.ledger.owed(A) == 0
    station.leave(1500)
    station.put_on_list("allowed", A, credit="0.30")
    station.start(wh=1500)
    assert station.controller.connector(1).session.funds == Decimal("0.30")
    station.leave(1700)
    assert [each["idTag"] for each in platform.starts.values()] == [A, "PAID"]
    assert [each.view()["billed_by"] for each in station.sessions()] == [None, "platform"]
    books = figures(station.pile.ledger)
    shown = [str(books[name]) for name in ("revenue", "billed_by_platform", "receivable")]
    assert shown == ["0.70", "0.50", "0.20"]
    assert station.pile.ledger.owed(A) == Decimal("0.20")
    assert verify(station.pile.ledger.database).ok


def test_a_platforms_tag_stays_text_in_every_report(station, cli, tmp_path):
    station.plug()
    assert station.order("RemoteStartTransaction", idTag='=1+"x",\\') == "Accepted"
    station.leave()
    config = write_settings(tmp_path)
    for report in ("verify", "list", "books", "journal", "outstanding", "totals"):
        assert cli("ledger", report, "--config", config).status == 0, report
    assert cli("ledger", "export", "--config", config, "--output", tmp_path / "all.csv").status == 0
    [row] = csv.DictReader((tmp_path / "all.csv").read_text("utf-8-sig").splitlines())
    assert (row["card"], row["billed_by"]) == ('\'=1+"X",\\', "platform")


def test_a_debt_that_is_collected_for_another_pile_is_a_payment_alone(station, platform, tmp_path):
    card, folder = make_card("purse"), tmp_path / "other"
    folder.mkdir()
    bench = Bench(sams={1: make_sam(7)})
    with SimulatedPile(folder, settings={"pile": {"id": "P2"}}, bench=bench, seed=9) as other:
        other.controller.plug(1, 0)
        other.tap(card)
        other.controller.stop(1, 5000, "Local")
        other.run(1)
        [debt] = other.sessions()
    with station.pile.ledger.write() as transaction:
        row = (debt.card, debt.id, json.dumps(debt.to_dict()))
        transaction.connection.exec_driver_sql("INSERT INTO debts VALUES (?, ?, ?)", row)
    station.tap(card)
    [paid] = platform.transfers()
    assert platform.actions()[1:] == ["DataTransfer"] and "transactionId" not in paid
    assert (paid["collects"], paid["amount"], paid["debited"]) == (debt.id, "0.50", "0.50")


@pytest.mark.parametrize(("tag", "name"), [(A, A), ("App-7", "tag:app-7")])
def test_a_late_stop_is_the_operators_to_collect(station, platform, cli, tmp_path, tag, name):
    station.plug()
    station.order("RemoteStartTransaction", idTag=tag)
    station.meter(1300)
    station.restart()
    station.connect()
    station.wait(61, every=61)
    station.act("unplug", 1, 15_000)
    [late], ledger = platform.transfers(), station.pile.ledger
    assert late.items() >= {"transactionId": 101, "energy_wh": 200, "amount": "0.20"}.items()
    assert station.only_stop()["meterStop"] == 1300
    books = figures(ledger)
    assert (str(books["billed_by_platform"]), str(books["receivable"])) == ("0.30", "0.20")
    assert ledger.owed(tag.upper()) == Decimal("0.20")
    config = ("--config", write_settings(tmp_path))
    assert station.sessions()[0].id in cli("ledger", "list", "--card", name, "--json", *config).out
    assert cli("ledger", "statement", name, *config).status == 0
    assert cli("card", "collect", name, *config).status == 0
    assert "receivable" not in figures(ledger) and ledger.owed(tag.upper()) == 0
    assert verify(ledger.database).ok


def test_a_meter_that_jumps_is_billed_as_in_the_ledger(station):
    station.start()
    for wh in (1100, 900_000, 900_050):
        station.wait(10, every=10)
        station.meter(wh)
    assert station.stop(900_050).energy_dwh == 1500
    assert station.only_stop()["meterStop"] == 1150


def test_switching_on_replays_no_history_nor_the_time_that_it_was_off(tmp_path, wire):
    def charge(pile, wh):
        card = make_card("purse", uid=wh.to_bytes(4))
        pile.controller.plug(1, wh * 10)
        pile.tap(card)
        pile.controller.unplug(1, wh * 10 + 500)
        pile.tap(card)

    for wh in (1000, 2000):
        with SimulatedPile(tmp_path, seed=wh) as pile:
            charge(pile, wh)
        with Station(tmp_path, wire, seed=wh + 1) as station:
            charge(station, wh + 100)
            if wh == 2000:
                station.connect()
    assert [each["meterStart"] for each in station.platform.starts.values()] == [1100, 2100]
    assert len(station.platform.stops) == len(station.platform.transfers()) == 2


def test_started_offline_and_stopped_online_the_stop_has_the_servers_id(make_station):
    station = make_station(connect=False, cards=OFFLINE)
    station.start()
    station.wait(60, every=60)
    station.connect()
    station.stop()
    assert station.only_stop()["transactionId"] == 101
    assert [each["transactionId"] for each in station.platform.sent("MeterValues")] == [101]


def test_a_reboot_while_offline_loses_neither_start_nor_samples_nor_stop(make_station):
    station = make_station(connect=False, cards=OFFLINE)
    station.start()
    station.wait(60, every=60)
    station.restart()
    station.leave()
    station.restart()
    station.start(wh=1500)
    assert station.point.state().backlog == 4
    station.connect()
    order = ["StartTransaction", "MeterValues", "StopTransaction", "StartTransaction"]
    assert station.platform.actions()[1:] == order


@pytest.mark.parametrize("action", ["StartTransaction", "StopTransaction"])
def test_a_retry_is_identical_even_after_a_kill_and_new_settings(tmp_path, wire, action):
    with Station(tmp_path, wire) as first:
        first.connect()
        first.next_time(action, "answer_lost")
        first.start(make_card("purse"))
        first.stop()
    with Station(tmp_path, wire, first.platform, ocpp={"paid_tag": "OTHER"}) as second:
        second.skip(500)
        second.connect()
    once, again = first.platform.sent(action)
    assert once == again and [*first.platform.starts] == [*first.platform.stops] == [101]


def test_a_refused_tag_still_gets_its_stop(station, platform):
    refusal = {"transactionId": 7, "idTagInfo": {"status": "Invalid"}}
    platform.script["StartTransaction"].append(refusal)
    station.plug()
    station.tap(account())
    station.stop(1000)
    [stop] = platform.sent("StopTransaction")
    assert (stop["transactionId"], stop["reason"]) == (7, "DeAuthorized")


@pytest.mark.parametrize("number", [0, -1])
def test_zero_or_a_negative_id_is_no_refusal(station, platform, number):
    answer = {"transactionId": number, "idTagInfo": {"status": "Accepted"}}
    platform.script["StartTransaction"].append(answer)
    station.start()
    assert station.order("RemoteStopTransaction", transactionId=number) == "Accepted"
    station.stop()
    assert platform.sent("StopTransaction")[0]["transactionId"] == number


def test_a_call_in_flight_when_the_socket_dies_blocks_nothing(station, platform):
    station.next_time("StartTransaction", "request_lost")
    station.start()
    station.cut()
    station.connect()
    assert [*platform.starts] == [101] and len(platform.sent("BootNotification")) == 1


def test_a_call_with_no_answer_ends_the_connection(station, platform):
    station.next_time("StartTransaction", "answer_lost")
    station.start()
    station.stop()
    station.wait(30)
    assert not station.is_connected and platform.sent("StopTransaction") == []
    station.connect()
    station.wait(60, every=10)
    assert station.only_stop()["transactionId"] == 101


def test_a_start_is_never_given_up_and_its_stop_waits(station, platform):
    station.configure(TransactionMessageAttempts=3, TransactionMessageRetryInterval=10)
    platform.script["StartTransaction"] += ["InternalError"] * 5
    station.start()
    station.stop()
    tries = []
    for _ in range(13):
        station.wait(10, every=10)
        tries.append(len(platform.sent("StartTransaction")))
        assert len(platform.sent("StopTransaction")) == (tries[-1] == 6)
        assert ("platform" in station.host.health().warnings) == (tries[-1] < 6)
    assert tries == [2, 2, 3, 3, 3, 4, 4, 4, 5, 5, 5, 6, 6]


def fail_while(platform, is_failed):
    answer = platform.answer
    platform.answer = lambda *call: "InternalError" if is_failed(*call) else answer(*call)
    return lambda: setattr(platform, "answer", answer)


def charge(station, *meters):
    for wh in meters:
        station.start(wh=wh)
        station.leave(wh + 100)


def finished(platform):
    stops = platform.stops.items()
    return [(platform.starts[n]["meterStart"], stop["meterStop"]) for n, [stop] in stops]


@pytest.mark.parametrize("poison", [("meterStart", 1000), ("meterStop", 1100)])
@pytest.mark.parametrize("killed", [False, True])
def test_a_transaction_that_is_always_failed_lets_others_pass(station, platform, poison, killed):
    mend = fail_while(platform, lambda _, payload: poison in payload.items())
    charge(station, 1000, 2000)
    assert finished(platform) == []
    station.wait(120, every=10)
    assert finished(platform) == [(2000, 2100)]
    if killed:
        station.restart()
        station.connect()
    charge(station, 3000)
    assert finished(platform) == [(2000, 2100), (3000, 3100)]
    assert "set aside" in station.host.health().warnings["platform"]
    assert station.point.state().backlog == (2 if "meterStart" in poison else 1)
    mend()
    station.wait(180, every=10)
    station.restart()
    station.connect()
    assert finished(platform)[2:] == [(1000, 1100)]
    assert len(platform.sent("StartTransaction")) == len(platform.sent("StopTransaction")) == 3
    assert station.point.state() == LinkState(online=True, backlog=0)


@pytest.mark.parametrize("most", [1, 100])
def test_a_platform_that_fails_everything_gets_it_all_in_order(station, monkeypatch, most):
    monkeypatch.setattr(outbox, "MAX_ASIDE", most)
    mend = fail_while(station.platform, lambda action, _: action != "Authorize")
    charge(station, 1000, 2000, 3000, 4000)
    station.wait(1500, every=50)
    assert len(station.point._outbox.aside) == min(most, 3)
    mend()
    charge(station, 5000)
    station.wait(180, every=60)
    assert finished(station.platform) == [(wh, wh + 100) for wh in range(1000, 6000, 1000)]


def test_what_is_set_aside_keeps_its_number_and_uses_the_offline_limit(make_station, monkeypatch):
    monkeypatch.setattr(outbox, "_KEPT_CLOSED", 1)
    cards = {"account": {"offline": "accept", "offline_limit": "2.00"}}
    station = make_station(connect=False, cards=cards)
    mend = fail_while(station.platform, lambda _, payload: payload.get("meterStop") == 1100)
    charge(station, 1000, 2000, 3000)
    station.connect()
    station.wait(180, every=60)
    assert station.point._outbox.unreported(A) == Decimal("0.10")
    mend()
    station.wait(180, every=60)
    assert finished(station.platform) == [(2000, 2100), (3000, 3100), (1000, 1100)]


def test_a_sample_is_given_up_after_its_attempts(station, platform):
    station.configure(TransactionMessageAttempts=2, TransactionMessageRetryInterval=5)
    platform.script["MeterValues"] += ["InternalError"] * 9
    station.start()
    station.wait(60, every=60)
    station.stop()
    station.wait(5)
    assert platform.actions()[-3:] == ["MeterValues", "MeterValues", "StopTransaction"]
    assert station.point.state().dropped == 1


def test_a_platform_without_data_transfers_holds_nothing_up(station, platform):
    platform.script["DataTransfer"].append("NotImplemented")
    card = make_card("purse")
    station.start(card)
    station.stop()
    station.tap(card)
    assert (station.point.state().backlog, station.point.state().dropped) == (0, 1)


def test_nothing_more_is_sent_until_an_answer_is_stored(make_station):
    station = make_station(connect=False, cards=OFFLINE)
    station.start()
    station.stop()
    with disk_full():
        station.connect()
        station.wait(3)
    assert station.platform.actions()[1:] == ["StartTransaction"]
    station.wait(3)
    assert station.platform.actions()[1:] == ["StartTransaction", "StopTransaction"]


def test_a_full_disk_does_not_repeat_a_sample(station, platform):
    station.start()
    station.cut()
    station.wait(120, every=60)
    with disk_full():
        station.connect()
        station.wait(3)
    station.wait(3)
    first, second = platform.sent("MeterValues")
    assert first != second


def test_samples_are_bounded_and_the_stop_is_not(station, platform, monkeypatch):
    monkeypatch.setattr(outbox, "MAX_SAMPLES", 3)
    station.start()
    station.cut()
    station.wait(600, every=60)
    station.stop()
    station.connect()
    assert platform.actions()[3:] == [*["MeterValues"] * 3, "StopTransaction"]


def test_what_a_recovery_fetched_is_not_sent_again(make_station):
    station = make_station(connect=False, cards=OFFLINE)
    station.start()
    station.leave()
    with station.pile.ledger.write() as transaction:
        seq = transaction.append("recovered", {"common": 0, "fetched": 0}, 0)
        transaction.append("recovered", {"common": 1, "fetched": seq - 1}, 0)
    station.restart()
    station.start(wh=1500)
    station.restart()
    station.connect()
    assert [each["meterStart"] for each in station.platform.starts.values()] == [1500]


def test_a_stop_is_never_dated_before_its_start(station, platform):
    station.start()
    station.clock.step_wall(-3_600_000)
    station.stop()
    assert station.only_stop()["timestamp"] == platform.starts[101]["timestamp"]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("LocalOutOfCredit", "Other"), ("MasterPass", "Local"), ("Door open", "Other")],
)
def test_a_reason_that_ocpp_lacks_is_translated(station, ours, theirs):
    station.start()
    station.stop(reason=ours)
    assert station.only_stop()["reason"] == theirs
