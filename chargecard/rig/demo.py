"""One whole charge across a price change, by the real service on an emulated reader."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

from billing.money import format_kwh, format_money
from billing.session import Session, State
from chargecard.cards.profile import PurseProfile
from chargecard.cards.purse import Purse
from chargecard.errors import Failure
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.bay import VirtualCard
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.clock import SimClock
from dcp_protocol.trace import Trace

TARIFF = """\
timezone = "Asia/Shanghai"
bands.peak = { electricity = "1.02500", service = "0.80000" }
bands.valley = { electricity = "0.31000", service = "0.40000" }
periods = [{ from = "08:00", band = "peak" }, { from = "22:00", band = "valley" }]
"""
ZONE = ZoneInfo("Asia/Shanghai")

_START = datetime(2026, 3, 1, 21, 40, tzinfo=ZONE)
_METER_DWH = 12_345_678
_READINGS, _READING_S, _READING_DWH = 5, 600, 70_000  # 50 minutes at 42 kW


@dataclass(frozen=True)
class Outcome:
    """The balances are read from the card itself, apart from the service."""

    session: Session
    balance_before: Decimal
    balance_after: Decimal
    platform: Mapping[str, object] | None = None


def run_demo(
    folder: Path,
    driver: str,
    say: Callable[[str], None],
    trace: Trace | None,
    ocpp: Mapping[str, object] | None = None,
) -> Outcome:
    """`ocpp` is the section of the settings. A platform gets times of the past hour."""
    clock = SimClock(int(time.time() - 3600 if ocpp else _START.timestamp()) * 1000)
    bench = Bench(driver, sams={1: make_sam()}, clock=clock)
    card = make_card("purse")
    before = _read_balance(bench, card)
    bench.wiring = replace(bench.wiring, trace=trace)
    platform, settings = None, {"ocpp": ocpp} if ocpp else {}
    with SimulatedPile(folder, tariff=TARIFF, bench=bench, settings=settings) as rig:
        if ocpp:
            from chargecard.rig.platform_demo import Trial

            with Trial(rig, say) as trial:
                session = _charge(rig, card, trial.say)
                platform = trial.finish(session)
        else:
            session = _charge(rig, card, say)
    bench.wiring = replace(bench.wiring, trace=None)
    return Outcome(session, before, _read_balance(bench, card), platform)


def _charge(rig: SimulatedPile, card: VirtualCard, say: Callable[[str], None]) -> Session:
    def tell(text: str) -> None:
        say(f"{rig.pile.time.local():%H:%M:%S}  {text}")

    def wait_for(state: State) -> None:
        rig.run_until(lambda: any(session.state is state for session in rig.sessions()))

    rig.run_until(lambda: not rig.host.health().faults)
    tell(f"Reader ready: {rig.pile.hardware.version}")
    meter_dwh = _METER_DWH
    rig.controller.plug(1, meter_dwh)
    tell("A car is plugged in, and the driver taps a card.")
    rig.bay.present(card)
    wait_for(State.CHARGING)
    tell("The card is locked and the SAM has verified it: charging.")
    rig.lift()
    for _ in range(_READINGS):
        rig.skip(_READING_S)
        meter_dwh += _READING_DWH
        if session := rig.controller.meter(1, meter_dwh).session:
            tell(f"{format_kwh(session.energy_dwh):>8} kWh {format_money(session.amount):>7} yuan")
    rig.bay.present(card)
    wait_for(State.STOPPING)
    tell("The driver taps again, and the controller stops.")
    rig.controller.stop(1, meter_dwh, "Local")
    wait_for(State.SETTLED)
    tell("The card is debited and unlocked.")
    return rig.sessions()[0]


def _read_balance(bench: Bench, card: VirtualCard) -> Decimal:
    profile = PurseProfile()
    bench.bay.present(card)
    with bench.open() as reader:
        if reader.find_card(500) is None:
            raise Failure("the emulated reader did not find the card")
        purse = Purse(reader.card_apdu, profile)
        purse.select()
        balance = purse.balance() * profile.unit
    bench.bay.remove()
    return balance
