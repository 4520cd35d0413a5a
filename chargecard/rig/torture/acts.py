"""What one driver does at the pile: start a charge, close it, pay a debt."""

from collections.abc import Sequence

from chargecard.rig.torture.facts import Purpose
from chargecard.rig.torture.outlet import Outlet
from chargecard.rig.torture.people import Car, Driver, Habit
from chargecard.rig.torture.witness import AnyCard, number_of
from chargecard.rig.torture.world import World

_WITHIN_THE_MINUTE_S = 40  # later than this, a tap with no car is no longer an afterthought
_DISPLAY_TIMEOUT_S = 180  # a driver whose car has waited longer plugs it in again
_HOPELESS = ("low_balance", "needs_unlock", "no_credit", "sam_busy")


def does(world: World, driver: Driver, habit: Habit) -> bool:
    """Nobody follows a habit every time."""
    if habit in driver.habits and world.chance.random() < 0.7:
        world.habits[habit] += 1
        return True
    return False


def owes(world: World, card: AnyCard) -> bool:
    """Whether the card has a session here that it must come back to finish."""
    world.witness.catch_up()
    watched = world.witness.cards.get(number_of(card))
    sessions = world.witness.open_sessions(number_of(card))
    return any(body.get("confirmed") or (watched and watched.locked) for body in sessions)


def start(
    world: World, driver: Driver, outlet: Outlet, card: AnyCard, *, tries: int, tap_first: bool
) -> None:
    """The driver tries until the car charges, and otherwise drives away."""
    forecourt = world.forecourt
    cards = _held(world, driver, card)
    select = does(world, driver, Habit.SELECTS)
    if outlet.car and world.clock.monotonic() - outlet.car.plugged_s > _DISPLAY_TIMEOUT_S:
        outlet.unplug()
    while tries:
        world.await_display()
        if outlet.car and (outlet.car.driver is not driver or outlet.car.card):
            return
        misleads = forecourt.strict and forecourt.stranger_waits(driver) and not select
        if not outlet.car and (misleads or not tap_first):
            outlet.plug(driver)
            continue
        with world.tap(driver, cards, Purpose.START, outlet, select=select):
            if not outlet.car:
                _plug_in(world, driver, outlet)
        tap_first = False
        if world.refusal in _HOPELESS:
            break
        if world.refusal == "choose_connector" and not select:
            select = True
        elif world.refusal != "one_card" or len(cards) == 1:
            tries -= 1
        # Out of the wallet comes the card that the pile has begun with.
        cards = [each for each in cards if world.witness.open_sessions(number_of(each))] or [card]
        cards = cards[:1]
    world.await_display()
    if outlet.car and outlet.car.driver is driver and not outlet.car.card:
        outlet.unplug()
        world.talk()


def close(world: World, outlet: Outlet, car: Car, *, tries: int) -> float | None:
    """The closing tap, repeated while the display asks for it. Returns when the last began."""
    driver, tapped_s = car.driver, None
    card = paying_card(car)
    for attempt in range(tries if card else 0):
        world.await_display()
        assert card is not None
        now_s = world.clock.monotonic()
        since_s = now_s if car.left_s is None else car.left_s
        if owes(world, card) and (world.wallet.locks(card) or outlet.session):
            since_s = now_s
        elif car.tapped or attempt or outlet.last_car is not car or world.wallet.locks(card):
            break
        cards = [card] if attempt else _held(world, driver, card, starting=False)
        with world.tap(driver, cards, Purpose.FINISH, until_s=since_s + _WITHIN_THE_MINUTE_S):
            tapped_s = since_s
    return tapped_s


def tap_again(world: World, car: Car, paid_s: float) -> None:
    """Within a minute of paying. With the car gone, not if the display asks for a stranger's."""
    driver, forecourt, card = car.driver, world.forecourt, paying_card(car)
    world.await_display()
    unmistakable = forecourt.free_outlet() and not forecourt.stranger_waits(driver)
    if card and (forecourt.outlet_of(driver) or unmistakable):
        cards = _held(world, driver, card, starting=False)
        with world.tap(driver, cards, Purpose.AGAIN, until_s=paid_s + _WITHIN_THE_MINUTE_S):
            pass


def pay(world: World, driver: Driver, card: AnyCard) -> None:
    with world.tap(driver, [card], Purpose.FINISH):
        pass


def paying_card(car: Car) -> AnyCard | None:
    """None for a car that charged on a stranger's card: its driver has nothing to close."""
    return next((card for card in car.driver.cards if number_of(card) == car.card), None)


def _held(
    world: World, driver: Driver, card: AnyCard, *, starting: bool = True
) -> Sequence[AnyCard]:
    if card not in driver.cards or not does(world, driver, Habit.TWO_CARDS):
        return [card]
    if not starting:  # a fault could hide the card that is meant, and no pile could know of it
        world.disarm()
    return world.chance.sample(driver.cards, len(driver.cards))


def _plug_in(world: World, driver: Driver, outlet: Outlet) -> None:
    """After the tap. Now and then another driver is quicker, at the other connector."""
    others = [each for each in world.outlets if each is not outlet and not each.car]
    if others and driver.habits and world.chance.random() < 0.25:
        world.bay.remove()
        others[0].plug(world.forecourt.newcomer(but=driver))
        world.talk()
    if not outlet.car:
        outlet.plug(driver)
    world.talk()
