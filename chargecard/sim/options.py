"""An emulator's options, which come typed from Python and as text from the command line."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from billing.spelling import suggest
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_Shape = TypeVar("_Shape", bound="DataclassInstance")
_MAX_NUMBER = 1_000_000


@dataclass(frozen=True, slots=True)
class Habits:
    """The options of every family: those of its cards, its SAMs and its line."""

    card_ms: int = 0  # for each APDU
    sam_ms: int = 0
    mifare_ms: int = 0  # for each authentication, read or write
    bare_9000: bool = False  # cards and SAMs keep a case 4 answer for GET RESPONSE, and say 9000
    needs_le: bool = False  # cards refuse INTERNAL AUTHENTICATE without Le
    adapter_ms: int = 0  # how long a USB adapter keeps what it has received
    echo: bool = False
    line_baud: int = 0  # a serial server's, which the host cannot change


HABITS = tuple(field.name for field in fields(Habits))
LINE_HABITS = ("adapter_ms", "echo", "line_baud")


def split_habits(given: Mapping[str, object]) -> tuple[Habits, dict[str, object]]:
    """The habits, and the options that are left for the family."""
    habits = read_options(Habits, {name: given[name] for name in HABITS if name in given})
    return habits, {name: value for name, value in given.items() if name not in HABITS}


def read_options(shape: type[_Shape], given: Mapping[str, object]) -> _Shape:
    """Fill a dataclass whose fields are `bool`, `int`, `str` or a `Literal`, all with defaults."""
    if not given:
        return shape()
    hints = get_type_hints(shape)
    names = [field.name for field in fields(shape)]
    for name in given:
        if name not in names:
            raise UsageError(f"option {name!r} is unknown; {suggest(name, [*names, *HABITS])}")
    return shape(**{name: _convert(name, hints[name], value) for name, value in given.items()})


def _convert(name: str, hint: Any, value: object) -> object:
    text = str(value)
    if hint is bool or get_origin(hint) is Literal:
        choices = {str(choice).lower(): choice for choice in get_args(hint) or (True, False)}
        if text.lower() not in choices:
            raise UsageError(f"option {name}: {text!r} is wrong; use one of {', '.join(choices)}")
        return choices[text.lower()]
    if hint is int:
        try:
            number = int(text, 16 if text.lower().startswith("0x") else 10)
        except ValueError:
            number = -1
        if not 0 <= number <= _MAX_NUMBER:
            raise UsageError(f"option {name}: {text!r} is wrong; use 0 to {_MAX_NUMBER}")
        return number
    return text
