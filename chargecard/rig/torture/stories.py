"""What the drivers do: a random day at the pile, and the one plain session that is swept."""

import random
from collections.abc import Callable

from chargecard.rig.torture.outlet import Outlet
from chargecard.rig.torture.saboteur import AT_COMMAND, AT_COMMIT, CRASHES, Mishap, Trouble
from chargecard.rig.torture.wallet import Way
from chargecard.rig.torture.witness import AnyCard, number_of, require
from chargecard.rig.torture.world import Setup, World
from chargecard.sim.faults import CARD_FAULTS, LINE_FAULTS, Fault, FaultKind
from chargecard.sim.mifare import MifareClassic

_RETURNS = 8
_TURNS_A_SESSION = 30
_PAST_ANY_WAIT_S = 70
_MIFARE_AIMS = ("write", "write", "write", "read", "authenticate", "80FA")
# The commands at which money is at stake: when a session starts, and when it ends.
_AIMS = {
    Way.GREY_LOCK: (
        ("E0CA", "E07A", "E040", "E07C", "E07C", "E042", "E042"),
        ("E0CA00", "E044", "E044", "E046", "E07E", "E07E", "E07E", "E0CA01"),
    ),
    Way.PREPAY: (("8050", "8070", "8054", "8054", "8072"), ("00A4",)),
    Way.STORED_VALUE: (_MIFARE_AIMS, _MIFARE_AIMS),
}
_HOLDS_A_MAC = ("E040", "E07C", "E044", "E046", "8070", "8054", "80FA")
_HABITS: dict[str, tuple[dict[str, object], ...]] = {
    "dcp": ({}, {}, {"latency_ms": 8}, {"latency_ms": 30}),
}
_FRAMES: dict[str, tuple[str, ...]] = {
    "sam8": ("basic", "compact"),
    "zlg600a": ("classic", "addressed"),
}


def random_setup(driver: str, chance: random.Random) -> Setup:
    frame = {"frame": chance.choice(_FRAMES[driver])} if driver in _FRAMES else {}
    return Setup(
        driver,
        options=chance.choice(_HABITS.get(driver, ({},))),
        reader_options=frame,
        purse={"needs_pin": chance.random() < 0.25, "mutual_authentication": chance.random() < 0.1},
        sams=2 if driver in ("dcp", "sam8") and chance.random() < 0.7 else 1,
        t0=chance.random() < 0.15,
        sam_refuses_repeats=chance.random() < 0.7,
        guarded=chance.random() < 0.5,
    )


def plain_session(world: World, card: AnyCard, *, tap_first: bool) -> None:
    """Plug, tap, charge, tap, unplug. A driver whose card does not start tries once more."""
    outlet = world.outlets[0]
    if not tap_first:
        outlet.plug()
        world.talk()
    for _ in range(2):
        world.tap(card)
        if not outlet.car:
            outlet.plug()
            world.talk()
        world.lift()
        if outlet.session:
            break
    world.charge(300)
    world.tap(card)
    outlet.unplug()
    world.talk()


def come_back(world: World) -> None:
    """The faults stop, the cars leave, and each card returns until its sessions are closed."""
    world.disarm()
    world.bay.remove()
    for outlet in world.outlets:
        if outlet.car:
            outlet.unplug()
    world.talk()
    cards = {number_of(card): card for card in world.wallet.ways}
    for _ in range(_RETURNS):
        waiting = [cards.get(body["card"]) for body in world.witness.open_sessions()]
        if not any(waiting):
            return
        world.clock.sleep(_PAST_ANY_WAIT_S)
        for card in filter(None, waiting):
            world.lift()
            world.wallet.visit_desk(card)
            if world.witness.open_sessions(number_of(card)):
                world.tap(card)


class Day:
    """Drivers come and go at two connectors, and something goes wrong at nearly every tap."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._chance = chance = world.chance
        issue = world.wallet.issue
        self._cards = [
            issue(Way.GREY_LOCK, balance=200_000),
            issue(Way.GREY_LOCK, balance=chance.randrange(3000), refuses_first_proof=False),
            issue(Way.GREY_LOCK, balance=50_000, guards_debit=True, file_15_in_fci=False),
            issue(Way.PREPAY),
            issue(Way.PREPAY, balance=100_000),
            issue(Way.STORED_VALUE, balance=200_000),
            issue(Way.STORED_VALUE, balance=chance.randrange(3000)),
            issue(Way.ACCOUNT_LISTED),
            issue(Way.ACCOUNT_ASKED),
        ]
        self._drivers: dict[Outlet, AnyCard] = {}
        self._copies: dict[str, AnyCard] = {}
        self._kinds = (*CARD_FAULTS, *(LINE_FAULTS if world.bench.cable else ()))

    def play(self, sessions: int) -> None:
        world = self._world
        world.step()
        for _ in range(sessions * _TURNS_A_SESSION):
            if len(world.struck) >= sessions:
                break
            outlet = self._chance.choice(world.outlets)
            if outlet.car:
                self._leave(outlet)
            else:
                self._arrive(outlet)
        require(len(world.struck) >= sessions, "the pile has stopped starting sessions")
        come_back(world)

    def _arrive(self, outlet: Outlet) -> None:
        world, chance = self._world, self._chance
        busy = [card for each, card in self._drivers.items() if each.car]
        card = self._drivers[outlet] = chance.choice([c for c in self._cards if c not in busy])
        self._run_errands(card)
        copy = self._copy_of(card)
        forged = chance.random() < 0.02
        self._sabotage(card, ending=False)
        if forged:
            world.note(Trouble.FORGED_CARD)
            card = world.wallet.forge()
        if chance.random() < 0.85:
            outlet.plug()
            world.talk()
        for _ in range(chance.choice((1, 2, 3, 3))):
            self._try_copy(card)
            self._present(card)
            if not outlet.car:
                outlet.plug()
                world.talk()
            if outlet.session or forged:
                break
        if not outlet.session:
            outlet.unplug()
            world.talk()
        elif copy:
            self._keep_if_outdated(copy)

    def _leave(self, outlet: Outlet) -> None:
        world, chance = self._world, self._chance
        card = self._drivers.get(outlet) or chance.choice(self._cards)
        self._sabotage(card, ending=True)
        for _ in range(chance.choice((1, 1, 2))):
            world.charge(chance.choice((5, 60, 300, 900)))
        manner = chance.random()
        if manner < 0.04:
            self._fall_silent(outlet)
        elif manner < 0.6:
            self._present(card)
        elif manner < 0.8:
            outlet.stop()
        if outlet.car:
            outlet.unplug()
        world.talk()
        self._try_copy(card)
        if world.witness.open_sessions(number_of(card)) and chance.random() < 0.75:
            self._present(card)

    def _present(self, card: AnyCard) -> None:
        self._world.tap(card)
        if self._chance.random() < 0.1:  # put straight back, as a driver in doubt does
            self._world.tap(card)
        self._world.lift()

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

    def _try_copy(self, card: AnyCard) -> None:
        if (copy := self._copies.get(number_of(card))) and self._chance.random() < 0.15:
            self._world.note(Trouble.ROLLED_BACK_COPY)
            self._present(copy)

    def _run_errands(self, card: AnyCard) -> None:
        world, chance = self._world, self._chance
        world.wallet.visit_desk(card)
        watched = world.witness.cards.get(number_of(card))
        unfinished = world.witness.open_sessions(number_of(card))
        if watched and chance.random() < (0.6 if unfinished or watched.balance < 2000 else 0.05):
            # A dozen uses push this pile's transaction out of the card's log.
            times = chance.choice((1, 1, 1, 2, 3, 12) if unfinished else (1,))
            if world.wallet.use_elsewhere(card, times):
                world.note(Trouble.USED_ELSEWHERE)

    def _fall_silent(self, outlet: Outlet) -> None:
        """The power fails after some unreported energy, and the controller is slow to return."""
        world = self._world
        world.note(Trouble.CONTROLLER_SILENT)
        world.clock.sleep(10)
        outlet.flow(2000)
        outlet.silent = True
        world.kill()
        world.clock.sleep(_PAST_ANY_WAIT_S)
        world.step()
        outlet.silent = False
        world.talk()

    def _sabotage(self, card: AnyCard, *, ending: bool) -> None:
        self._world.disarm()
        makers: tuple[Callable[[], Fault | Mishap], ...] = (
            lambda: self._fault(card, ending),
            self._mishap,
        )
        for _ in range(self._chance.choice((1, 1, 2, 2, 3))):
            self._world.arm(makers[self._chance.random() < 0.4]())

    def _mishap(self) -> Mishap:
        chance = self._chance
        kind = chance.choice((*AT_COMMIT, *AT_COMMAND))
        nth = chance.randint(1, 7 if kind in AT_COMMIT else chance.choice((9, 9, 24)))
        again = chance.randint(1, 30) if kind in CRASHES and chance.random() < 0.3 else 0
        return Mishap(kind, nth, chance.choice((1, 1, 2, 6)), again)

    def _fault(self, card: AnyCard, ending: bool) -> Fault:
        chance = self._chance
        aims = _AIMS.get(self._world.wallet.ways[card], ((), ()))[ending]
        kind = chance.choice(self._kinds + CARD_FAULTS[1:4])
        if kind is FaultKind.WRONG_MAC:
            aims = tuple(aim for aim in aims if aim in _HOLDS_A_MAC)
        elif "write" in aims and chance.random() < 0.15:
            kind, aims = FaultKind.TORN_WRITE, ("write",)
        aim = chance.choice(aims) if aims and chance.random() < 0.75 else ""
        is_apdu = aim[:1] in ("E", "8", "0")
        return Fault(
            kind,
            apdu=bytes.fromhex(aim) if is_apdu else None,
            operation=aim if aim and not is_apdu else None,
            exchange=1 if aim else chance.randint(1, 14),
            nth=chance.randint(1, 4 if aim != "write" else 2) if aim in _MIFARE_AIMS else 1,
            times=1 if kind is FaultKind.WRONG_MAC else chance.choice((1, 1, 1, 1, 2, 3, 5)),
            at_byte=chance.choice((None, chance.randrange(64))),
            delay_ms=chance.choice((None, None, 3, 12, 40, 300, 1100, 2600)),
            card=chance.choice(self._cards) if kind is FaultKind.SWAP else None,
        )
