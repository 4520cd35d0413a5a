"""Draws the faults for a driver's next taps, aimed at the commands where money is at stake."""

import random
from collections.abc import Iterator

from chargecard.rig.torture.saboteur import AT_COMMAND, AT_COMMIT, CRASHES, Mishap
from chargecard.rig.torture.wallet import Way
from chargecard.rig.torture.witness import AnyCard
from chargecard.sim.faults import CARD_FAULTS, LINE_FAULTS, Fault, FaultKind

_MIFARE_AIMS = ("write", "write", "write", "read", "authenticate", "80FA")
# When a session starts, and when it ends.
_AIMS = {
    Way.GREY_LOCK: (
        ("E0CA", "E07A", "E040", "E07C", "E07C", "E042", "E042"),
        ("E0CA00", "E044", "E044", "E046", "E07E", "E07E", "E07E", "E0CA01"),
    ),
    Way.PREPAY: (("8050", "8070", "8054", "8054", "8072"), ("00A4",)),
    Way.STORED_VALUE: (_MIFARE_AIMS, _MIFARE_AIMS),
}
_HOLDS_A_MAC = ("E040", "E07C", "E044", "E046", "8070", "8054", "80FA")


def draw_faults(
    chance: random.Random, way: Way, other: AnyCard, *, ending: bool, serial: bool
) -> Iterator[Fault | Mishap]:
    """One to three. `other` is the card that a swap leaves on the reader, once at most."""
    kinds = [*CARD_FAULTS, *(LINE_FAULTS if serial else ()), *CARD_FAULTS[1:4]]
    for _ in range(chance.choice((1, 1, 2, 2, 3))):
        if chance.random() < 0.4:
            yield _mishap(chance)
            continue
        fault = _fault(chance, chance.choice(kinds), _AIMS.get(way, ((), ()))[ending], other)
        if fault.kind is FaultKind.SWAP:
            kinds = [kind for kind in kinds if kind is not FaultKind.SWAP]
        yield fault


def _mishap(chance: random.Random) -> Mishap:
    kind = chance.choice((*AT_COMMIT, *AT_COMMAND))
    nth = chance.randint(1, 7 if kind in AT_COMMIT else chance.choice((9, 9, 24)))
    again = chance.randint(1, 30) if kind in CRASHES and chance.random() < 0.3 else 0
    return Mishap(kind, nth, chance.choice((1, 1, 2, 6)), again)


def _fault(chance: random.Random, kind: FaultKind, aims: tuple[str, ...], other: AnyCard) -> Fault:
    if kind is FaultKind.WRONG_MAC:
        aims = tuple(aim for aim in aims if aim in _HOLDS_A_MAC)
    elif kind is FaultKind.HALF_ACTIVATION:
        aims = ("activate",)
    elif "write" in aims and chance.random() < 0.15:
        kind, aims = FaultKind.TORN_WRITE, ("write",)
    aim = chance.choice(aims) if aims and chance.random() < 0.75 else ""
    is_apdu = aim[:1] in ("E", "8", "0")
    once = kind in (FaultKind.WRONG_MAC, FaultKind.SWAP)
    return Fault(
        kind,
        apdu=bytes.fromhex(aim) if is_apdu else None,
        operation=aim if aim and not is_apdu else None,
        exchange=1 if aim else chance.randint(1, 14),
        nth=chance.randint(1, 4 if aim != "write" else 2) if aim in _MIFARE_AIMS else 1,
        times=1 if once else chance.choice((1, 1, 1, 1, 2, 3, 5)),
        at_byte=chance.choice((None, chance.randrange(64))),
        delay_ms=chance.choice((None, None, 3, 12, 40, 300, 1100, 2600)),
        card=other if kind is FaultKind.SWAP else None,
    )
