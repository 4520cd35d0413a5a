"""The file beside a ledger that its service keeps locked, even while it has no reader."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from billing.errors import LedgerError


class LedgerInUse(LedgerError):
    """A service, a restore or a recovery holds the ledger's lock."""


@contextmanager
def service_lock(ledger: Path, *, probe: bool = False) -> Iterator[None]:
    """Hold the lock, or raise `LedgerInUse`, or `OSError` where its file cannot be opened.

    A `probe` only asks whether someone holds it: it makes no file, and hinders no other probe.
    """
    if sys.platform == "win32":  # the service does not run there
        yield
        return
    import fcntl

    path = Path(f"{ledger}.lock")
    is_new = not (probe or path.exists())
    # Root must not be led through a link to make a file elsewhere and give it away.
    descriptor = os.open(path, os.O_RDONLY | (os.O_CREAT | os.O_NOFOLLOW if is_new else 0), 0o666)
    try:
        if is_new:
            inherit_owner(descriptor, ledger)
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if probe else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LedgerInUse(f"the service is using ledger {ledger}; stop it first") from None
        yield
    finally:
        os.close(descriptor)


def inherit_owner(file: Path | int, ledger: Path) -> None:
    """A file that root makes beside the ledger must still be the service's to use."""
    if os.name == "posix" and os.geteuid() == 0:
        owner = (ledger if ledger.exists() else ledger.parent).stat()
        os.chown(file, owner.st_uid, owner.st_gid)
