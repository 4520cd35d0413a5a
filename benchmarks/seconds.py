"""How long a driver holds the card, with chips that take their time. Under the simulated clock."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from benchmarks.figures import Figure, Size
from chargecard.rig.simulated import SimulatedPile
from chargecard.service.store import Event
from chargecard.sim.bay import VirtualCard
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam

TIMES = {"card_ms": 100, "sam_ms": 200, "adapter_ms": 16}
CARDS = {"purse": "purse", "Mifare": "m1-value"}
MIFARE_START_S = 1.5
_SPREAD_S = 2.25  # cards arrive evenly over this, which takes in one probe of the SAM


@dataclass(frozen=True)
class Wait:
    """Seconds from a card's arrival."""

    beep_s: float
    state_s: float  # `charging` or `settled`


def tap(pile: SimulatedPile, card: VirtualCard, after_s: float = 0.0) -> Wait:
    clock, bay = pile.clock, pile.bay
    arrival_s = clock.monotonic() + after_s
    beeps, states = [], []

    def hear(events: list[Event]) -> None:
        if any(event.get("state") in ("charging", "settled") for event in events):
            states.append(clock.monotonic())

    clock.call_at(arrival_s, lambda: bay.present(card))
    bay.on_signal.append(lambda _: beeps.append(clock.monotonic()))
    pile.host.listeners.append(hear)
    pile.run_until(lambda: beeps and states)
    pile.host.listeners.pop()
    bay.on_signal.pop()
    pile.lift()
    return Wait(beeps[0] - arrival_s, states[0] - arrival_s)


def _visits(pile: SimulatedPile, kind: str, count: int) -> dict[str, list[Wait]]:
    waits = defaultdict(list)
    for number in range(count):
        card = make_card(kind, uid=(0xC0000000 + number).to_bytes(4))
        after_s = _SPREAD_S * (number + 0.5) / count
        for visit in ("first", "next"):
            pile.controller.plug(1, 0)
            pile.run(0.1)  # the probe is due, so each spread begins at the same point
            waits[f"{visit} start"].append(tap(pile, card, after_s))
            pile.controller.stop(1, 0, "Local")
            pile.skip(10)
            pile.run(0.1)
            waits["payment"].append(tap(pile, card, after_s))
            pile.controller.unplug(1)
            pile.skip(120)
    return waits


def measure(size: Size, folder: Path) -> Iterator[Figure]:
    for name, kind in CARDS.items():
        (folder / kind).mkdir()
        bench = Bench(options=TIMES, sams={1: make_sam()})
        with SimulatedPile(folder / kind, bench=bench) as pile:
            visits = _visits(pile, kind, size.cards)
        for what, waits in visits.items():
            most = MIFARE_START_S if name == "Mifare" and what != "payment" else None
            beeps_s, states_s = [w.beep_s for w in waits], [w.state_s for w in waits]
            yield Figure(f"{name}, {what}: card to beep", median(beeps_s), "s", most=most)
            yield Figure("  worst", max(beeps_s), "s")
            yield Figure("  card to charging or settled", median(states_s), "s", most=most)
