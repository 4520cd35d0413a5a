"""PC/SC lists each channel of a device as a reader. Find the ones that belong together."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from chargecard.readers.contract import ReaderOffline

_SAM = re.compile(r"\bSAM ?\d*\b", re.IGNORECASE)
_CONTROL = re.compile(r"\bDevice Controller\b", re.IGNORECASE)
_CONTACTLESS = re.compile(r"\b(Contactless|PICC|CL)\b", re.IGNORECASE)
# pcsc-lite ends a name in "(serial) unit slot", the serial being optional; Windows in "unit".
_UNIT = re.compile(r"(?:\((?P<serial>[^()]+)\) )?(?P<number>\b[0-9A-F]+)(?: [0-9A-F]{2})?$")


@dataclass(frozen=True, slots=True)
class Channels:
    contactless: str
    sams: tuple[str, ...]
    control: str | None


def choose(
    names: Sequence[str], port: str, sams: Sequence[str] | None = None, control: str | None = None
) -> Channels:
    """Resolve the settings' names, whole or in part, and discover what they leave out."""
    contactless = _contactless(names, port)
    siblings = _siblings(names, contactless)
    if sams is None:
        sam_names = [name for name in siblings if _SAM.search(name)]
    else:
        sam_names = [_only(names, part, "sam_readers") for part in sams]
    if control is None:
        control_name = next((name for name in siblings if _CONTROL.search(name)), None)
    else:
        control_name = _only(names, control, "control_reader")
    chosen = [contactless, *sam_names, control_name]
    for name in chosen:
        if chosen.count(name) > 1:
            raise ReaderOffline(f"reader: {name!r} is named twice; give each channel its own")
    return Channels(contactless, tuple(sam_names), control_name)


def _containing(names: Sequence[str], part: str) -> list[str]:
    return [part] if part in names else [n for n in names if part.casefold() in n.casefold()]


def _only(names: Sequence[str], part: str, setting: str) -> str:
    matches = _containing(names, part)
    if len(matches) == 1:
        return matches[0]
    if not names:
        raise ReaderOffline(f"reader.{setting}: PC/SC lists no reader; plug one in")
    problem = "matches several PC/SC readers" if matches else "matches no PC/SC reader"
    choices = ", ".join(map(repr, matches or names))
    raise ReaderOffline(f"reader.{setting}: {part!r} {problem}; use one of {choices}")


def _contactless(names: Sequence[str], port: str) -> str:
    """A part such as the model matches every channel: take the contactless one among them."""
    cards = [n for n in _containing(names, port) if not _SAM.search(n) and not _CONTROL.search(n)]
    cards = [name for name in cards if _CONTACTLESS.search(name)] or cards
    return cards[0] if len(cards) == 1 else _only(names, port, "port")


def _siblings(names: Sequence[str], contactless: str) -> list[str]:
    family = sorted(name for name in names if _model(name) == _model(contactless))
    twins = [n for n in family if not _SAM.search(n) and _CONTACTLESS.search(n)]
    # Between two devices of one model, a guess could sign with the other one's SAM.
    if len(twins) > 1:
        family = [name for name in family if _unit(name) == _unit(contactless)]
    return [name for name in family if name != contactless]


def _model(name: str) -> str:
    """What comes before the channel's role, such as "Jinmuyu MR801"."""
    model = _UNIT.sub("", name).partition("[")[0]
    for role in (_CONTACTLESS, _SAM, _CONTROL):
        model = role.split(model)[0]
    return model.strip()


def _unit(name: str) -> str:
    match = _UNIT.search(name)
    return (match["serial"] or match["number"]) if match else name
