"""One pile with its drivers, under a simulated clock. Nothing happens between calls."""

import random
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from math import inf

from billing.ledger.store import Ledger
from billing.lists import ListRow
from billing.lists_store import put_rows
from chargecard.rig.torture.facts import Purpose
from chargecard.rig.torture.forecourt import Forecourt, Turn
from chargecard.rig.torture.meter import Meter
from chargecard.rig.torture.outlet import Outlet
from chargecard.rig.torture.people import Driver, Habit
from chargecard.rig.torture.saboteur import Crash, Mishap, SabotagedLedger, Saboteur, Trouble
from chargecard.rig.torture.wallet import LISTED_UID, Wallet, Way
from chargecard.rig.torture.witness import AnyCard, Witness, number_of
from chargecard.rig.torture.workshop import Setup, Workshop
from chargecard.service.pile import Pile
from chargecard.service.refusals import RequestRefused
from chargecard.service.store import Event
from chargecard.settings import Settings, parse_settings
from chargecard.sim.bay import Operation
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_PIN, make_sam
from chargecard.sim.faults import Fault
from dcp_protocol.trace import TraceEvent

KEPT_FRAMES = 40
_PATIENCE_STEPS = 25
_MISSES_OF_A_SLIPPED_CARD = 3  # to any pile it has then left, and would come back as a new tap
_LIMIT_YUAN = 30  # on an account card that the controller accepts
_CLOCK_STEPS_MS = (-3_600_000, -5000, 90_000, 86_400_000, None)  # None goes to 1970 and back
_SET_MS = 1_767_578_400_000
_AT_HAND = "SELECT id FROM sessions WHERE is_open = 1 AND (card = ? OR state IN (?, ?, ?))"


class World:
    def __init__(self, workshop: Workshop, setup: Setup, seed: str) -> None:
        workshop.reset()
        self.workshop = workshop
        self.setup = setup
        self.tariff = workshop.tariffs[setup.prices]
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
        self.settings = self._settings()
        profile, draw = self.settings.cards.purse, self.chance.randbytes
        for slot in range(1, setup.sams + 1):
            strict = setup.sam_refuses_repeats
            sam = make_sam(slot, random=draw, profile=profile, refuses_repeats=strict)
            self.bay.insert_sam(slot, sam)
        self.witness = Witness(self.bay, bench.faults, workshop.path, setup.prices, setup.rating_kw)
        self.witness.reading_interval_ms = setup.reading_interval_s * 1000
        self.saboteur = Saboteur(self.bay, self.clock, self._meddle)
        self.wallet = Wallet(self.witness, profile, self.chance)
        self.outlets = [self._outlet(number + 1) for number in range(setup.connectors)]
        self.forecourt = Forecourt(self.outlets, self.chance, strict=setup.pairing == "strict")
        self.habits = Counter[Habit]()
        self.struck: set[str] = set()  # the sessions that were in hand when a fault fired
        self.refusal: str | None = None  # what the display said of the last tap
        self._fired = 0
        self._events: list[Event] = []
        self._news = False
        self._held_until_s = inf
        self.bay.before.append(self._lose_patience)
        self._list_account_card()
        self._pile = self._start()

    def close(self) -> None:
        self.witness.db.close()
        self.workshop.close()

    def enrol(self, cards: Sequence[AnyCard], habits: frozenset[Habit] = frozenset()) -> Driver:
        driver = Driver(len(self.forecourt.drivers), list(cards), habits)
        self.forecourt.drivers.append(driver)
        for card in cards:
            self.hand(driver, card)
        return driver

    def hand(self, driver: Driver, card: AnyCard) -> AnyCard:
        """Whatever this card pays for must be this driver's."""
        self.witness.drivers[number_of(card)] = driver.number
        return card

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

    def await_display(self) -> None:
        """A driver acts on what the display shows, and it waits for the controller's requests."""
        self.talk()
        while self.saboteur.ledger_failing or any(each.is_waiting for each in self.outlets):
            self.clock.sleep(1)
            self.step()

    @contextmanager
    def tap(
        self,
        driver: Driver,
        cards: Sequence[AnyCard],
        purpose: Purpose,
        outlet: Outlet | None = None,
        *,
        select: bool = False,
        until_s: float = inf,
    ) -> Iterator[None]:
        """Hold cards to the reader until nothing more happens, run the block, and lift them."""
        pile, self.refusal, self._held_until_s = self._pile, None, until_s
        if select and outlet:
            outlet.select()
            self.talk()
        self.forecourt.begin(Turn(driver, outlet, self.witness.tap(cards, purpose), select))
        self.bay.present(*cards)
        quiet = 0
        slipped = self.bay.mishaps + _MISSES_OF_A_SLIPPED_CARD
        for _ in range(_PATIENCE_STEPS):
            # A selection does not outlive the service, so that driver begins again.
            if self.bay.mishaps >= slipped or (select and self._pile is not pile):
                break
            quiet += not self.step()
            if quiet >= len(cards) ** 2 or self.bay.card is None:
                break
        yield
        self.bay.remove()
        for pause_s in (0.5, 0.5, 0):
            self.step()
            self.clock.sleep(pause_s)
        self.forecourt.turn = None

    def charge(self, seconds: int, *, report: bool = True) -> None:
        """Time passes, and each car whose contactor is closed takes up to 110% of the rating."""
        self.clock.sleep(seconds)
        most_dwh = self.setup.rating_kw * seconds * 11_000 // 3600
        for outlet in self.outlets:
            dwh = self.chance.choice((most_dwh, self.chance.randint(0, most_dwh)))
            outlet.flow(dwh, seconds)
            if report:
                outlet.report()
        if report:
            self.talk()

    def kill(self) -> None:
        self.saboteur.crashed = Trouble.POWER_CUT
        self._recover()

    def note(self, trouble: Trouble) -> None:
        self.saboteur.fired[trouble] += 1

    def _settings(self) -> Settings:
        setup, config = self.setup, self.bench.config
        sections = {
            "pile": {
                "connectors": setup.connectors,
                "max_power_kw": setup.rating_kw,
                "pairing": setup.pairing,
            },
            "ledger": {"reading_interval_s": setup.reading_interval_s},
            "reader": {"driver": setup.driver, "port": config.port, **config.options},
            "cards": {
                "prepay_amount": "20",
                "purse": setup.purse,
                "account": {"ask_controller": True},
            },
            "tariff": {"file": "tariff.toml"},
        }
        return parse_settings(sections, self.workshop.folder)

    def _outlet(self, number: int) -> Outlet:
        setup = self.setup
        meter = Meter(number * 12_345_678, setup.meter_step_wh * 10 or 1, setup.meter_refresh_s)
        return Outlet(
            number,
            meter,
            lambda: self._pile.controller,
            self.witness,
            self.clock,
            guarded=setup.guarded,
        )

    def _list_account_card(self) -> None:
        card, yuan = LISTED_UID.hex().upper(), self.setup.credit_yuan
        row = ListRow(card, "allowed", credit=None if yuan is None else f"{yuan}.00")
        if yuan is not None:
            self.witness.credit[card] = yuan * 100
        with Ledger(self.workshop.database, self.settings.pile.id).write() as transaction:
            put_rows(transaction.connection, [row])

    def _lose_patience(self, _: Operation) -> None:
        if self.bay.card and self.clock.monotonic() > self._held_until_s:
            self.bay.remove()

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
        shop = self.workshop
        ledger = SabotagedLedger(shop.database, self.settings.pile.id, self.saboteur)
        pile = Pile(self.settings, ledger, self.tariff, self.bench.wiring, self.chance.randbytes)
        pile.store.listeners.append(self._hear)
        return pile

    def _recover(self) -> None:
        self._restart()
        self.talk()

    def _restart(self) -> None:
        self.witness.crash(ledger_failing=self.saboteur.ledger_failing)
        self._pile.hardware.close()
        self.workshop.database.close()
        if self.saboteur.crashed is Trouble.POWER_CUT:
            self.bench.restart()
        self.saboteur.crashed, self.saboteur.ledger_failing = None, False
        self.clock.sleep(self.chance.choice((0.3, 3, 45)))
        self._pile = self._start()
        for outlet in self.outlets:
            outlet.report()

    def _hear(self, events: list[Event]) -> None:
        for event in events:
            if event["type"] == "card_refused":
                self.refusal = event["reason"]
            elif event["type"] == "session" or "request" in event:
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
                        self.witness.authorised[event["card"]] = _LIMIT_YUAN * 100
                    questions.authorize(event["request"], accept, Decimal(_LIMIT_YUAN))

    def _meddle(self, kind: Trouble) -> bool:
        with_car = [outlet for outlet in self.outlets if outlet.car and not outlet.silent]
        outlet = self.chance.choice(with_car or self.outlets)
        match kind:
            case Trouble.DISK_FULL | Trouble.DATABASE_LOCKED:
                self.witness.disturb()
                if not self.saboteur.ledger_failing:
                    self.witness.ledger_fails()
                return True
            case Trouble.CLOCK_STEP:
                self._step_clock()
                return True
            case Trouble.REQUEST_REPEATED:
                return outlet.repeat(lambda _: 0)
            case Trouble.REQUEST_REORDERED:
                return outlet.repeat(self.chance.randrange)
            case _ if outlet.silent:
                return False
            case Trouble.STOP_MIDWAY if outlet.session:
                outlet.stop()
            case Trouble.UNPLUG_MIDWAY if self.forecourt.unplug_midway(outlet):
                pass
            case Trouble.PLUG_MIDWAY if plugged := self.forecourt.plug_midway():
                outlet = plugged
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
        self.witness.step_clock_before_late_stop(each.last_session for each in self.outlets)
