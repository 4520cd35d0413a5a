"""Keeps pcscd's idea of the contactless card up to date.

pcscd reads an ATR when a card is inserted, which vpcd cannot report, and when a client resets the
card. So after each change a client of our own resets it. Others then see the new ATR, or for an
empty field a mute card with none.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from chargecard.sim.bay import Bay


def can_refresh() -> bool:
    return find_spec("smartcard") is not None


@contextmanager
def refreshing(bay: Bay, reader: str, dialled: Callable[[], bool]) -> Iterator[None]:
    """Only a pcscd that has `dialled` is called: systemd would start another for the call."""
    woken, stopping = threading.Event(), threading.Event()

    def follow(seen: int) -> None:
        while woken.wait() and not stopping.is_set():
            woken.clear()
            changed, seen = seen != bay.changes, bay.changes
            if changed and dialled() and can_refresh():
                _reset(reader)

    thread = threading.Thread(target=follow, args=(bay.changes,), name="pcscd-atr", daemon=True)
    bay.on_change.append(woken.set)
    thread.start()
    try:
        yield
    finally:
        with bay.lock:
            bay.on_change.remove(woken.set)
        stopping.set()
        woken.set()
        thread.join(timeout=5)


def _reset(reader: str) -> None:
    """This fails while a program holds the card exclusively. That one meets the change itself."""
    from smartcard import scard

    result, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
    if result == scard.SCARD_S_SUCCESS:
        result, handle, _ = scard.SCardConnect(context, reader, scard.SCARD_SHARE_DIRECT, 0)
        if result == scard.SCARD_S_SUCCESS:
            scard.SCardDisconnect(handle, scard.SCARD_RESET_CARD)
        scard.SCardReleaseContext(context)
