"""A random day at the pile, and the one plain session that is swept."""

from functools import cached_property

from chargecard.rig.torture import acts
from chargecard.rig.torture.clerk import Clerk
from chargecard.rig.torture.facts import Purpose, require
from chargecard.rig.torture.mischief import draw_faults
from chargecard.rig.torture.neighbour import Neighbour
from chargecard.rig.torture.outlet import Outlet
from chargecard.rig.torture.people import Car, Driver, Habit
from chargecard.rig.torture.saboteur import Trouble
from chargecard.rig.torture.wallet import Way
from chargecard.rig.torture.witness import AnyCard, number_of
from chargecard.rig.torture.world import World
from chargecard.sim.mifare import MifareClassic

_RETURNS = 8
_TURNS_A_SESSION = 30
_DESK_SHARE, _NEIGHBOUR_SHARE = 0.2, 0.03  # of the drivers who come to charge
_PAST_ANY_WAIT_S = 70
_QUARTER_S, _HOUR_S = 900, 3600
_SPARE_WAYS = (Way.GREY_LOCK, Way.PREPAY, Way.STORED_VALUE, Way.ACCOUNT_ASKED)
_SHARES = dict.fromkeys(Habit, 0.3) | {Habit.WAITS_HOURS: 0.15, Habit.TAPS_TWICE: 0.4}


def plain_session(world: World, driver: Driver, *, tap_first: bool) -> None:
    """Plug, tap, charge, tap, unplug. A driver whose card does not start tries once more."""
    outlet = world.outlets[0]
    acts.start(world, driver, outlet, driver.cards[0], tries=2, tap_first=tap_first)
    world.charge(300)
    if outlet.last_car:
        acts.close(world, outlet, outlet.last_car, tries=1)
    outlet.unplug()
    world.talk()


def come_back(world: World, clerk: Clerk) -> None:
    """The faults stop, the cars leave, and each card returns until its sessions are closed."""
    world.disarm()
    for outlet in world.outlets:
        outlet.unplug()
    world.await_display()
    witness, drivers = world.witness, world.forecourt.drivers
    cards = {number_of(card): card for card in world.wallet.ways}
    for _ in range(_RETURNS):
        waiting = [cards.get(body["card"]) for body in witness.open_sessions()]
        if not any(waiting):
            break
        world.clock.sleep(_PAST_ANY_WAIT_S)
        world.step()
        for card in filter(None, waiting):
            clerk.release(card)
            if witness.open_sessions(number := number_of(card)):
                purpose = Purpose.FINISH if acts.owes(world, card) else Purpose.START
                with world.tap(drivers[witness.drivers[number]], [card], purpose):
                    pass
    clerk.finish_all()


class Day:
    """Drivers come and go, each with habits, and something goes wrong at nearly every tap."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._chance = chance = world.chance
        self._forecourt = world.forecourt
        self._clerk = Clerk(world)
        issue = world.wallet.issue
        for card in (
            issue(Way.GREY_LOCK, balance=200_000),
            issue(Way.GREY_LOCK, balance=chance.randrange(3000), refuses_first_proof=False),
            issue(Way.GREY_LOCK, balance=50_000, guards_debit=True, file_15_in_fci=False),
            issue(Way.PREPAY),
            issue(Way.PREPAY, balance=100_000),
            issue(Way.STORED_VALUE, balance=200_000),
            issue(Way.STORED_VALUE, balance=chance.randrange(3000)),
            issue(Way.ACCOUNT_LISTED),
            issue(Way.ACCOUNT_ASKED),
        ):
            habits = frozenset(habit for habit in Habit if chance.random() < _SHARES[habit])
            spare = [issue(chance.choice(_SPARE_WAYS))] if Habit.TWO_CARDS in habits else []
            world.enrol([card, *spare], habits)
        self._empty_purse = issue(Way.GREY_LOCK, balance=0)
        self._copies: dict[str, AnyCard] = {}

    def play(self, sessions: int) -> None:
        world = self._world
        world.step()
        for _ in range(sessions * _TURNS_A_SESSION):
            if len(world.struck) >= sessions:
                break
            outlet = self._chance.choice(world.outlets)
            if outlet.car is None:
                self._arrive(outlet)
            elif outlet.car.card:
                self._stay(outlet, outlet.car)
            else:
                self._start(outlet, outlet.car.driver)
        require(len(world.struck) >= sessions, "the pile has stopped starting sessions")
        come_back(world, self._clerk)

    @cached_property
    def _neighbour(self) -> Neighbour:
        return Neighbour(self._world)

    def _does(self, driver: Driver, habit: Habit) -> bool:
        return acts.does(self._world, driver, habit)

    def _arrive(self, outlet: Outlet) -> None:
        driver = self._forecourt.newcomer()
        if self._does(driver, Habit.DAWDLES):
            outlet.plug(driver)
            self._world.talk()
        else:
            self._start(outlet, driver, tap_first=self._does(driver, Habit.TAPS_FIRST))

    def _start(self, outlet: Outlet, driver: Driver, *, tap_first: bool = False) -> None:
        world, chance = self._world, self._chance
        card = chance.choice(driver.cards)
        self._run_errands(card)
        copy = self._copy_of(card)
        self._sabotage(driver, card, ending=False)
        self._try_copy(driver, card)
        tries = chance.choice((1, 2, 3, 3))
        if chance.random() < 0.02:
            world.note(Trouble.FORGED_CARD)
            card, tries = world.hand(driver, world.wallet.forge()), 1
        if self._forecourt.outlet_of(driver) not in (None, outlet):
            return
        acts.start(world, driver, outlet, card, tries=tries, tap_first=tap_first)
        if copy and outlet.session:
            self._keep_if_outdated(copy)
        car = outlet.car
        mine = car and car.driver is driver and outlet.session
        if car and mine and chance.random() < 0.15 and self._does(driver, Habit.TAPS_TWICE):
            acts.close(world, outlet, car, tries=1)

    def _stay(self, outlet: Outlet, car: Car) -> None:
        """The car charges, and its driver comes back to take it away."""
        world, chance, driver = self._world, self._chance, car.driver
        self._sabotage(driver, acts.paying_card(car) or driver.cards[0], ending=True)
        for _ in range(chance.choice((1, 1, 2))):
            self._maybe_glitch(outlet, 0.04)
            world.charge(chance.choice((5, 60, 300, _QUARTER_S)))
        lets_stop = self._does(driver, Habit.LETS_CAR_STOP)
        if lets_stop:
            outlet.stop()
        if self._does(driver, Habit.WAITS_HOURS):
            self._wait_hours(outlet, car)
        trouble = chance.random()
        if trouble < 0.03:
            self._fall_silent(outlet)
        elif trouble < 0.06:
            self._reboot()
        if (free := self._forecourt.free_outlet()) and chance.random() < 0.3:
            free.plug(self._forecourt.newcomer(but=driver))
        if outlet.last_car is car:
            self._leave(outlet, car)

    def _leave(self, outlet: Outlet, car: Car) -> None:
        world, chance, driver = self._world, self._chance, car.driver
        taps = not self._does(driver, Habit.NO_CLOSING_TAP)
        if not taps or self._does(driver, Habit.UNPLUGS_FIRST):
            self._maybe_glitch(outlet, 0.04)
            outlet.unplug()
            world.clock.sleep(chance.choice((0, 20)))
        paid_s = acts.close(world, outlet, car, tries=chance.choice((1, 2, 3))) if taps else None
        again_s = paid_s if paid_s and self._does(driver, Habit.TAPS_TWICE) else None
        if again_s and chance.random() < 0.3:
            acts.tap_again(world, car, again_s)
        if outlet.car is car:
            outlet.unplug()
        world.talk()
        if again_s and not self._forecourt.outlet_of(driver):
            acts.tap_again(world, car, again_s)
        if card := acts.paying_card(car):
            self._try_copy(driver, card)
            if taps and world.wallet.locks(card) and not self._forecourt.outlet_of(driver):
                world.await_display()
                if acts.owes(world, card) and chance.random() < 0.5:
                    acts.pay(world, driver, card)

    def _wait_hours(self, outlet: Outlet, car: Car) -> None:
        """The car is full. Its controller may go on reading the meter, which may then jump."""
        world, chance = self._world, self._chance
        car.full = True
        for _ in range(chance.randint(8, 14)):
            world.charge(_QUARTER_S)
        if outlet.session and chance.random() < 0.5:
            world.note(Trouble.METER_JUMP)
            outlet.meter.jumped_dwh += self._beyond_belief_dwh()
            car.full = chance.random() < 0.5
            outlet.report()
            world.talk()
            world.charge(60)
        world.step()

    def _beyond_belief_dwh(self) -> int:
        """An hour and a half at the rating: too much for any one reading, but not for a pause."""
        return self._world.setup.rating_kw * 15_000

    def _maybe_glitch(self, outlet: Outlet, share: float) -> None:
        chance, meter = self._chance, outlet.meter
        if not outlet.session or meter.glitches or chance.random() >= share:
            return
        if chance.random() < 0.5:
            self._world.note(Trouble.METER_ZEROS)
            meter.glitches += [0] * chance.randint(1, 3)
        else:
            self._world.note(Trouble.METER_SPIKE)
            meter.glitches.append(
                meter.register_dwh + self._beyond_belief_dwh() * chance.randint(1, 99)
            )

    def _fall_silent(self, outlet: Outlet) -> None:
        """The power fails after some unreported energy, and the controller is slow to return."""
        world = self._world
        world.note(Trouble.CONTROLLER_SILENT)
        world.charge(10, report=False)
        outlet.silent = True
        world.kill()
        world.clock.sleep(_PAST_ANY_WAIT_S)
        world.step()
        outlet.silent = False
        world.talk()

    def _reboot(self) -> None:
        """The controller dies. When it is back, each car is there, gone or another."""
        world, chance = self._world, self._chance
        # Readings that wait to be stored are lost only if the service dies with the controller.
        last_readings = chance.randrange(8) if world.setup.reading_interval_s else 0
        for _ in range(last_readings):
            world.charge(5)
        world.await_display()
        world.note(Trouble.CONTROLLER_REBOOT)
        world.charge(10, report=False)
        for outlet in world.outlets:
            outlet.silent = True
        if last_readings:
            world.kill()
        world.clock.sleep(chance.choice((_PAST_ANY_WAIT_S, 6 * _HOUR_S)))
        world.step()
        for outlet in world.outlets:
            found = (outlet.car.driver, self._forecourt.newcomer()) if outlet.car else ()
            outlet.boot(chance.choice((*found, None)))
        world.talk()

    def _copy_of(self, card: AnyCard) -> AnyCard | None:
        """Only a Mifare card can be copied. A purse's keys cannot be read."""
        self._world.witness.catch_up()
        watched = self._world.witness.cards.get(number_of(card))
        if isinstance(card, MifareClassic) and watched and not watched.locked:
            return MifareClassic.restore(card.dump())
        return None

    def _keep_if_outdated(self, copy: AnyCard) -> None:
        """From its original's next charge on, a copy must neither start nor settle a session."""
        sessions = self._world.witness.open_sessions(number_of(copy))
        if any(body["state"] == "charging" for body in sessions):
            self._copies[number_of(copy)] = copy

    def _try_copy(self, driver: Driver, card: AnyCard) -> None:
        if (copy := self._copies.get(number_of(card))) and self._chance.random() < 0.15:
            self._world.note(Trouble.ROLLED_BACK_COPY)
            acts.pay(self._world, driver, copy)

    def _run_errands(self, card: AnyCard) -> None:
        world, chance = self._world, self._chance
        self._clerk.release(card)
        watched = world.witness.cards.get(number_of(card))
        unfinished = world.witness.open_sessions(number_of(card))
        if chance.random() < _DESK_SHARE:
            self._clerk.serve(card)
        if watched and chance.random() < _NEIGHBOUR_SHARE * (4 if unfinished else 1):
            self._neighbour.serve(card)
        if watched and chance.random() < (0.6 if unfinished or watched.balance < 2000 else 0.05):
            # A dozen uses push this pile's transaction out of the card's log.
            times = chance.choice((1, 1, 1, 2, 3, 12) if unfinished else (1,))
            if world.wallet.use_elsewhere(card, times):
                world.note(Trouble.USED_ELSEWHERE)

    def _sabotage(self, driver: Driver, card: AnyCard, *, ending: bool) -> None:
        """The card of a swap is the next in the queue: one that has come to pay, if any has."""
        world, wallet = self._world, self._world.wallet
        world.disarm()
        debts = {body["card"] for body in world.witness.open_sessions() if body.get("confirmed")}
        others = (each for each in wallet.ways if each not in driver.cards and wallet.locks(each))
        debtors = [each for each in others if number_of(each) in debts]
        other = self._chance.choice([self._empty_purse, *debtors])
        serial = world.bench.cable is not None
        for fault in draw_faults(
            self._chance, wallet.ways[card], other, ending=ending, serial=serial
        ):
            world.arm(fault)
