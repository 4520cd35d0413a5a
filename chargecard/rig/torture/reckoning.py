"""The auditor's own price for a session, from the true meter and in fractions."""

from fractions import Fraction
from itertools import pairwise
from math import ceil

from chargecard.rig.torture.facts import Body
from chargecard.rig.torture.witness import Witness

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


def exact_cost(witness: Witness, history: list[Body]) -> int | None:
    """In fen. None where a fault has left the times of the readings in doubt."""
    name = history[0]["id"]
    supply = witness.supplies.get(name)
    if supply is None:
        return 0
    start_ms = _time_of("charging", history)
    if name in witness.disturbed or start_ms < _CLOCK_SET_MS:
        return None
    readings = [(start_ms, supply.start_dwh), *supply.readings]
    return _rounded(sum((_cost(*pair) for pair in pairwise(readings)), Fraction(0)))


def cost_bounds(witness: Witness, history: list[Body], dwh: int) -> tuple[int, int]:
    """The cost of this energy in the cheapest band that applied, and in the dearest."""
    name, start_ms = history[0]["id"], _time_of("charging", history)
    read_ms = (at_ms for at_ms, _ in witness.supplies[name].readings)
    end_ms = max([_time_of("unsettled", history), *read_ms])
    in_doubt = name in witness.clock_stepped or start_ms < _CLOCK_SET_MS
    prices = [_FEN_PER_DWH[hour % 2] for hour in ((0, 1) if in_doubt else _hours(start_ms, end_ms))]
    return _rounded(dwh * min(prices)), _rounded(dwh * max(prices))


def dearest_cost(dwh: int) -> int:
    return ceil(dwh * max(_FEN_PER_DWH))


def _time_of(state: str, history: list[Body]) -> int:
    return int(next(body["at_ms"] for body in history if body["state"] == state))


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
