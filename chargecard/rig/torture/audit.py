"""The auditor's verdict, once the faults have stopped and every card has come back."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

from chargecard.rig.torture.witness import Body, Watched, Witness, require
from chargecard.sim.purse import VirtualPurse
from chargecard.sim.purse_memory import GMAC_TRIES, LOG_RECORDS, PIN_TRIES

# Even hours are dear and odd ones cheap, so that many sessions cross a change of price.
TARIFF = (
    'timezone = "UTC"\n'
    'bands.peak = { electricity = "1.02537", service = "0.80000" }\n'
    'bands.valley = { electricity = "0.31009", service = "0.40000" }\n'
) + "".join(
    f'[[periods]]\nfrom = "{hour:02}:00"\nband = "{"valley" if hour % 2 else "peak"}"\n'
    for hour in range(24)
)
_FEN_PER_DWH = (Fraction("1.82537") / 100, Fraction("0.71009") / 100)
_HOUR_MS = 3_600_000
_CLOCK_SET_MS = 10**12  # before 2001 a clock has surely not been set


def fen(body: Body, name: str) -> int:
    amount = Fraction(body.get(name, 0)) * 100
    require(amount.denominator == 1 and amount >= 0, f"session {body['id']} has a bad {name}")
    return int(amount)


def audit(witness: Witness) -> Counter[str]:
    """Raises `Violation`. Returns how the sessions ended, with every doubtful outcome counted."""
    witness.catch_up()
    histories: dict[str, list[Body]] = defaultdict(list)
    rows = witness.db.execute("SELECT at_ms, body FROM entries WHERE kind = 'session' ORDER BY seq")
    for at_ms, text in rows:
        body = json.loads(text)
        histories[body["id"]].append(body | {"at_ms": at_ms})
    require(witness.supplies.keys() <= histories.keys(), "a session with energy left the ledger")
    outcomes = Counter[str]()
    for history in histories.values():
        outcomes.update(_check_end(witness, history))
        outcomes.update(_check_bill(witness, history))
        _check_payment(witness, history[-1])
    for number, watched in witness.cards.items():
        own = [history[-1] for history in histories.values() if history[0]["card"] == number]
        outcomes.update(_check_card(number, watched, own))
    return outcomes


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
    yield from (f"flag_{flag}" for flag in last.get("flags", ()))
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


def _check_bill(witness: Witness, history: list[Body]) -> Iterator[str]:
    last = history[-1]
    name, amount = last["id"], fen(last, "amount")
    billed_dwh = last.get("bill", {}).get("energy_dwh", 0)
    supply = witness.supplies.get(name)
    if supply is None:
        require(not amount and not billed_dwh, f"session {name} is billed, but got no energy")
        return
    require(billed_dwh <= supply.dwh, f"session {name}: {billed_dwh} dWh billed of {supply.dwh}")
    start_ms = next(body["at_ms"] for body in history if body["state"] == "charging")
    readings = [(start_ms, supply.start_dwh), *supply.readings]
    cost = amount + fen(last, "overrun")
    if name not in witness.disturbed and start_ms > _CLOCK_SET_MS:
        exact = _rounded(sum((_cost(*pair) for pair in pairwise(readings)), Fraction(0)))
        require(cost == exact, f"session {name} costs {cost} fen, not {exact}")
        yield "priced_exactly"
    else:
        end_ms = next(body["at_ms"] for body in history if body["state"] == "unsettled")
        hours = (0, 1) if name in witness.clock_stepped else _hours(start_ms, end_ms)
        most = _rounded(billed_dwh * max(_FEN_PER_DWH[hour % 2] for hour in hours))
        least = _rounded(billed_dwh * min(_FEN_PER_DWH))
        require(least <= cost <= most, f"session {name} costs {cost} fen, not {least} to {most}")
        yield "priced_within_bounds"
    if billed_dwh < supply.dwh:
        yield "energy_unbilled"
    if cost > amount:
        require(amount == fen(last, "funds"), f"session {name} is let off money that it has")
        yield "overrun"


def _hours(from_ms: int, to_ms: int) -> range:
    return range(from_ms // _HOUR_MS, to_ms // _HOUR_MS + 1)


def _cost(first: tuple[int, int], second: tuple[int, int]) -> Fraction:
    (from_ms, from_dwh), (to_ms, to_dwh) = first, second
    if from_ms == to_ms:
        return (to_dwh - from_dwh) * _FEN_PER_DWH[to_ms // _HOUR_MS % 2]
    cost = Fraction(0)
    for hour in _hours(from_ms, to_ms):
        span_ms = min(to_ms, (hour + 1) * _HOUR_MS) - max(from_ms, hour * _HOUR_MS)
        cost += Fraction((to_dwh - from_dwh) * span_ms, to_ms - from_ms) * _FEN_PER_DWH[hour % 2]
    return cost


def _rounded(cost: Fraction) -> int:
    return int(cost + Fraction(1, 2))


def _check_payment(witness: Witness, last: Body) -> None:
    """Each session's amount was paid once: to the pile, or at the desk."""
    name, amount = last["id"], fen(last, "amount")
    paid = fen(last, "debited") - fen(last, "refund_due") + witness.unlocked.get(name, 0)
    due = 0 if last["scheme"] == "account" else amount
    require(paid == due, f"session {name} costs {due} fen, and {paid} were paid")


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
    for body in sorted(sessions, key=lambda body: "debit_presumed" in body.get("flags", ())):
        name, debited = body["id"], fen(body, "debited")
        presumed = "debit_presumed" in body.get("flags", ())
        if not presumed and "tac" in body:
            require(body["tac"] in watched.tacs, f"session {name} holds a TAC of no debit")
        if taken[debited]:
            taken[debited] -= 1
        elif debited:
            # Only a card that has forgotten the purchase excuses a guess, in the driver's favour.
            forgotten = presumed and watched.uses_elsewhere >= LOG_RECORDS
            refunded = fen(body, "refund_due") == debited
            require(forgotten and refunded, f"session {name} has a debit that never left the card")
            yield "refund_of_nothing_paid"
    left = sorted(taken.elements())
    require(not left, f"card {number} lost {left} fen that the ledger does not show")
