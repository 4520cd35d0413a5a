"""The auditor's verdict, once the faults have stopped and every card has come back."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from chargecard.rig.torture.facts import Body, Cause, Purpose, Supply, Tap, fen, require
from chargecard.rig.torture.price_list import PLAIN
from chargecard.rig.torture.reckoning import cost_bounds, exact_cost, leeway
from chargecard.rig.torture.witness import Watched, Witness
from chargecard.sim.purse import VirtualPurse
from chargecard.sim.purse_memory import GMAC_TRIES, LOG_RECORDS, PIN_TRIES

TARIFF = PLAIN.toml()  # what a witness expects, unless it is given other prices


def audit(witness: Witness, unbilled_dwh: Counter[str] | None = None) -> Counter[str]:
    """Raises `Violation`. Returns how the sessions ended, with every doubtful outcome counted.

    The energy that was not billed is added to `unbilled_dwh`, by cause.
    """
    witness.catch_up()
    histories, receivables = _by("id", witness.entries("session")), witness.entries("receivable")
    require(witness.supplies.keys() <= histories.keys(), "a session with energy left the ledger")
    outcomes = Counter(_check_taps(witness, list(histories.values())))
    owed, adjustments = Counter[str](), witness.entries("adjustment")
    for name, history in histories.items():
        if name in witness.unlocked and "debit_presumed" in _flags(history[-1]):
            # The pile calls it disputed. `accounts` checks that the fleet's books count it once.
            history[-1] = history[-1] | {"debited": 0}
            outcomes["presumed_but_paid_elsewhere"] += 1
        last, late = history[-1], [body for body in receivables if body["session"] == name]
        outcomes.update(_check_end(witness, history))
        if supply := witness.supplies.get(name):
            causes = _unbilled(name, supply, _billed_dwh(last, late))
            if unbilled_dwh is not None:
                unbilled_dwh.update({cause.value: dwh for cause, dwh in causes.items()})
            outcomes.update(["energy_unbilled"] if causes else [])
            _check_record(witness, last)
            outcomes.update(_check_price(witness, history, late))
            debt = owed[last["card"]] - _cleared_before(adjustments, history[0])
            outcomes.update(_check_funds(witness, last, late, debt))
        else:
            billed = _cost(last, late) or _billed_dwh(last, late)
            require(not billed, f"session {name} is billed, but got no energy")
        owed[last["card"]] += sum(fen(body, "amount") for body in (last, *late))
        _check_payment(witness, last)
    by_card = _by("card", [history[-1] for history in histories.values()])
    for number, watched in witness.cards.items():
        outcomes.update(_check_card(number, watched, by_card[number]))
    return outcomes


def _by(key: str, bodies: list[Body]) -> dict[str, list[Body]]:
    groups: dict[str, list[Body]] = defaultdict(list)
    for body in bodies:
        groups[body[key]].append(body)
    return groups


def _check_taps(witness: Witness, histories: list[list[Body]]) -> Iterator[str]:
    """Each session is what its driver meant by the tap, and for that driver's car."""
    started = Counter[Tap]()
    for history in histories:
        first, last = history[0], history[-1]
        name, tap = first["id"], _tap_before(witness, first)
        require(tap.purpose is not Purpose.FINISH, f"a closing tap started session {name}")
        if tap.purpose is Purpose.AGAIN:
            # With its car still plugged in, the driver may well want more.
            own = first["connector"] == tap.connector and "any_connector" not in _flags(first)
            require(own or tap.guess, f"an extra tap started session {name} for the next car")
            yield "started_by_extra_tap"
        started[tap] += last.get("confirmed", False)
        require(started[tap] <= 1, f"one presentation started session {name} and another")
        if supply := witness.supplies.get(name):
            own = witness.drivers.get(supply.car) == witness.drivers.get(first["card"])
            require(own or tap.guess, f"session {name} paid for another driver's car")
            if tap.guess:
                yield "guessed_right" if own else "guessed_wrong"
    confirmations = (_first(history, "confirmed") for history in histories)
    served = {_tap_before(witness, body) for body in confirmations if body}
    for history in histories:
        lost = next((body for body in history if "unconfirmed" in _flags(body)), None)
        if lost and _tap_before(witness, lost) not in served:
            yield "unconfirmed"
            if "sam_lost_lock" in _flags(history[-1]):
                yield "unconfirmed_and_sam_lost_lock"


def _first(history: list[Body], field: str) -> Body | None:
    return next((body for body in history if body.get(field)), None)


def _flags(body: Body) -> list[str]:
    return list(body.get("flags", ()))


def _tap_before(witness: Witness, body: Body) -> Tap:
    taps = [tap for tap in witness.taps[body["card"]] if tap.after_seq < body["seq"]]
    require(taps, f"session {body['id']} is of a card that was never presented")
    return taps[-1]


def _check_end(witness: Witness, history: list[Body]) -> Iterator[str]:
    last = history[-1]
    name, state = last["id"], last["state"]
    if last["card"] in witness.forgeries:
        yield "forged_card"
        return
    require(state in ("settled", "void"), f"session {name} is still {state}")
    ends = sum(body["state"] in ("settled", "void") for body in history)
    require(ends == 1, f"session {name} was closed {ends} times")
    yield from (state, f"by_{last['scheme']}")
    yield from (f"flag_{flag}" for flag in _flags(last))
    if stuck := next((body for body in history if body["state"] == "needs_unlock"), None):
        require(fen(stuck, "amount") == fen(last, "amount"), f"session {name} changed its amount")
        cause = _cause_of_unlock(witness, stuck)
        yield f"needs_unlock_{cause}" if name in witness.unlocked else "needs_unlock_never_locked"


def _cause_of_unlock(witness: Witness, body: Body) -> str:
    evidence = body["evidence"]
    name = f"{evidence['when']}{evidence['offline_seq']:04X}{body['card'][-16:]}"
    lock = witness.sam_locks[name]
    if lock.lost:
        return lock.lost
    # The card left before it had proved its lock, and the SAM went to the next driver.
    torn = evidence.get("mac2") == evidence.get("mac2_refused") and not lock.certified
    require(torn and lock.rivalled, f"session {body['id']} needs an unlock, but no lock was lost")
    return "torn_lock"


def _billed_dwh(last: Body, late: list[Body]) -> int:
    return sum(body.get("energy_dwh", 0) for body in (last.get("bill", {}), *late))


def _cost(last: Body, late: list[Body]) -> int:
    return sum(fen(body, "amount") + fen(body, "overrun") for body in (last, *late))


def _unbilled(name: str, supply: Supply, billed_dwh: int) -> Counter[Cause]:
    """All that the meter counted is billed, but for what a known cause kept from the pile."""
    require(billed_dwh <= supply.dwh, f"session {name}: {billed_dwh} dWh billed of {supply.dwh}")
    causes, left_dwh = Counter[Cause](), supply.dwh - billed_dwh
    for cause, dwh in reversed(supply.excused.items()):
        causes[cause] = min(dwh, left_dwh)
        left_dwh -= causes[cause]
    require(not left_dwh, f"session {name}: {left_dwh} dWh of {supply.dwh} unbilled, with no cause")
    return +causes


def _check_record(witness: Witness, last: Body) -> None:
    """What a faulty meter reported beyond the truth is on record as not billed, and no more."""
    name, false_dwh = last["id"], witness.supplies[last["id"]].false_dwh
    if name not in witness.disturbed and false_dwh >= 0:
        dwh = sum(last["usage"].get("unbilled", [{}])[0].values())
        require(dwh == false_dwh, f"session {name} records {dwh} dWh as unbilled, not {false_dwh}")


def _check_price(witness: Witness, history: list[Body], late: list[Body]) -> Iterator[str]:
    last = history[-1]
    name, cost = last["id"], _cost(last, late)
    exact = None if late else exact_cost(witness, history)
    if exact is None:
        least, most = cost_bounds(witness, history, late, _billed_dwh(last, late))
        require(least <= cost <= most, f"session {name} costs {cost} fen, not {least} to {most}")
    else:
        require(cost == exact, f"session {name} costs {cost} fen, not {exact}")
    yield "priced_within_bounds" if exact is None else "priced_exactly"
    yield from ("receivable" for _ in late)


def _cleared_before(adjustments: list[Body], first: Body) -> int:
    """What a desk had collected or written off when the session began."""
    return sum(
        fen(body, "amount")
        for body in adjustments
        if (body["card"], body["state"]) == (first["card"], "done") and body["seq"] < first["seq"]
    )


def _check_funds(witness: Witness, last: Body, late: list[Body], owed: int) -> Iterator[str]:
    """The cost is known by now to be that of the energy, so it stands for it."""
    name, cost, supply = last["id"], _cost(last, late), witness.supplies[last["id"]]
    credit = witness.credit.get(last["card"])
    funds = supply.funds if credit is None else credit - owed
    within = funds is None or cost <= funds + leeway(witness.prices, supply)
    require(within, f"session {name} got energy for {cost} fen, beyond its funds of {funds}")
    if (billed := sum(fen(body, "amount") for body in (last, *late))) < cost:
        require(billed == funds, f"session {name} is let off money that it has")
        yield "overrun"


def _check_payment(witness: Witness, last: Body) -> None:
    """Each session's amount was paid once: to the pile, or at a desk."""
    name, amount = last["id"], fen(last, "amount")
    paid = _taken_by_pile(last) - fen(last, "refund_due") + witness.unlocked.get(name, 0)
    if last["scheme"] == "prepay" and {"debit_presumed", "mac2_wrong"} & {*_flags(last)}:
        require(not fen(last, "refund_due"), f"session {name} owes back a debit that is unproven")
        paid -= fen(last, "debited")  # it is disputed, so it pays for nothing
    due = 0 if last["scheme"] == "account" else amount
    require(paid == due, f"session {name} costs {due} fen, and {paid} were paid")
    if "unlocked_online" in _flags(last):
        taken = witness.unlocked.get(name)
        require(fen(last, "debited") == taken, f"session {name} was unlocked for {taken} fen")


def _taken_by_pile(last: Body) -> int:
    return 0 if "unlocked_online" in _flags(last) else fen(last, "debited")


def _check_card(number: str, watched: Watched, sessions: list[Body]) -> Iterator[str]:
    require(not watched.look(), f"card {number} changed unseen")
    require(not watched.locked, f"card {number} is left locked")
    if isinstance(watched.card, VirtualPurse):
        memory = watched.card.memory
        require(memory.gmac_tries, f"card {number} is blocked by wrong GMACs")
        if memory.gmac_tries < GMAC_TRIES:
            yield "card_short_of_gmac_tries"
        require(memory.pin_tries == PIN_TRIES, f"card {number} has lost PIN tries")
    taken = Counter(watched.debits)
    for body in sorted(sessions, key=lambda body: "debit_presumed" in _flags(body)):
        name, debited = body["id"], _taken_by_pile(body)
        presumed = "debit_presumed" in _flags(body)
        if not presumed and "tac" in body:
            require(body["tac"] in watched.tacs, f"session {name} holds a TAC of no debit")
        if taken[debited]:
            taken[debited] -= 1
        elif debited:
            # Only a card that has forgotten the purchase leaves a doubt, and no bill rests on it.
            forgotten = presumed and watched.uses_elsewhere >= LOG_RECORDS
            idle = not fen(body, "amount")
            require(forgotten and idle, f"session {name} has a debit that never left the card")
            yield "disputed_and_never_paid"
    left = sorted(taken.elements())
    require(not left, f"card {number} lost {left} fen that the ledger does not show")
