"""What an operator's platform may order. Any thread may call, and none touches the reader."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from billing.session import Session
from chargecard.service.admission import Admission
from chargecard.service.charging import Charging
from chargecard.service.connectors import Connectors
from chargecard.service.platform import Verdict
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.store import SessionStore
from chargecard.service.taps import Refuse, Start


@dataclass
class Orders:
    _store: SessionStore
    _admission: Admission
    _connectors: Connectors
    _charging: Charging
    _open_account: Callable[[str, Start, Verdict], Session]
    _wake: Callable[[], None]

    def plan(self, name: str, connector: int | None, begun: Start | None = None) -> Start:
        """The car that a start for this account would go to. Raises `Refused`."""
        meaning = self._admission.meaning_without_card(name.upper(), connector, begun)
        if isinstance(meaning, Start):
            return meaning
        raise Refused(meaning.reason if isinstance(meaning, Refuse) else Refusal.NOT_PLUGGED)

    def start(self, name: str, plan: Start, verdict: Verdict) -> Session:
        """An account session with no card, for the planned car only. Raises `Refused`."""
        with self._order():
            return self._open_account(name, self.plan(name, None, plan), verdict)

    def stop(self, session: Session, reason: str) -> None:
        """The card still pays for the energy so far."""
        with self._order():
            if any(each.id == session.id and each.on_connector for each in self._store.live()):
                self._charging.request_stop(session, reason)

    def withdraw(self, numbers: Collection[int]) -> None:
        """Take just these connectors out of service. Their running sessions go on."""
        with self._order():
            for connector in self._connectors.all:
                if connector.withdrawn != (withdrawn := connector.number in numbers):
                    connector.withdrawn = withdrawn
                    self.tell("availability", connector=connector.number, available=not withdrawn)

    def set_plug_timeout(self, seconds: float) -> None:
        self._charging.plug_timeout_s = seconds

    def tell(self, kind: str, /, **fields: object) -> None:
        """Pass an order on to the controller, as an event."""
        with self._order():
            self._store.note(kind, **fields)

    @contextmanager
    def _order(self) -> Iterator[None]:
        with self._store.lock:
            yield
            self._store.flush()
        self._wake()
