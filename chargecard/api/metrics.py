"""Prometheus metrics. Counters begin at 0 with each process; the ledger is the record."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from billing.errors import LedgerError
from billing.session import State
from chargecard.api.counts import COUNTED, Counts
from chargecard.service.host import Host


class Metrics:
    def __init__(self, host: Host, counts: Counts) -> None:
        self._host = host
        self._counts = counts

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        for name, (label, help_text) in COUNTED.items():
            family = CounterMetricFamily(f"chargecard_{name}", help_text, labels=[label])
            for value, count in list(self._counts.by_label[name].items()):
                family.add_metric([value], count)
            yield family
        # Prometheus has floats only. The sums behind them are exact.
        for unit, total in (("yuan", self._counts.settled_yuan), ("wh", self._counts.settled_wh)):
            name = f"chargecard_settled_{unit}"
            yield CounterMetricFamily(name, "The sum over settled sessions.", float(total))
        faults = self._host.health().faults
        up = GaugeMetricFamily("chargecard_up", "Whether each part works.", labels=["part"])
        for part in ("reader", "sam", "ledger", "service"):
            up.add_metric([part], part not in faults)
        yield up
        yield from self._link()
        with suppress(LedgerError):
            yield self._connectors()
            yield from self._open_sessions()

    def _link(self) -> Iterator[Metric]:
        if link := self._host.link():
            name = "chargecard_platform"
            yield GaugeMetricFamily(f"{name}_online", "Whether it is connected.", link.online)
            yield GaugeMetricFamily(f"{name}_backlog", "Messages that wait.", link.backlog)
            yield CounterMetricFamily(f"{name}_dropped", "Messages given up.", link.dropped)

    def _connectors(self) -> Metric:
        family = GaugeMetricFamily(
            "chargecard_charging", "Whether each connector may deliver.", labels=["connector"]
        )
        for state in self._host.pile.controller.connectors():
            family.add_metric([str(state.number)], state.may_deliver)
        return family

    def _open_sessions(self) -> Iterator[Metric]:
        """From the ledger, so that debts and locked cards still show after a restart."""
        sessions = self._host.pile.ledger.open_sessions()
        counts = Counter(session.state for session in sessions)
        family = GaugeMetricFamily(
            "chargecard_open_sessions", "Sessions that are not finished.", labels=["state"]
        )
        for state in State:
            if state not in (State.SETTLED, State.VOID):
                family.add_metric([state.value], counts[state])
        yield family
        owed = sum(session.owed for session in sessions if session.ended_ms is not None)
        help_text = "What ended sessions have yet to take from cards."
        yield GaugeMetricFamily("chargecard_owed_yuan", help_text, float(owed))
