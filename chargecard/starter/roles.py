"""What can be set up, and the files that each needs."""

from enum import StrEnum

SETTINGS = "chargecard.toml"
TARIFF = "tariff.toml"
KEYS = "keys.toml"
UNIT = "chargecard.service"
RULE = "99-chargecard-reader.rules"


class Role(StrEnum):
    TRIAL = "trial"
    PILE = "pile"
    DESK = "desk"

    def files(self, *, systemd: bool) -> list[str]:
        more = [KEYS] if self is Role.DESK else [UNIT, RULE] if systemd else []
        return [SETTINGS, TARIFF, *more]
