"""pydantic's complaints in plain words, for files and requests alike.

No message repeats the value, which may be a key or a PIN.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel

from billing.spelling import suggest

Problem = Mapping[str, Any]  # one of a ValidationError's `errors()`
Place = Sequence[int | str]

_UNKNOWN = ("extra_forbidden", "unexpected_keyword_argument")
_MISSING = ("missing", "missing_argument")
_LONGEST_NAME = 40
_PATTERNS: dict[str, str] = {}
# By the start of pydantic's name for the mistake. The first that fits is taken.
_CAUSES = {
    "greater_than_equal": "it must be {ge} or more",
    "greater_than": "it must be above {gt}",
    "less_than_equal": "it must be {le} or less",
    "less_than": "it must be below {lt}",
    "string_too_short": "it is empty; fill it in",
    "string_too_long": "it is too long; use {max_length} characters at most",
    "string_unicode": "it is not valid text; write it in UTF-8",
    "bytes_too_short": "it is too short; give at least {min_length} bytes, of 2 hex digits each",
    "bytes_too_long": "it is too long; give at most {max_length} bytes, of 2 hex digits each",
    "too_short": "it has too few entries; give {min_length} or more",
    "too_long": "it has too many entries; give {max_length} at most",
    "decimal_max_places": "it has more than {decimal_places} decimals; round it",
    "int_parsing_size": "it is too large; check its digits",
    "int_parsing": "give a whole number, such as 2",
    "int_": "give a whole number without quotes, such as 2",
    "bool_": "give true or false, without quotes",
    "date_": "give a date, such as 2027-01-31",
    **dict.fromkeys(("string_", "path_"), "give text in quotes"),
    **dict.fromkeys(("decimal_", "float_", "finite_"), "give a number, such as 12.5"),
    **dict.fromkeys(("list_", "tuple_", "set_", "frozen_set_"), "give a list in square brackets"),
    **dict.fromkeys(("dict_", "model_"), "give names with their values, in curly brackets"),
}


def worded(pattern: str, cure: str) -> str:
    """A field's `pattern`, and what to tell someone whose text does not fit it."""
    _PATTERNS[pattern] = cure
    return pattern


PIN = worded(r"^[0-9]{4,12}$", "a PIN is 4 to 12 digits, with nothing else")


def first(problems: Iterable[Problem]) -> Problem:
    """A misspelt name also shows as a missing one; the misspelling is the better hint."""
    return min(problems, key=lambda each: each["type"] not in _UNKNOWN)


def explain(problem: Problem, model: object = None, *, place: Place | None = None) -> str:
    """One line for one problem. `model` knows the right names, and `place` is a path in it."""
    place = problem["loc"] if place is None else place
    name = dotted(place)
    if problem["type"] in _MISSING:
        return f"{name} is missing; add it"
    if problem["type"] in _UNKNOWN:
        known = names_at(model, place[:-1])
        cure = suggest(place[-1], known) if known else "check its spelling"
        return f"{name}: there is no such field; {cure}"
    return f"{name}: {_cause(problem)}" if name else _cause(problem)


def dotted(place: Place) -> str:
    """As in pile.sam_slots[1]. Entries count from 1, as they do in a tariff."""
    parts = (f"[{each + 1}]" if isinstance(each, int) else f".{_shown(each)}" for each in place)
    return "".join(parts).removeprefix(".")


def names_at(model: object, place: Place) -> list[str]:
    """The names that `model` takes there."""
    for name in place:
        model = _fields(model).get(str(name))
    return list(_fields(model))


def _fields(model: object) -> dict[str, object]:
    for each in (model, *get_args(model)):  # it may be optional
        if isinstance(each, type) and issubclass(each, BaseModel):
            return {it.alias or name: it.annotation for name, it in each.model_fields.items()}
    return {}


def _shown(name: str) -> str:
    short = name[:_LONGEST_NAME]
    return short if short.isprintable() and short.strip() else repr(short)


def _cause(problem: Problem) -> str:
    kind, limits = problem["type"], problem.get("ctx", {})
    if kind == "value_error":
        return str(limits["error"])
    if kind == "string_pattern_mismatch" and limits["pattern"] in _PATTERNS:
        return _PATTERNS[limits["pattern"]]
    if kind in ("literal_error", "enum"):
        choices = [each.strip("'") for each in re.split(", | or ", limits["expected"])]
        return f"it is not one of the choices; {suggest(problem['input'], choices)}"
    if kind in ("too_short", "too_long") and isinstance(problem["input"], bytes | str):
        kind = f"bytes_{kind}"
    causes = (cause for start, cause in _CAUSES.items() if kind.startswith(start))
    return next(causes, "it is not a value of the right kind").format_map(limits)
