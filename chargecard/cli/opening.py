"""From a settings file to its ledger and its local time."""

from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

if TYPE_CHECKING:
    from billing.ledger.store import Ledger
    from chargecard.settings import Settings


def open_ledger(settings: "Settings", *, create: bool = False) -> "Ledger":
    from billing.ledger.store import Ledger

    return Ledger.open(settings.ledger.url, settings.pile.id, create=create)


def local_zone(settings: "Settings") -> ZoneInfo:
    """The zone in which people's dates are meant: the tariff's."""
    from billing.tariff import load_tariff

    return load_tariff(settings.tariff.file).zone
