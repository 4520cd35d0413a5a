"""What vpcd cannot show, against scripted answers of the C API: an empty or unplugged reader."""

import pytest

from chargecard.readers.pcsc.backend import Cause, PcscError

scard = pytest.importorskip("smartcard.scard", reason="pyscard is not installed")

from chargecard.readers.pcsc.system import SystemBackend, SystemConnection  # noqa: E402

EVENTS = 3 << 16  # the service counts insertions and removals in the upper half
EMPTY = scard.SCARD_STATE_EMPTY | EVENTS


def script(monkeypatch, function, *answers):
    calls, left = [], list(answers)
    monkeypatch.setattr(scard, function, lambda *arguments: calls.append(arguments) or left.pop(0))
    return calls


def changed(state):
    return 0, [("R", state | scard.SCARD_STATE_CHANGED, [])]


@pytest.fixture
def backend(monkeypatch):
    script(monkeypatch, "SCardEstablishContext", (0, 1))
    return SystemBackend()


@pytest.mark.parametrize(
    ("then", "found"),
    [(changed(scard.SCARD_STATE_PRESENT), True), ((scard.SCARD_E_TIMEOUT, []), False)],
)
def test_the_service_does_the_waiting_on_an_empty_reader(monkeypatch, backend, then, found):
    calls = script(monkeypatch, "SCardGetStatusChange", changed(EMPTY), then)
    assert backend.wait_for_card("R", 250) is found
    assert calls[1] == (1, 250, [("R", EMPTY)])


def test_a_reader_unplugged_during_a_wait_is_offline(monkeypatch, backend):
    script(monkeypatch, "SCardGetStatusChange", changed(EMPTY), changed(scard.SCARD_STATE_UNKNOWN))
    with pytest.raises(PcscError) as failure:
        backend.wait_for_card("R", 250)
    assert failure.value.cause is Cause.OFFLINE


@pytest.mark.parametrize(
    ("status", "cause", "sent"),
    [(scard.SCARD_W_REMOVED_CARD, Cause.NO_CARD, 0), (0, Cause.LOST, 1)],
)
def test_only_a_card_that_left_beforehand_is_known_to_be_untouched(
    monkeypatch, status, cause, sent
):
    script(monkeypatch, "SCardStatus", (status, "R", 0, 0, []))
    calls = script(monkeypatch, "SCardTransmit", (scard.SCARD_W_REMOVED_CARD, []))
    with pytest.raises(PcscError) as failure:
        SystemConnection(1, scard.SCARD_PROTOCOL_T1).transmit(bytes(5))
    assert (failure.value.cause, len(calls)) == (cause, sent)
