"""Many sessions under seeded faults. CHARGECARD_OCPP_SESSIONS=10000 gives the full size.

The server must end with one finished transaction for each, with the ledger's energy to the Wh. The
full size takes about 6 minutes of CPU, and CHARGECARD_OCPP_SEED chooses other faults.
"""

import os
import random
from collections import Counter
from decimal import Decimal

import pytest

from billing.export import Selection, stream_sessions
from chargecard.ocpp import outbox
from chargecard.sim.builtin import make_card
from tests.ocpp.platform import Direct, Platform
from tests.ocpp.station import Station, account

pytestmark = pytest.mark.long

SESSIONS = int(os.environ.get("CHARGECARD_OCPP_SESSIONS", "60"))
SEED = int(os.environ.get("CHARGECARD_OCPP_SEED", "1"))
LEDGER_MESSAGES = ("StartTransaction", "StopTransaction", "MeterValues", "DataTransfer")


class Killed(BaseException):
    pass


class FailingPlatform(Platform):
    """It may fail before it has stored a message, or after; and a start or a stop, for long."""

    def __init__(self, chance):
        super().__init__()
        self.chance, self.payments, self.spurned = chance, {}, []

    def answer(self, action, payload):
        if action.endswith("Transaction") and self.chance("failed_for_long", 0.02):
            self.spurned += [payload] * 5
        if payload in self.spurned:
            self.spurned.remove(payload)
            return "InternalError"
        if self.chance("error_before", 0.02):
            return "InternalError"
        answer = super().answer(action, payload)
        if action == "DataTransfer":
            [data] = self.transfers()
            assert self.payments.setdefault(data["transactionId"], data) == data
        if action == "MeterValues" and (number := payload.get("transactionId")):
            assert number in self.starts and number not in self.stops
        self.calls.clear()
        return "InternalError" if self.chance("error_after", 0.02) else answer


class Run:
    """Two connectors. Any move of a driver or the controller may be followed by a fault."""

    def __init__(self, folder, wire, seed):
        self.dice, self.counts, self.is_calm = random.Random(seed), Counter(), False
        pile = {"connectors": 2, "pairing": "strict", "controller_timeout_s": 3600}
        cards = {"account": {"offline": "accept", "offline_limit": "100000"}}
        self.station = Station(folder, wire, FailingPlatform(self.chance), pile=pile, cards=cards)
        self.station.mishap = self.mishap
        self.meters_dwh = {1: 12_345, 2: 99_999_990}
        self.running = {}  # by connector: the session's id and its card
        self.delivered_dwh, self.set_aside = {}, set()

    def chance(self, name, odds):
        happens = not self.is_calm and self.dice.random() < odds
        self.counts[name] += happens
        return happens

    def mishap(self, action):
        self.set_aside.update(self.station.point._outbox.aside)
        if action in LEDGER_MESSAGES and self.chance("killed_in_flight", 0.01):
            self.station.wire.call(self.station.frame, self.station.platform)
            raise Killed
        return next((m for m in ("request_lost", "answer_lost") if self.chance(m, 0.015)), None)

    def do(self, move, *arguments):
        try:
            move(*arguments)
        except Killed:
            self.station.restart(1)

    def go_on(self):
        station = self.station
        if self.chance("killed", 0.01):
            station.restart(self.dice.choice((1, 600)))
        elif station.is_connected and self.chance("cut", 0.03):
            station.cut()
        elif not station.is_connected and (self.is_calm or self.dice.random() < 0.3):
            self.do(station.connect)
        self.do(station.exchange)

    def tap(self, card):
        station = self.station
        station.bay.present(card)
        for seconds in (0.4, 0.4):
            self.do(station.run, seconds)
        station.bay.remove()
        self.do(station.run, 1)
        if station.pile.questions.pending:
            self.do(station.wait, 10, 10)

    def begin(self, n):
        station, way = self.station, self.dice.choice(("purse", "account", "remote", "remote"))
        station.controller.plug(n, self.meters_dwh[n])
        tag, card = f"0A{self.dice.getrandbits(24):06X}", None
        if way == "remote" and station.is_connected:
            self.do(lambda: station.order("RemoteStartTransaction", connectorId=n, idTag=tag))
        elif way != "remote":
            card = account(tag)
            if way == "purse":
                serial = bytes.fromhex(f"8600{self.dice.randrange(10**16):016}")
                card = make_card("purse", serial=serial, uid=bytes.fromhex(tag))
            station.controller.select(n)
            self.tap(card)
        if station.state(n) == "charging":
            self.running[n] = (station.controller.connector(n).session.id, way == "purse" and card)
            self.delivered_dwh[self.running[n][0]] = 0
            self.counts[way] += 1
        else:
            station.controller.unplug(n)

    def advance(self, n):
        station, (key, purse) = self.station, self.running[n]
        station.skip(self.dice.randrange(20, 70))
        self.meters_dwh[n] += (dwh := self.dice.randrange(15_000))
        self.delivered_dwh[key] += dwh
        if self.dice.random() < 0.5:
            station.controller.meter(n, self.meters_dwh[n], key)
            return
        station.controller.stop(n, self.meters_dwh[n], "Local", key)
        del self.running[n]
        self.go_on()
        while purse and station.pile.store.get(key).is_open:
            self.tap(purse)
        station.controller.unplug(n)

    def play(self, sessions):
        while self.running or len(self.delivered_dwh) < sessions:
            n = self.dice.choice((1, 2))
            if n in self.running:
                self.advance(n)
            elif len(self.delivered_dwh) < sessions:
                self.station.skip(5)
                self.begin(n)
            self.go_on()
        self.is_calm = True
        for _ in range(20):
            self.station.skip(200)
            self.go_on()

    def check(self):
        station, platform = self.station, self.station.platform
        assert station.point.state().backlog == 0
        ledger = stream_sessions(station.pile.ledger, Selection(), lambda *_: None)
        charged = [each for each in ledger if each.usage]
        assert {each.id: each.energy_dwh for each in charged} == self.delivered_dwh
        assert len(platform.starts) == len(charged) and platform.stops.keys() == {*platform.starts}
        starts = sorted(platform.starts.items(), key=lambda each: each[1]["timestamp"])
        pairs = list(zip(charged, starts, strict=True))
        in_turn = [number for session, (number, _) in pairs if session.id not in self.set_aside]
        assert in_turn == sorted(in_turn)
        for session, (number, start) in pairs:
            [stop] = platform.stops[number]
            assert start["idTag"] == (session.card if session.billed_by_platform else "PAID")
            assert start["connectorId"] == session.connector
            assert start["meterStart"] == session.usage.start_dwh // 10
            assert stop["meterStop"] - start["meterStart"] == session.energy_dwh // 10
            if paid := platform.payments.get(number):
                assert (Decimal(paid["debited"]), paid["tac"]) == (session.amount, session.tac)
        self.counts["set_aside"] = len(self.set_aside)
        self.counts["payments"] = len(platform.payments)
        # A data transfer may be given up after three failures in a row.
        assert 0.99 * self.counts["purse"] <= len(platform.payments) <= self.counts["purse"]


@pytest.mark.timeout(0 if SESSIONS > 100 else 600)
def test_the_server_ends_with_one_finished_transaction_for_each_session(tmp_path, server):
    run = Run(tmp_path, server, SEED)
    with run.station:
        run.play(SESSIONS)
        run.check()
    print(f"{SESSIONS} sessions, seed {SEED}: {dict(run.counts)}")
    assert all(run.counts.values()), run.counts


def test_the_run_notices_a_retry_whose_payload_differs(tmp_path, monkeypatch):
    run = Run(tmp_path, Direct(), 1)
    run.chance = lambda name, _: name == "killed_in_flight" and not run.station.platform.starts
    run.station.platform.chance = lambda *_: False
    start = outbox.messages.start
    monkeypatch.setattr(
        outbox.messages, "start", lambda session, _: start(session, run.station.clock.wall_ms())
    )
    with run.station:
        run.play(6)
        with pytest.raises(AssertionError, match=r"assert \(7 == 6"):
            run.check()
