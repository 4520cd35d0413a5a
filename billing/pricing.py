"""What a session's energy costs, and how much more a budget buys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from math import lcm
from typing import Any

from billing.metering import Usage
from billing.money import format_money, wh_number
from billing.tariff import Tariff
from billing.times import DAY_MS

# Costs are worked out in whole numbers: 0.1 Wh times 0.00001 yuan/kWh is a billionth of a yuan.
_PRICE_STEPS = 10**5
_COST_STEPS = 10**9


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


@dataclass(frozen=True, slots=True)
class Bill:
    amount: Decimal
    energy_dwh: int
    lines: tuple[Line, ...]

    def to_dict(self) -> dict[str, Any]:
        """The stored form."""
        return {
            "amount": format_money(self.amount),
            "energy_dwh": self.energy_dwh,
            "lines": [line.to_dict() for line in self.lines],
        }

    def view(self) -> dict[str, Any]:
        """The bill for reports and the API."""
        return {
            "energy_wh": wh_number(self.energy_dwh),
            "amount": format_money(self.amount),
            "lines": [line.view() for line in self.lines],
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Bill":
        lines = tuple(Line.from_dict(line) for line in stored["lines"])
        return cls(Decimal(stored["amount"]), stored["energy_dwh"], lines)


def price(usage: Usage, tariff: Tariff, unit: Decimal) -> Bill:
    """Round the exact total once, half up, to `unit` yuan, and share it out among the lines."""
    by_name = tariff.rates_at(usage.timeline.began_ms).by_name
    bands = [by_name[name] for name in usage.band_dwh]
    energies, scale = _whole_energies(usage)
    unit_numerator, unit_denominator = unit.as_integer_ratio()
    costs = [
        energy * _steps(yuan_per_kwh) * unit_denominator
        for band, energy in zip(bands, energies, strict=True)
        for yuan_per_kwh in (band.electricity, band.service)
    ]
    fees = [units * unit for units in _share(costs, scale * _COST_STEPS * unit_numerator)]
    lines = tuple(
        Line(band.name, energy_dwh, band.electricity, band.service, electricity, service)
        for band, energy_dwh, electricity, service in zip(
            bands, _share(energies, scale), fees[::2], fees[1::2], strict=True
        )
    )
    return Bill(sum(fees, 0 * unit), usage.energy_dwh, lines)


def headroom_dwh(usage: Usage, tariff: Tariff, budget: Decimal) -> int | None:
    """How much more energy surely keeps the session's whole cost within `budget`.

    It is priced in the dearest band that can apply in the next 24 hours. None means no limit:
    energy is free.
    """
    dearest = _steps(_dearest_price(usage, tariff))
    if not dearest:
        return None
    by_name = tariff.rates_at(usage.timeline.began_ms).by_name
    energies, scale = _whole_energies(usage)
    spent = sum(
        energy * _steps(by_name[name].price)
        for name, energy in zip(usage.band_dwh, energies, strict=True)
    )
    return max((int(budget * _COST_STEPS) * scale - spent) // (dearest * scale), 0)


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


def _steps(yuan_per_kwh: Decimal) -> int:
    return int(yuan_per_kwh * _PRICE_STEPS)


def _whole_energies(usage: Usage) -> tuple[list[int], int]:
    """Each band's energy as a numerator, and their common denominator."""
    energies = usage.band_dwh.values()
    scale = lcm(*(dwh.denominator for dwh in energies))
    return [dwh.numerator * (scale // dwh.denominator) for dwh in energies], scale


def _share(numerators: Sequence[int], denominator: int) -> list[int]:
    """Round fractions so that they add up to their sum rounded half up: largest remainders win."""
    shares = [numerator // denominator for numerator in numerators]
    total = (2 * sum(numerators) + denominator) // (2 * denominator)
    by_remainder = sorted(range(len(shares)), key=lambda i: -(numerators[i] % denominator))
    for index in by_remainder[: total - sum(shares)]:
        shares[index] += 1
    return shares
