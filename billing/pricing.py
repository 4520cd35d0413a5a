"""What a session costs, and how much more energy and time a budget buys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import StrEnum
from math import lcm
from typing import Any

from billing.fees import MINUTE_MS, Fees
from billing.metering import Usage
from billing.money import PRICE_DECIMALS, format_money, wh_number
from billing.tariff import Tariff
from billing.times import DAY_MS

_DWH_PER_KWH = 10_000


@dataclass(frozen=True, slots=True)
class Line:
    """One band of a bill. Prices are in yuan per kWh, fees in yuan."""

    band: str
    energy_dwh: int
    electricity_price: Decimal
    service_price: Decimal
    electricity_fee: Decimal
    service_fee: Decimal

    @property
    def amount(self) -> Decimal:
        return self.electricity_fee + self.service_fee

    def to_dict(self) -> dict[str, Any]:
        return {"band": self.band, "energy_dwh": self.energy_dwh, **self._money()}

    def view(self) -> dict[str, Any]:
        """The line for reports and the API."""
        energy_wh, amount = wh_number(self.energy_dwh), format_money(self.amount)
        return {"band": self.band, "energy_wh": energy_wh, **self._money(), "amount": amount}

    def _money(self) -> dict[str, str]:
        return {name: format_money(getattr(self, name)) for name in _MONEY_FIELDS}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Line":
        money = (Decimal(stored[name]) for name in _MONEY_FIELDS)
        return cls(stored["band"], stored["energy_dwh"], *money)


_MONEY_FIELDS = ("electricity_price", "service_price", "electricity_fee", "service_fee")


class Fee(StrEnum):
    START = "start"
    PER_MINUTE = "per_minute"
    IDLE = "idle"
    # The rest are what it takes to bring the total to a limit.
    MINIMUM = "minimum"
    MAXIMUM = "maximum"
    NOT_BELOW_ZERO = "not_below_zero"


@dataclass(frozen=True, slots=True)
class FeeLine:
    kind: Fee
    amount: Decimal
    duration_ms: int | None = None  # the time that it is for

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind.value,
            "amount": format_money(self.amount),
            "duration_ms": self.duration_ms,
        }

    def view(self) -> dict[str, Any]:
        """In the shape of a band's line, so that whoever adds up the lines gets the amount."""
        zero = Decimal(0)
        line = Line(self.kind.value, 0, zero, zero, zero, self.amount)
        seconds = None if self.duration_ms is None else self.duration_ms // 1000
        return line.view() | {"fee": self.kind.value, "seconds": seconds}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "FeeLine":
        return cls(Fee(stored["kind"]), Decimal(stored["amount"]), stored["duration_ms"])


@dataclass(frozen=True, slots=True)
class Bill:
    """Its lines and its fees add up to its amount."""

    amount: Decimal
    energy_dwh: int
    lines: tuple[Line, ...]
    fees: tuple[FeeLine, ...] = ()

    @property
    def fee_total(self) -> Decimal:
        return sum((fee.amount for fee in self.fees), Decimal(0))

    def less(self, part: "Bill") -> "Bill":
        """What this bill adds to an earlier one of the same session. It is never below 0."""
        before = {line.band: line for line in part.lines}
        lines = tuple(
            replace(
                line,
                energy_dwh=line.energy_dwh - old.energy_dwh,
                electricity_fee=line.electricity_fee - old.electricity_fee,
                service_fee=line.service_fee - old.service_fee,
            )
            if (old := before.get(line.band))
            else line
            for line in self.lines
        )
        added = {fee.kind: fee for fee in self.fees}
        for paid in part.fees:  # such as a top-up to the minimum, which more energy takes back
            fee = added.get(paid.kind, FeeLine(paid.kind, Decimal(0)))
            duration_ms = fee.duration_ms and fee.duration_ms - (paid.duration_ms or 0)
            added[fee.kind] = FeeLine(fee.kind, fee.amount - paid.amount, duration_ms)
        amount = self.amount - part.amount
        to_zero = FeeLine(Fee.NOT_BELOW_ZERO, max(-amount, Decimal(0)))
        fees = tuple(fee for fee in (*added.values(), to_zero) if fee.amount)
        return Bill(amount + to_zero.amount, self.energy_dwh - part.energy_dwh, lines, fees)

    def to_dict(self) -> dict[str, Any]:
        """The stored form."""
        return {
            "amount": format_money(self.amount),
            "energy_dwh": self.energy_dwh,
            "lines": [line.to_dict() for line in self.lines],
            **({"fees": [fee.to_dict() for fee in self.fees]} if self.fees else {}),
        }

    def view(self) -> dict[str, Any]:
        """The bill for reports and the API."""
        return {
            "energy_wh": wh_number(self.energy_dwh),
            "amount": format_money(self.amount),
            "lines": [line.view() for line in self.lines] + [fee.view() for fee in self.fees],
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Bill":
        lines = tuple(Line.from_dict(line) for line in stored["lines"])
        fees = tuple(FeeLine.from_dict(fee) for fee in stored.get("fees", ()))
        return cls(Decimal(stored["amount"]), stored["energy_dwh"], lines, fees)


class _Costs:
    """A session's exact costs, as whole numbers of a fraction of a yuan that suits them all."""

    def __init__(self, usage: Usage, tariff: Tariff) -> None:
        rates = tariff.rates_at(usage.timeline.began_ms)
        self.fees = fees = rates.fees
        self.bands = [rates.by_name[name] for name in usage.band_dwh]
        shares = usage.band_dwh.values()
        # Each band's energy is a numerator over `scale`.
        self.scale = lcm(*(dwh.denominator for dwh in shares))
        self.energies = [dwh.numerator * (self.scale // dwh.denominator) for dwh in shares]
        self._per_step = self.scale * lcm(_DWH_PER_KWH, MINUTE_MS)
        self.of_energy = [
            self.of(yuan_per_kwh) * energy // (self.scale * _DWH_PER_KWH)
            for band, energy in zip(self.bands, self.energies, strict=True)
            for yuan_per_kwh in (band.electricity, band.service)
        ]
        self.flowing = self.of(fees.per_minute) * usage.time_used.flowing_ms // MINUTE_MS
        self.idle = self.of(fees.idle.per_minute) * usage.time_used.idle_ms // MINUTE_MS
        if fees.idle.maximum is not None:
            self.idle = min(self.idle, self.of(fees.idle.maximum))
        start = self.of(fees.start) if usage.energy_dwh else 0
        self.parts = [*self.of_energy, start, self.flowing, self.idle]

    def of(self, yuan: Decimal) -> int:
        return int(yuan.scaleb(PRICE_DECIMALS)) * self._per_step if yuan else 0

    def left_of(self, budget: Decimal) -> int | None:
        """What remains once the start is paid too. None if the bill cannot pass the budget."""
        if self.fees.maximum is not None and self.fees.maximum <= budget:
            return None
        spent = sum(self.of_energy) + self.flowing + self.idle
        return self.of(max(budget, Decimal(0)) - self.fees.start) - spent


def price(usage: Usage, tariff: Tariff, unit: Decimal) -> Bill:
    """Round the exact total once, half up, to `unit` yuan, and share it out among the lines."""
    costs = _Costs(usage, tariff)
    amounts = [units * unit for units in _share(costs.parts, costs.of(unit))]
    *by_band, start_fee, flowing_fee, idle_fee = amounts
    lines = tuple(
        Line(band.name, energy_dwh, band.electricity, band.service, electricity, service)
        for band, energy_dwh, electricity, service in zip(
            costs.bands,
            _share(costs.energies, costs.scale),
            by_band[::2],
            by_band[1::2],
            strict=True,
        )
    )
    total = sum(amounts, 0 * unit)
    to_limit = _to_limit(total, costs.fees, unit, gave_energy=usage.energy_dwh > 0)
    fees = (
        FeeLine(Fee.START, start_fee),
        FeeLine(Fee.PER_MINUTE, flowing_fee, usage.time_used.flowing_ms),
        FeeLine(Fee.IDLE, idle_fee, usage.time_used.idle_ms),
        to_limit,
    )
    charged = tuple(fee for fee in fees if fee.amount)
    return Bill(total + to_limit.amount, usage.energy_dwh, lines, charged)


def amount_of(usage: Usage, tariff: Tariff, unit: Decimal) -> Decimal:
    """The amount of `price`, without the work of its lines."""
    costs = _Costs(usage, tariff)
    total = _half_up(sum(costs.parts), costs.of(unit)) * unit
    return total + _to_limit(total, costs.fees, unit, gave_energy=usage.energy_dwh > 0).amount


def _to_limit(total: Decimal, fees: Fees, unit: Decimal, *, gave_energy: bool) -> FeeLine:
    """Both limits are rounded down to the unit, which favours the driver."""
    if fees.maximum is not None and total > fees.maximum:
        return FeeLine(Fee.MAXIMUM, fees.maximum // unit * unit - total)
    least = fees.minimum // unit * unit if gave_energy else 0
    return FeeLine(Fee.MINIMUM if least else Fee.NOT_BELOW_ZERO, max(least - total, 0 * unit))


def headroom_dwh(usage: Usage, tariff: Tariff, budget: Decimal) -> int | None:
    """How much more energy keeps the session's whole cost within `budget`, with the fees so far.

    It is priced in the dearest band that can apply in the next 24 hours. None means no limit:
    energy is free, or the tariff's maximum is within the budget.
    """
    costs = _Costs(usage, tariff)
    left = costs.left_of(budget)
    if left is None:
        return None
    fees = costs.fees
    if left < 0 or (not left and fees.per_minute) or (fees.minimum and fees.minimum > budget):
        return 0
    dearest = costs.of(_dearest_price(usage, tariff))
    return left * _DWH_PER_KWH // dearest if dearest > 0 else None


def headroom_ms(usage: Usage, tariff: Tariff, budget: Decimal) -> int | None:
    """How long after the last reading the fees for time alone can use up `budget`; None if never.

    Only the next reading tells whether energy is flowing, so it is the sooner of the two.
    """
    if not tariff.rates_at(usage.timeline.began_ms).fees.count_time:
        return None
    costs = _Costs(usage, tariff)
    if (left := costs.left_of(budget)) is None:
        return None
    left, fees, idle = max(left, 0), costs.fees, costs.fees.idle
    times_ms = [left * MINUTE_MS // costs.of(fees.per_minute)] if fees.per_minute else []
    if idle.per_minute and (idle.maximum is None or costs.of(idle.maximum) - costs.idle > left):
        grace_ms = max(idle.grace_minutes * MINUTE_MS - usage.time_used.still_ms, 0)
        times_ms.append(grace_ms + left * MINUTE_MS // costs.of(idle.per_minute))
    return min(times_ms, default=None)


def _dearest_price(usage: Usage, tariff: Tariff) -> Decimal:
    rates = tariff.rates_at(usage.timeline.began_ms)
    # A clock that is not trusted may be set to any day.
    if not rates.schedules or not usage.timeline.trusted:
        return rates.in_use[-1].price
    names = {band for band, _ in rates.spans(usage.at_ms, usage.at_ms + DAY_MS, tariff.zone)}
    # The next rise is spread back to the last reading that was believed.
    for track in (usage.track, *usage.others):
        names.update(track.waited_ms(usage.timeline))
    return max(rates.by_name[name].price for name in names)


def _half_up(numerator: int, denominator: int) -> int:
    return (2 * numerator + denominator) // (2 * denominator)


def _share(numerators: Sequence[int], denominator: int) -> list[int]:
    """Round fractions so that they add up to their sum rounded half up: largest remainders win."""
    shares = [numerator // denominator for numerator in numerators]
    total = _half_up(sum(numerators), denominator)
    by_remainder = sorted(range(len(shares)), key=lambda i: -(numerators[i] % denominator))
    for index in by_remainder[: total - sum(shares)]:
        shares[index] += 1
    return shares
