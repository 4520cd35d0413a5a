"""Tariffs, readings and a pile's folder for the billing tests."""

from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from billing.metering import MeterRules, Usage
from billing.tariff import parse_tariff
from billing.times import to_ms

HOUR = 3_600_000
FEN = Decimal("0.01")
SHANGHAI = ZoneInfo("Asia/Shanghai")
RULES = MeterRules(360)

TARIFF_TOML = """\
timezone = "Asia/Shanghai"

[bands]
peak = { electricity = "1.02500", service = "0.80000" }
valley = { electricity = "0.31000", service = "0.40000" }

[[periods]]
from = "08:00"
band = "peak"

[[periods]]
from = "22:00"
band = "valley"
"""


def at(text, zone=SHANGHAI):
    return to_ms(datetime.fromisoformat(text).replace(tzinfo=zone))


def tariff_of(prices, timezone="Asia/Shanghai", **more):
    """A tariff from {time of day: price}, with each band named by its price."""
    return parse_tariff(
        {
            "timezone": timezone,
            "bands": {price: {"electricity": price} for price in prices.values()},
            "periods": [{"from": start, "band": price} for start, price in prices.items()],
            **more,
        }
    )


FLAT = tariff_of({"00:00": "1.00"})
NOON = at("2026-03-02 12:00")


def metered(readings_wh, every_ms=HOUR, tariff=FLAT, rules=RULES, start_ms=NOON):
    """The usage after readings, each in Wh or as (Wh, milliseconds since the last)."""
    usage = Usage.begin(readings_wh[0] * 10, start_ms)
    for reading in readings_wh[1:]:
        wh, elapsed_ms = reading if isinstance(reading, tuple) else (reading, every_ms)
        usage = usage.advance(wh * 10, usage.at_ms + elapsed_ms, elapsed_ms, tariff, rules)
    return usage


def write_settings(folder, ledger_url="sqlite:///ledger.db"):
    (folder / "tariff.toml").write_text(TARIFF_TOML)
    path = folder / "pile.toml"
    path.write_text(
        f'[reader]\nport = "no-port"\n[tariff]\nfile = "tariff.toml"\n'
        f'[ledger]\nurl = "{ledger_url}"\n'
    )
    return path


def refusal(outcome, status=2):
    """The one line that a refused command printed."""
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (status, "", 1), outcome
    return outcome.err
