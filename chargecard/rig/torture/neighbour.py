"""Another pile of the same fleet: the real service on a ledger of its own, with no faults."""

import json

from chargecard.rig.torture.equipment import LAZY_POLL_MS
from chargecard.rig.torture.facts import Body, require
from chargecard.rig.torture.witness import AnyCard, number_of
from chargecard.rig.torture.workshop import NEIGHBOUR
from chargecard.rig.torture.world import World
from chargecard.service.pile import Pile
from chargecard.service.store import Event
from chargecard.settings import parse_settings
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_PIN, make_sam

_MOST_STEPS = 12
_MOST_DWH = 10_000  # one step of a meter, so it needs no time
_TERMINAL_ID = "220000000001"


class Neighbour:
    """Its clock stands nearly still, so it soon disagrees with the other pile's."""

    def __init__(self, world: World) -> None:
        self._world = world
        profile, draw = world.settings.cards.purse, world.chance.randbytes
        sam = make_sam(terminal_id=_TERMINAL_ID, profile=profile, random=draw)
        self._bench = bench = Bench("dcp", sams={1: sam})
        sections = {
            "pile": {"id": NEIGHBOUR},
            "reader": {"port": bench.config.port, "poll_ms": LAZY_POLL_MS},
            "cards": {"prepay_amount": "20", "purse": world.setup.purse},
            "tariff": {"file": "tariff.toml"},
        }
        shop = world.workshop
        settings, self._ledger = parse_settings(sections, shop.folder), shop.ledger(NEIGHBOUR)
        self._pile = Pile(settings, self._ledger, world.tariff, bench.wiring, draw)
        self._events: list[Event] = []
        self._pile.store.listeners.append(self._events.extend)

    def serve(self, card: AnyCard) -> None:
        """A card that is locked for the other pile pays its debt here. A free one charges."""
        witness, number = self._world.witness, number_of(card)
        witness.catch_up()
        if (watched := witness.cards.get(number)) is None:
            return
        if not watched.locked:
            self._charge(card)
            watched.look()
            witness.errands["at_other_pile"] += 1
        elif debt := next(filter(_is_offered, witness.open_sessions(number)), None):
            self._collect(card, debt)
            taken = watched.look()
            if not watched.locked:
                witness.unlocked[debt["id"]] = taken
                witness.errands["collected_by_other_pile"] += 1
        watched.uses_elsewhere += 1

    def _charge(self, card: AnyCard) -> None:
        controller = self._pile.controller
        controller.plug(1, 0)
        self._bench.bay.present(card)
        if self._run_until("charging") == "charging":
            controller.stop(1, self._world.chance.randint(0, _MOST_DWH), "Local")
            require(self._run_until("settled") == "settled", "the other pile did not settle")
        self._leave()
        controller.unplug(1)
        self._bench.clock.sleep(61)

    def _collect(self, card: AnyCard, debt: Body) -> None:
        with self._ledger.database.write() as connection:  # as a sync would
            row = (debt["card"], debt["id"], json.dumps(debt))
            connection.exec_driver_sql("INSERT OR REPLACE INTO debts VALUES (?, ?, ?)", row)
        self._bench.bay.present(card)
        self._run_until("settled")
        self._leave()
        self._bench.clock.sleep(61)

    def _run_until(self, state: str) -> str | None:
        """Returns the state that ended the wait, or None for a refusal."""
        for _ in range(_MOST_STEPS):
            while self._events:
                event = self._events.pop(0)
                if event["type"] == "pin_required":
                    self._pile.questions.give_pin(event["request"], TEST_PIN)
                elif event["type"] == "card_refused":
                    return None
                elif event.get("state") in (state, "settled"):
                    return str(event["state"])
            self._bench.clock.sleep(self._pile.step())
        return None

    def _leave(self) -> None:
        self._bench.bay.remove()
        for pause_s in (0.5, 0.5, 0):
            self._pile.step()
            self._bench.clock.sleep(pause_s)
        self._events.clear()


def _is_offered(body: Body) -> bool:
    """As the centre decides it."""
    has_proof = body["scheme"] == "stored_value" or "gmac" in body["evidence"]
    doubted = "gmac_unchecked" in body.get("flags", ())
    return body["state"] in ("unsettled", "settling") and has_proof and not doubted
