"""What the connectors have to report: their statuses, and samples of their meters. No I/O."""

from collections.abc import Iterator, Mapping, Sequence

from billing.session import Session
from chargecard.ocpp.configuration import DAY_S
from chargecard.ocpp.messages import Payload, register_wh
from chargecard.ocpp.outbox import Sample
from chargecard.service.controller import ConnectorState
from chargecard.service.evidence import PlatformEvidence

_ERRORS = frozenset(
    (
        *("ConnectorLockFailure", "EVCommunicationError", "GroundFailure", "HighTemperature"),
        *("InternalError", "OtherError", "OverCurrentFailure", "OverVoltage", "PowerMeterFailure"),
        *("PowerSwitchFailure", "ReaderFailure", "ResetFailure", "UnderVoltage", "WeakSignal"),
    )
)


def status_of(state: ConnectorState) -> Payload:
    status = state.condition or state.status
    if status.startswith("Suspended") and not state.may_deliver:
        status = state.status
    told = {"status": status, "errorCode": "OtherError" if status == "Faulted" else "NoError"}
    if state.error in _ERRORS:
        told["errorCode"] = str(state.error)
    elif state.error:
        told |= {"errorCode": "OtherError", "vendorErrorCode": state.error}
    return told | ({"info": state.info} if state.info else {})


def status_of_pile(*, withdrawn: bool, ledger_fault: bool, reader_fault: bool) -> Payload:
    """Connector 0. Without its reader the pile still takes remote starts."""
    if ledger_fault:
        return {"status": "Faulted", "errorCode": "InternalError", "info": "ledger"}
    error = "ReaderFailure" if reader_fault else "NoError"
    return {"status": "Unavailable" if withdrawn else "Available", "errorCode": error}


class Sampler:
    """Each sample has the time at which it fell due, and the controller's last reading."""

    def __init__(self) -> None:
        self._began_ms: Mapping[str, int] = {}
        self._last_ms = 0

    def due(
        self, running: Sequence[Session], now_ms: int, periodic_s: int, aligned_s: int
    ) -> Iterator[Sample]:
        running = [each for each in running if each.usage and PlatformEvidence.of(each).reported_as]
        known, last_ms = self._began_ms, self._last_ms
        self._began_ms = {each.id: known.get(each.id, now_ms) for each in running}
        self._last_ms = now_ms
        midnight_ms = now_ms - now_ms % (DAY_S * 1000)
        for session in (each for each in running if each.id in known):
            series = (
                (known[session.id], periodic_s * 1000, "Sample.Periodic"),
                (midnight_ms, aligned_s * 1000, "Sample.Clock"),
            )
            times = ((now_ms - (now_ms - zero) % step, name) for zero, step, name in series if step)
            for at_ms, context in sorted(times):
                if at_ms > last_ms:
                    wh = register_wh(session)
                    yield Sample(session.id, session.connector, at_ms, wh, context)
