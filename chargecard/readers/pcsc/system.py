"""The operating system's PC/SC service, through pyscard's thin binding of the C API.

pyscard's own classes are avoided: they reconnect silently, which would hide a lost card.
"""

from smartcard import scard

from chargecard.readers.pcsc.backend import Cause, PcscError

_PROTOCOLS = scard.SCARD_PROTOCOL_T0 | scard.SCARD_PROTOCOL_T1
_CAUSES = {
    scard.SCARD_E_NO_SMARTCARD: Cause.NO_CARD,
    scard.SCARD_W_REMOVED_CARD: Cause.NO_CARD,
    scard.SCARD_W_RESET_CARD: Cause.NO_CARD,
    scard.SCARD_W_UNPOWERED_CARD: Cause.NO_CARD,
    scard.SCARD_W_UNRESPONSIVE_CARD: Cause.NO_CARD,
    scard.SCARD_W_UNSUPPORTED_CARD: Cause.NO_CARD,
    scard.SCARD_E_PROTO_MISMATCH: Cause.NO_CARD,
    scard.SCARD_E_SHARING_VIOLATION: Cause.IN_USE,
    scard.SCARD_E_INVALID_HANDLE: Cause.OFFLINE,
    scard.SCARD_E_NO_READERS_AVAILABLE: Cause.OFFLINE,
    scard.SCARD_E_NO_SERVICE: Cause.OFFLINE,
    scard.SCARD_E_READER_UNAVAILABLE: Cause.OFFLINE,
    scard.SCARD_E_SERVICE_STOPPED: Cause.OFFLINE,
    scard.SCARD_E_UNKNOWN_READER: Cause.OFFLINE,
}


def _check(result: int, cause: Cause | None = None) -> None:
    if result != scard.SCARD_S_SUCCESS:
        text = scard.SCardGetErrorMessage(result).strip().rstrip(".")
        raise PcscError(
            cause or _CAUSES.get(result, Cause.LOST), f"{text} (PC/SC {result & 0xFFFFFFFF:08X})"
        )


class SystemConnection:
    def __init__(self, handle: int, protocol: int) -> None:
        self._handle = handle
        self._protocol = protocol

    @property
    def t0(self) -> bool:
        return bool(self._protocol == scard.SCARD_PROTOCOL_T0)

    def reset(self) -> bytes:
        result, protocol = scard.SCardReconnect(
            self._handle, scard.SCARD_SHARE_EXCLUSIVE, _PROTOCOLS, scard.SCARD_UNPOWER_CARD
        )
        _check(result)
        self._protocol = protocol
        result, _, _, _, atr = scard.SCardStatus(self._handle)
        _check(result)
        return bytes(atr)

    def transmit(self, apdu: bytes) -> bytes:
        # SCardTransmit reports a card that left in mid-command and one that had left before with
        # the same codes. Only asking first can show that nothing was sent.
        _check(scard.SCardStatus(self._handle)[0])
        pci = scard.SCARD_PCI_T0 if self.t0 else scard.SCARD_PCI_T1
        result, answer = scard.SCardTransmit(self._handle, pci, list(apdu))
        _check(result, Cause.LOST if _CAUSES.get(result) is Cause.NO_CARD else None)
        return bytes(answer)

    def close(self, *, power_off: bool = False) -> None:
        disposition = scard.SCARD_UNPOWER_CARD if power_off else scard.SCARD_LEAVE_CARD
        scard.SCardDisconnect(self._handle, disposition)


class SystemBackend:
    def __init__(self) -> None:
        result, self._context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
        _check(result, Cause.OFFLINE)

    def readers(self) -> list[str]:
        result, names = scard.SCardListReaders(self._context, [])
        if result == scard.SCARD_E_NO_READERS_AVAILABLE:
            return []
        _check(result, Cause.OFFLINE)
        return list(names)

    def wait_for_card(self, reader: str, wait_ms: int) -> bool:
        state = self._next_state(reader, scard.SCARD_STATE_UNAWARE, 0)
        if wait_ms and not state & scard.SCARD_STATE_PRESENT:
            state = self._next_state(reader, state & ~scard.SCARD_STATE_CHANGED, wait_ms)
        return bool(state & scard.SCARD_STATE_PRESENT)

    def _next_state(self, reader: str, known: int, wait_ms: int) -> int:
        result, states = scard.SCardGetStatusChange(self._context, wait_ms, [(reader, known)])
        if result == scard.SCARD_E_TIMEOUT:
            return known
        _check(result, Cause.OFFLINE)
        state: int = states[0][1]
        if state & (scard.SCARD_STATE_UNKNOWN | scard.SCARD_STATE_UNAVAILABLE):
            _check(scard.SCARD_E_READER_UNAVAILABLE)
        return state

    def stayed_powered(self, reader: str) -> bool:
        # The service forgets the protocol whenever it resets a card or powers an idle one down.
        result, handle, _ = scard.SCardConnect(self._context, reader, scard.SCARD_SHARE_DIRECT, 0)
        _check(result)
        result, _, _, protocol, _ = scard.SCardStatus(handle)
        scard.SCardDisconnect(handle, scard.SCARD_LEAVE_CARD)
        return bool(result == scard.SCARD_S_SUCCESS and protocol & _PROTOCOLS)

    def connect(self, reader: str) -> SystemConnection:
        result, handle, protocol = scard.SCardConnect(
            self._context, reader, scard.SCARD_SHARE_EXCLUSIVE, _PROTOCOLS
        )
        _check(result)
        return SystemConnection(handle, protocol)

    def close(self) -> None:
        scard.SCardReleaseContext(self._context)
