"""The production service on an emulated reader, in one thread, under a simulated clock."""

import random
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from billing.session import Session
from chargecard.errors import Failure
from chargecard.service.controller import Controller
from chargecard.service.host import Host
from chargecard.service.pile import Pile
from chargecard.service.store import Event
from chargecard.settings import parse_settings
from chargecard.sim.bay import VirtualCard
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_sam

FLAT_TARIFF = """\
timezone = "Asia/Shanghai"
bands.flat = { electricity = "0.60", service = "0.40" }
periods = [{ from = "00:00", band = "flat" }]
"""


class SimulatedPile:
    """Nothing happens between calls: the reader's thread runs only inside `run` and `run_until`.

    `settings` holds sections of the settings file; the ledger and the tariff lie in `folder`.
    Without a `bench` the reader is a DCP with a SAM in each of two slots.
    """

    def __init__(
        self,
        folder: Path,
        *,
        settings: Mapping[str, Mapping[str, Any]] | None = None,
        tariff: str = FLAT_TARIFF,
        bench: Bench | None = None,
        seed: int = 0,
    ) -> None:
        self.random = random.Random(seed).randbytes
        self.bench = bench or Bench(sams={n: make_sam(n, random=self.random) for n in (1, 2)})
        self.clock, self.bay, self.faults = self.bench.clock, self.bench.bay, self.bench.faults
        self.events: list[Event] = []
        (folder / "tariff.toml").write_text(tariff, encoding="utf-8")
        config, sections = self.bench.config, dict(settings or {})
        reader = {"driver": config.driver, "port": config.port, **config.options}
        sections["reader"] = reader | dict(sections.get("reader", {}))
        self.settings = parse_settings({"tariff": {"file": "tariff.toml"}, **sections}, folder)
        self.host = Host(self.settings, self.bench.wiring, self.random)
        self.host.listeners.append(self.events.extend)
        self.host.open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.host.close()

    @property
    def pile(self) -> Pile:
        return self.host.pile

    @property
    def controller(self) -> Controller:
        return self.host.pile.controller

    def sessions(self) -> list[Session]:
        """As the ledger has them, newest first."""
        return self.pile.ledger.sessions(1000).sessions

    def step(self) -> None:
        self.clock.sleep(self.pile.step())

    def run(self, seconds: float) -> None:
        until_s = self.clock.monotonic() + seconds
        while self.clock.monotonic() < until_s:
            self.step()

    def run_until(self, condition: Callable[[], object], within_s: float = 30) -> None:
        until_s = self.clock.monotonic() + within_s
        while not condition():
            if self.clock.monotonic() >= until_s:
                last = self.events[-1] if self.events else "none"
                raise Failure(f"still waiting after {within_s} s; the last event was {last}")
            self.step()

    def skip(self, seconds: float) -> None:
        """Let time pass with no polls, which is far cheaper than `run`."""
        self.clock.sleep(seconds)

    def tap(
        self, card: VirtualCard, hold_s: float = 1.0, *, beside: Sequence[VirtualCard] = ()
    ) -> None:
        """Hold a card to the reader, then take it away until the pile has seen it go."""
        self.bay.present(card, *beside)
        self.run(hold_s)
        self.lift()

    def lift(self) -> None:
        self.bay.remove()
        self.run(self.settings.reader.removal_ms / 1000 + 0.7)

    def restart(self, down_s: float = 0) -> None:
        """Kill the service, so that it loses all that it had not stored, and start it again."""
        self.host.close()
        self.skip(down_s)
        self.host.open()
