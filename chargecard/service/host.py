"""Opens the ledger and keeps a pile on it. A ledger that will not open is a fault, not the end."""

import logging
import os
import threading
from collections.abc import Callable

from billing.errors import LedgerError
from billing.ledger.store import Ledger
from billing.tariff import load_tariff
from chargecard.readers.contract import Wiring
from chargecard.readers.registry import check_reader
from chargecard.service.pile import Health, Pile
from chargecard.service.platform import LinkState, Platform
from chargecard.service.store import Event
from chargecard.settings import Settings

log = logging.getLogger(__name__)

REOPEN_S = 5.0


class Host:
    """Making one checks the settings and the tariff, and changes nothing."""

    def __init__(
        self,
        settings: Settings,
        wiring: Wiring | None = None,
        random: Callable[[int], bytes] = os.urandom,
    ) -> None:
        if wiring is None:
            check_reader(settings.reader.config())
        self.settings = settings
        self.listeners: list[Callable[[list[Event]], None]] = []
        self.warnings: dict[str, str] = {}  # from other threads than the pile's, by part
        self.join: Callable[[Pile], Platform] | None = None  # gives each new pile its platform
        self._tariff = load_tariff(settings.tariff.file)
        self._wiring = wiring
        self._random = random
        self._pile: Pile | None = None
        self._fault = "the ledger is not open yet"
        self._stopping = threading.Event()

    @property
    def pile(self) -> Pile:
        if self._pile is None:
            raise LedgerError(self._fault)
        return self._pile

    def health(self) -> Health:
        health = self._pile.health() if self._pile else Health({"ledger": self._fault}, {})
        return Health(health.faults, health.warnings | self.warnings)

    def link(self) -> LinkState | None:
        """The state of the link to a platform, if there is one."""
        platform = self._pile.platform if self._pile else None
        return platform.state() if platform else None

    def is_alive(self) -> bool:
        return self._pile is None or self._pile.is_alive()

    def open(self) -> bool:
        """Returns whether there is a pile now. Raises `InputError` for a wrong ledger setting."""
        settings, ledger = self.settings, None
        try:
            ledger = Ledger.open(settings.ledger.url, settings.pile.id)
            pile = Pile(settings, ledger, self._tariff, self._wiring, self._random)
            pile.store.listeners = self.listeners
            pile.platform = self.join(pile) if self.join else None
        except LedgerError as error:
            if ledger:
                ledger.close()
            if self._fault != str(error):
                log.error("%s", error)
            self._fault = str(error)
            return False
        self._pile = pile
        return True

    def run(self) -> None:
        """The reader's thread."""
        while self._pile is None and not self._stopping.wait(REOPEN_S):
            self.open()
        if not self._stopping.is_set():
            self.pile.run()

    def stop(self) -> None:
        self._stopping.set()
        if self._pile:
            self._pile.stop()

    def close(self) -> None:
        """Release the port and the ledger. Whatever is not stored by now is lost, as in a crash."""
        if pile := self._pile:
            self._pile, self._fault = None, "the ledger is closed"
            pile.hardware.close()
            pile.ledger.close()
