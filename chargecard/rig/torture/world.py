"""One pile with its drivers, under a simulated clock. Nothing happens between calls."""

import random
import shutil
from collections import deque
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from billing.ledger.store import Ledger
from billing.lists import ListRow
from billing.lists_store import put_rows
from billing.tariff import load_tariff
from chargecard.rig.torture.audit import TARIFF
from chargecard.rig.torture.outlet import Outlet
from chargecard.rig.torture.saboteur import Crash, Mishap, SabotagedLedger, Saboteur, Trouble
from chargecard.rig.torture.wallet import LISTED_UID, Wallet, Way
from chargecard.rig.torture.witness import AnyCard, Witness, number_of
from chargecard.service.pile import Pile
from chargecard.service.refusals import RequestRefused
from chargecard.service.store import Event
from chargecard.settings import parse_settings
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_PIN, make_sam
from chargecard.sim.faults import Fault
from dcp_protocol.trace import TraceEvent

KEPT_FRAMES = 40
_PATIENCE_STEPS = 25
_CLOCK_STEPS_MS = (-3_600_000, -5000, 90_000, 86_400_000, None)  # None goes to 1970 and back
_SET_MS = 1_767_578_400_000
_AT_HAND = "SELECT id FROM sessions WHERE is_open = 1 AND (card = ? OR state IN (?, ?, ?))"


class Workshop:
    """One process's folder. Each world starts on a fresh copy of a ledger that is made once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path, self._blank = folder / "ledger.db", folder / "blank.db"
        (folder / "tariff.toml").write_text(TARIFF, encoding="utf-8")
        self.tariff = load_tariff(folder / "tariff.toml")
        with closing(Ledger.open(f"sqlite:///{self.path}", "P0001")) as ledger:
            with ledger.write() as transaction:
                put_rows(transaction.connection, [ListRow(LISTED_UID.hex().upper(), "allowed")])
            # Closing it drops the connections, and keeps the compiled SQL for the next world.
            self.database = ledger.database
        shutil.copyfile(self.path, self._blank)

    def reset(self) -> None:
        self.database.close()
        for suffix in ("-wal", "-shm"):
            Path(f"{self.path}{suffix}").unlink(missing_ok=True)
        shutil.copyfile(self._blank, self.path)


@dataclass(frozen=True)
class Setup:
    driver: str
    options: Mapping[str, object] = field(default_factory=dict)  # the emulator's
    reader_options: Mapping[str, object] = field(default_factory=dict)
    purse: Mapping[str, object] = field(default_factory=dict)
    sams: int = 1
    t0: bool = False
    sam_refuses_repeats: bool = True
    guarded: bool = True


class World:
    def __init__(self, workshop: Workshop, setup: Setup, seed: str) -> None:
        workshop.reset()
        self._workshop = workshop
        self.chance = random.Random(seed)
        self.frames: deque[TraceEvent] = deque(maxlen=KEPT_FRAMES)
        self.bench = bench = Bench(
            setup.driver,
            options=setup.options,
            reader_options=setup.reader_options,
            t0=setup.t0,
            trace=self.frames.append,
        )
        self.clock, self.bay = bench.clock, bench.bay
        reader = {"driver": setup.driver, "port": bench.config.port, **bench.config.options}
        cards = {"prepay_amount": "20", "purse": setup.purse, "account": {"ask_controller": True}}
        sections = {"reader": reader, "cards": cards, "pile": {"connectors": 2}}
        self._settings = parse_settings(
            {"tariff": {"file": "tariff.toml"}, **sections}, workshop.folder
        )
        profile, draw = self._settings.cards.purse, self.chance.randbytes
        for slot in range(1, setup.sams + 1):
            strict = setup.sam_refuses_repeats
            sam = make_sam(slot, random=draw, profile=profile, refuses_repeats=strict)
            self.bay.insert_sam(slot, sam)
        self.witness = Witness(self.bay, bench.faults, workshop.path)
        self.saboteur = Saboteur(self.bay, self.clock, self._meddle)
        self.wallet = Wallet(self.witness, profile, self.chance)
        self.outlets = [
            Outlet(
                n, lambda: self._pile.controller, self.witness, self.clock, guarded=setup.guarded
            )
            for n in (1, 2)
        ]
        self.struck: set[str] = set()  # the sessions that were in hand when a fault fired
        self._fired = 0
        self._events: list[Event] = []
        self._news = False
        self._pile = self._start()

    def close(self) -> None:
        self.witness.db.close()
        self._workshop.database.close()

    def arm(self, fault: Fault | Mishap) -> None:
        if isinstance(fault, Fault):
            self.bench.faults.inject(fault)
        else:
            self.saboteur.arm(fault)

    def disarm(self) -> None:
        self.bench.faults.clear()
        self.saboteur.clear()

    def step(self) -> bool:
        """One turn of the reader's thread and one of the controller. False if all was quiet."""
        at_hand = self._at_hand() if self.bay.card else []
        try:
            rest_s = self._pile.step()
            self.clock.sleep(rest_s)
            busy = self._news or not rest_s or self._pile.hardware.reader_fault is not None
            if self._news or any(outlet.is_waiting for outlet in self.outlets):
                self.talk()
        except Crash:
            self._recover()
            busy = True
        self._count_struck(at_hand)
        return busy

    def talk(self) -> None:
        """The controller sends what it has to send, and answers the service's questions."""
        while True:
            try:
                for outlet in self.outlets:
                    outlet.tend()
                self._answer()
                return
            except Crash:
                self._restart()

    def tap(self, card: AnyCard) -> None:
        """Hold a card to the reader until nothing more happens, or a fault takes it away."""
        self.bay.present(card)
        for _ in range(_PATIENCE_STEPS):
            if not self.step() or self.bay.card is None:
                break

    def lift(self) -> None:
        self.bay.remove()
        for pause_s in (0.5, 0.5, 0):
            self.step()
            self.clock.sleep(pause_s)

    def charge(self, seconds: int) -> None:
        """Time passes, and every car whose contactor is closed takes up to 108 kW."""
        self.clock.sleep(seconds)
        for outlet in self.outlets:
            outlet.flow(self.chance.randrange(300 * seconds + 1))
            outlet.report()
        self.talk()

    def kill(self) -> None:
        self.saboteur.crashed = Trouble.POWER_CUT
        self._recover()

    def note(self, trouble: Trouble) -> None:
        self.saboteur.fired[trouble] += 1

    def _at_hand(self) -> list[str]:
        card = self.bay.card
        number = number_of(card) if isinstance(card, AnyCard) else ""
        rows = self.witness.db.execute(_AT_HAND, (number, "locking", "charging", "stopping"))
        return [name for (name,) in rows]

    def _count_struck(self, at_hand: list[str]) -> None:
        fired = self.bench.faults.fired.total() + self.saboteur.fired.total()
        if fired != self._fired:
            self._fired = fired
            self.struck.update(at_hand, self._at_hand())

    def _start(self) -> Pile:
        shop = self._workshop
        ledger = SabotagedLedger(shop.database, self._settings.pile.id, self.saboteur)
        pile = Pile(self._settings, ledger, shop.tariff, self.bench.wiring, self.chance.randbytes)
        pile.store.listeners.append(self._hear)
        return pile

    def _recover(self) -> None:
        self._restart()
        self.talk()

    def _restart(self) -> None:
        self.witness.disturb()
        self._pile.hardware.close()
        self._workshop.database.close()
        if self.saboteur.crashed is Trouble.POWER_CUT:
            self.bench.restart()
        self.saboteur.crashed = None
        self.clock.sleep(self.chance.choice((0.3, 3, 45)))
        self._pile = self._start()
        for outlet in self.outlets:
            outlet.report()

    def _hear(self, events: list[Event]) -> None:
        for event in events:
            if event["type"] == "session" or "request" in event:
                self._events.append(event)
                self._news = True

    def _answer(self) -> None:
        events, self._events, self._news = self._events, [], False
        questions = self._pile.questions
        for event in events:
            with suppress(RequestRefused):
                if event["type"] == "pin_required":
                    questions.give_pin(event["request"], TEST_PIN)
                elif event["type"] == "authorization_required":
                    ways = self.wallet.ways.items()
                    known = (number_of(card) for card, way in ways if way is Way.ACCOUNT_ASKED)
                    if accept := event["card"] in known:
                        self.witness.authorised.add(event["card"])
                    questions.authorize(event["request"], accept, Decimal(30))

    def _meddle(self, kind: Trouble) -> bool:
        with_car = [outlet for outlet in self.outlets if outlet.car]
        outlet = self.chance.choice(with_car or self.outlets)
        match kind:
            case Trouble.DISK_FULL | Trouble.DATABASE_LOCKED:
                self.witness.disturb()
                return True
            case Trouble.CLOCK_STEP:
                self._step_clock()
                return True
            case Trouble.REQUEST_REPEATED:
                return outlet.repeat(lambda _: 0)
            case Trouble.REQUEST_REORDERED:
                return outlet.repeat(self.chance.randrange)
            case Trouble.STOP_MIDWAY if outlet.session:
                outlet.stop()
            case Trouble.UNPLUG_MIDWAY if outlet.car:
                outlet.unplug()
            case Trouble.PLUG_MIDWAY if len(with_car) < len(self.outlets):
                outlet = next(each for each in self.outlets if not each.car)
                outlet.plug()
            case _:
                return False
        outlet.tend()
        return True

    def _step_clock(self) -> None:
        by_ms = self.chance.choice(_CLOCK_STEPS_MS)
        if self.clock.wall_ms() < _SET_MS // 2:
            by_ms = _SET_MS
        self.clock.step_wall(-_SET_MS + 86_400_000 if by_ms is None else by_ms)
        self.witness.disturb(clock=True)
