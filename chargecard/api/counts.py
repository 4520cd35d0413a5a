"""What the metrics count. It is apart from them, so that only a scrape loads Prometheus."""

from collections import Counter
from decimal import Decimal

from billing.session import State
from chargecard.service.host import Host
from chargecard.service.refusals import Refusal
from chargecard.service.store import Event

COUNTED = {
    "events": ("type", "Events, by type."),
    "session_transitions": ("state", "Sessions that entered each state."),
    "refusals": ("reason", "Cards refused, by reason."),
}


class Counts:
    def __init__(self, host: Host) -> None:
        self.by_label: dict[str, Counter[str]] = {name: Counter() for name in COUNTED}
        # A series that first appears at 1 shows no increase, so an alert would miss its first case.
        self.by_label["session_transitions"].update({state.value: 0 for state in State})
        self.by_label["refusals"].update({reason.value: 0 for reason in Refusal})
        self.settled_yuan = self.settled_wh = Decimal(0)
        host.listeners.append(self._count)

    def _count(self, events: list[Event]) -> None:
        for event in events:
            self.by_label["events"][event["type"]] += 1
            if event["type"] == "card_refused":
                self.by_label["refusals"][event["reason"]] += 1
            elif event["type"] == "session":
                self.by_label["session_transitions"][event["state"]] += 1
                if event["state"] == "settled":
                    self.settled_yuan += Decimal(event["amount"])
                    self.settled_wh += Decimal(str(event["energy_wh"]))
