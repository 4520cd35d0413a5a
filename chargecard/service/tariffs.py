"""The tariff for new sessions, and the ones that running sessions began with."""

from functools import lru_cache

from billing.session import Session
from billing.tariff import Tariff
from chargecard.clock import Clock
from chargecard.service.store import SessionStore

# Keys in the ledger's memory.
REPLACED = "tariff"  # the digests of the file's tariff and of the one that replaced it
ADOPTED = "fleet_tariff_adopted"  # the fleet's last publication that the service has taken up


class Tariffs:
    """The last change wins: a replacement outlives restarts, until the file is edited."""

    def __init__(self, store: SessionStore, clock: Clock, from_file: Tariff) -> None:
        self._store = store
        self._clock = clock
        self._file_digest = from_file.digest
        self._stored = lru_cache(maxsize=64)(store.ledger.tariff)
        self._in_use: dict[str, Tariff] = {}
        self.current = from_file
        replaced = store.ledger.recall(REPLACED)
        if replaced and replaced["file"] == from_file.digest:
            self.current = self._stored(replaced["digest"])
        elif replaced:
            store.remember(REPLACED, None)
        # Read now, so that a session can still be priced if the ledger fails later.
        for session in store.live():
            self.of(session)

    def replace(self, tariff: Tariff) -> None:
        with self._store.lock:
            if tariff.digest == self.current.digest:
                return
            self._store.flush()
            with self._store.ledger.write() as transaction:
                transaction.save_tariff(tariff, self._clock.wall_ms())
                transaction.remember(REPLACED, {"file": self._file_digest, "digest": tariff.digest})
            self.current = tariff
            self._store.note("tariff_changed", digest=tariff.digest)
            self._store.flush()

    def for_new_session(self) -> str:
        """The digest of the version in force, which is stored no later than the session."""
        at_ms = self._clock.wall_ms()
        tariff = self.current.in_force(at_ms)
        if tariff.digest not in self._in_use:
            needed = {session.tariff for session in self._store.live()}
            self._in_use = {key: each for key, each in self._in_use.items() if key in needed}
            self._in_use[tariff.digest] = tariff
            self._store.queue(lambda transaction: transaction.save_tariff(tariff, at_ms))
        return tariff.digest

    def of(self, session: Session) -> Tariff:
        return self._in_use.get(session.tariff) or self._stored(session.tariff)
