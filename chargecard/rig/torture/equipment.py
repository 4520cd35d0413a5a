"""Draws the habits and timings of a day's reader, adapter, cards and SAMs."""

import random

from chargecard.sim.registry import SERIAL_DRIVERS

Options = dict[str, object]

# A card's APDU, a SAM's, and a Mifare command. The last card needs a longer timeout.
_TIMINGS_MS = ((0, 0, 0), (0, 0, 0), (30, 50, 5), (100, 200, 10), (300, 400, 20), (1100, 200, 10))
_LONG_TIMEOUT_MS = 1500
# A lazy poll leaves out only idle exchanges, which are most of a simulated session's cost.
LAZY_POLL_MS = 200
_FRAMES = {"sam8": ("basic", "compact"), "zlg600a": ("classic", "addressed")}
# Each is drawn on its own, one day in five.
_EVERY_FAMILY: tuple[Options, ...] = ({"bare_9000": True}, {"needs_le": True})
_ON_A_LINE: tuple[Options, ...] = ({"echo": True}, {"adapter_ms": 16})
_OF_A_FAMILY: dict[str, tuple[Options, ...]] = {
    "dcp": (
        {"dialect": "c2"},
        {"latency_ms": 8},
        {"latency_ms": 30},
        {"alternate_polls": True},
        {"short_mifare_reply": True},
        {"no_card_status": 0x3009, "not_active_status": 0x3004},
        {"needs_rf_on": True},
        {"rf_switch": False, "resets_field": True, "needs_rf_on": False},
    ),
    "sam8": ({"short_failures": True}, {"repeats_index_0": True}),
    "pcsc": ({"model": "standard"}, {"rejects_le": True}),
}


def draw_equipment(driver: str, chance: random.Random) -> tuple[Options, Options]:
    """The emulator's options, and the driver's that suit them."""
    serial = driver in SERIAL_DRIVERS
    card_ms, sam_ms, mifare_ms = chance.choice(_TIMINGS_MS)
    options: Options = {"card_ms": card_ms, "sam_ms": sam_ms, "mifare_ms": mifare_ms}
    for habit in (*_EVERY_FAMILY, *(_ON_A_LINE if serial else ()), *_OF_A_FAMILY.get(driver, ())):
        if chance.random() < 0.2:
            options |= habit
    settings: Options = {"dialect": options["dialect"]} if "dialect" in options else {}
    if serial and card_ms > 1000:
        settings["reply_timeout_ms"] = _LONG_TIMEOUT_MS
    if driver in _FRAMES:
        settings["frame"] = chance.choice(_FRAMES[driver])
    if driver == "dcp" and chance.random() < 0.8:
        settings["poll_ms"] = LAZY_POLL_MS
    return options, settings
