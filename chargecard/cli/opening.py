"""From a settings file to its ledger and its local time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from billing.errors import InputError
from chargecard.cli.common import warn
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from billing.ledger.store import Ledger
    from chargecard.settings import Settings


def read_settings(config: Path) -> "Settings":
    from chargecard.settings import load_settings

    return load_settings(config)


def open_ledger(settings: "Settings", *, create: bool = False) -> "Ledger":
    from billing.ledger.store import Ledger

    return Ledger.open(settings.ledger.url, settings.pile.id, create=create)


def local_zone(settings: "Settings") -> ZoneInfo:
    """The zone in which people's dates are meant: the tariff's."""
    from billing.tariff import load_tariff

    return load_tariff(settings.tariff.file).zone


@contextmanager
def guarding_keys(path: Path | None) -> Iterator[None]:
    """Warn of a key file that others can read: afterwards, where the warning is seen last."""
    exposed = os.name == "posix" and path and path.is_file() and path.stat().st_mode & 0o044
    try:
        yield
    except (UsageError, InputError):  # the command will be run again, and can warn then
        exposed = False
        raise
    finally:
        if exposed:
            warn(f"other users can read the key file {path}; run chmod 600 on it")
