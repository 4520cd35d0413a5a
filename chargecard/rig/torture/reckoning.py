"""The auditor's own price for a session, from the true meter and in fractions."""

from fractions import Fraction
from itertools import pairwise
from math import ceil

from chargecard.rig.torture.facts import Body, Supply
from chargecard.rig.torture.price_list import GRACE_MINUTES, HOUR_MS, MINUTE_MS, PriceList
from chargecard.rig.torture.witness import Witness

_CLOCK_SET_MS = 10**12  # before 2001 a clock has surely not been set
_LAG_MS = 15 * MINUTE_MS
_TIMEOUT_MS, _STEADY_READINGS = MINUTE_MS, 10

_Read = tuple[int, int]  # wall ms and meter


def exact_cost(witness: Witness, history: list[Body]) -> int | None:
    """In fen. None where a fault has left the times of the readings in doubt."""
    name, prices = history[0]["id"], witness.prices
    supply = witness.supplies.get(name)
    if supply is None:
        return 0
    start_ms = _time_of("charging", history)
    if name in witness.disturbed or start_ms < _CLOCK_SET_MS:
        return None
    if supply.misread and prices.most_for_time(1):
        return None
    readings = [(start_ms, supply.start_dwh), *supply.readings]
    cost = sum((_cost(prices, *pair) for pair in pairwise(readings)), Fraction(0))
    # A stop whose answer died with the service is sent again, and adds no time.
    asked = (body["at_ms"] for body in history if body["state"] in ("stopping", "unsettled"))
    times_ms = _flowing_and_idle_ms(readings, next(asked, readings[-1][0]), witness.rating_kw)
    return prices.total(readings[-1][1] - supply.start_dwh, cost + prices.for_time(*times_ms))


def cost_bounds(
    witness: Witness, history: list[Body], late: list[Body], dwh: int
) -> tuple[int, int]:
    """In the cheapest band that applied with no fee for time, and in the dearest with the most."""
    name, start_ms = history[0]["id"], _time_of("charging", history)
    supply, prices = witness.supplies[name], witness.prices
    end_ms = max([_time_of("unsettled", history), *(at_ms for at_ms, _ in supply.readings)])
    in_doubt = name in witness.clock_stepped or start_ms < _CLOCK_SET_MS

    def applied(until_ms: int) -> list[Fraction]:
        hours = _hours(start_ms, until_ms)
        return [*(prices.every_price() if in_doubt else map(prices.fen_per_dwh, hours))]

    # The wait for a late stop may make its energy cheaper, never dearer. Nor does that energy
    # lower an amount that is final, even at a negative price.
    cheapest = min(applied(max([end_ms, *(body["at_ms"] for body in late)])))
    dearest = max(*applied(end_ms), Fraction(0))
    for_time = prices.most_for_time(sum(_gaps_ms(supply)))
    return prices.total(dwh, dwh * cheapest), prices.total(dwh, dwh * dearest + for_time)


def leeway(prices: PriceList, supply: Supply) -> int:
    """How far past its funds a session can get. `limit_wh` cannot allow for time still to come."""
    gap_ms = max(_gaps_ms(supply), default=0)
    for_time = prices.for_time(gap_ms + _LAG_MS, gap_ms)
    return ceil(supply.leeway_dwh * max(prices.every_price()) + for_time)


def _gaps_ms(supply: Supply) -> list[int]:
    return [last - first for first, last in pairwise(supply.heard_ms)]


def _time_of(state: str, history: list[Body]) -> int:
    return int(next(body["at_ms"] for body in history if body["state"] == state))


def _hours(from_ms: int, to_ms: int) -> range:
    return range(from_ms // HOUR_MS, to_ms // HOUR_MS + 1)


def _cost(prices: PriceList, first: _Read, second: _Read) -> Fraction:
    (from_ms, from_dwh), (to_ms, to_dwh) = first, second
    if from_ms == to_ms:
        return (to_dwh - from_dwh) * prices.fen_per_dwh(to_ms // HOUR_MS)
    cost = Fraction(0)
    for hour in _hours(from_ms, to_ms):
        span_ms = min(to_ms, (hour + 1) * HOUR_MS) - max(from_ms, hour * HOUR_MS)
        cost += Fraction((to_dwh - from_dwh) * span_ms, to_ms - from_ms) * prices.fen_per_dwh(hour)
    return cost


def _flowing_and_idle_ms(readings: list[_Read], asked_ms: int, rating_kw: int) -> tuple[int, int]:
    """By the rules in docs/tariffs.md, up to the moment when the stop was asked for."""
    flowing_ms, standstills_ms, in_time = 0, [0], 0
    for (from_ms, from_dwh), (to_ms, to_dwh) in pairwise(readings):
        span_ms = max(min(to_ms, asked_ms) - from_ms, 0)
        if in_time >= _STEADY_READINGS:
            span_ms = min(span_ms, _TIMEOUT_MS)
        in_time = in_time + 1 if to_ms - from_ms < _TIMEOUT_MS else 0
        if to_dwh == from_dwh:
            standstills_ms[-1] += span_ms
            continue
        lagged = to_dwh - from_dwh > ceil(Fraction(rating_kw * 11 * (to_ms - from_ms), 3600))
        lag_ms = min(standstills_ms[-1], _LAG_MS) if lagged else 0
        standstills_ms[-1:] = [standstills_ms[-1] - lag_ms, 0]
        flowing_ms += lag_ms + span_ms
    return flowing_ms, sum(max(each - GRACE_MINUTES * MINUTE_MS, 0) for each in standstills_ms)
