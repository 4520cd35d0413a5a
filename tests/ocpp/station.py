"""A simulated pile with its charge point, in one thread, under the simulated clock."""

import json

from billing.lists import ListRow
from billing.lists_store import put_rows
from chargecard.ocpp.charge_point import ChargePoint
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.builtin import make_card
from tests.ocpp.platform import Platform

A, B = "0A0000A1", "0A0000B2"


def account(tag=A):
    return make_card("m1-blank", uid=bytes.fromhex(tag))


class Station(SimulatedPile):
    """`mishap(action)` may return `request_lost`, `answer_lost` or `answer_held`."""

    def __init__(self, folder, wire, platform=None, seed=0, **settings):
        settings["ocpp"] = {"url": "ws://127.0.0.1/ocpp", **settings.get("ocpp", {})}
        settings["reader"] = {"poll_ms": 200, "removal_ms": 200}
        super().__init__(folder, settings=settings, seed=seed)
        self.wire, self.platform = wire, platform or Platform()
        self.mishap = lambda action: None
        self.held, self.results, self.is_connected = [], [], False
        self.host.join = self._join
        self.host.listeners.append(lambda events: self.point and self.point.notice(events))
        self.restart()

    def __exit__(self, *_):
        self.wire.close()
        super().__exit__()

    def _join(self, pile):
        self.point = ChargePoint(pile, lambda: None, self.random(4).hex())
        return self.point

    def restart(self, down_s=0):
        self.wire.close()
        self.point, self.is_connected = None, False
        super().restart(down_s)

    def connect(self):
        self.wire.open()
        self.is_connected = True
        self.point.connected()
        self.exchange()

    def cut(self, cause="cut"):
        self.wire.close()
        self.is_connected = False
        self.held.clear()
        self.point.disconnected(cause)

    def exchange(self):
        """Until the pile has nothing more to say."""
        while self.point and (frames := self.point.turn()):
            assert self.is_connected
            for frame in frames:
                self._carry(frame)
        if self.point and self.point.hang_up:
            self.cut(self.point.hang_up)

    def _carry(self, frame):
        kind, _, action, *_ = json.loads(frame)
        self.frame = frame
        if kind != 2:
            self.results.append(self.wire.result(frame))
        elif (mishap := self.mishap(action)) != "request_lost":
            answer = self.wire.call(frame, self.platform)
            if mishap == "answer_held":
                self.held.append(answer)
            elif mishap is None:
                self.point.receive(answer)

    def next_time(self, action, mishap):
        once = [mishap]
        self.mishap = lambda name: once.pop() if once and name == action else None

    def release(self):
        self.point.receive(self.held.pop(0))
        self.run(0.5)

    def order(self, action, **payload):
        """Returns the answer, or its status if that is all, or the error code, or None."""
        self.results.clear()
        self.point.receive(self.wire.order(action, payload))
        self.exchange()
        answer = self.results[0] if self.results else None
        return answer["status"] if isinstance(answer, dict) and [*answer] == ["status"] else answer

    def configure(self, **keys):
        for key, value in keys.items():
            assert self.order("ChangeConfiguration", key=key, value=str(value)) == "Accepted"

    def send_list(self, version, kind="Full", **tags):
        """Each tag is given as `_TAG=info`, where `info` is a status, a whole info, or None."""
        infos = {tag[1:]: {"status": i} if isinstance(i, str) else i for tag, i in tags.items()}
        rows = [{"idTag": tag} | ({"idTagInfo": i} if i else {}) for tag, i in infos.items()]
        order = {"listVersion": version, "updateType": kind, "localAuthorizationList": rows}
        return self.order("SendLocalList", **order)

    def step(self):
        super().step()
        self.exchange()

    def wait(self, seconds, every=1):
        for _ in range(seconds // every):
            self.skip(every)
            self.exchange()
        self.step()

    def act(self, request, *arguments):
        answer = getattr(self.controller, request)(*arguments)
        self.exchange()
        return answer

    def plug(self, wh=1000, n=1):
        return self.act("plug", n, round(wh * 10))

    def meter(self, wh, n=1):
        return self.act("meter", n, round(wh * 10))

    def stop(self, wh=1500, n=1, reason="Local"):
        return self.act("stop", n, round(wh * 10), reason)

    def unplug(self, n=1):
        return self.act("unplug", n)

    def start(self, card=None, wh=1000, n=1):
        self.plug(wh, n)
        self.tap(card or account())
        assert self.state(n) == "charging", self.events[-3:]

    def leave(self, wh=1500, n=1):
        """The controller stops, and the driver goes."""
        self.stop(wh, n)
        self.unplug(n)
        self.wait(61, every=61)

    def state(self, n=1):
        session = self.controller.connector(n).session
        return session and session.state

    def of_type(self, kind):
        return [each for each in self.events if each["type"] == kind]

    def refusals(self):
        return [each["reason"] for each in self.of_type("card_refused")]

    def put_on_list(self, name, card, **more):
        with self.pile.ledger.write() as transaction:
            put_rows(transaction.connection, [ListRow(card, name, **more)])

    def only_stop(self):
        [stop] = self.platform.sent("StopTransaction")
        assert stop["transactionId"] in self.platform.starts
        return stop
