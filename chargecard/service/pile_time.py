"""The pile's date and time, and whether they can be believed."""

from collections.abc import Callable
from datetime import datetime, tzinfo

from billing.timeline import ClockWatch
from chargecard.cards import fields
from chargecard.clock import Clock


class PileTime:
    """`zone` gives the time zone of the tariff in force."""

    def __init__(self, clock: Clock, zone: Callable[[], tzinfo]) -> None:
        self.monotonic = clock.monotonic
        self.wall_ms = clock.wall_ms
        self._zone = zone
        self._watch = ClockWatch()
        self.is_trusted()

    def is_trusted(self) -> bool:
        return self._watch.trusts(self.wall_ms(), round(self.monotonic() * 1000))

    def local(self) -> datetime:
        return datetime.fromtimestamp(self.wall_ms() // 1000, self._zone())

    def for_card(self) -> bytes:
        return fields.encode_time(self.local())
