"""Texts in English and Chinese, with their values named in braces.

doctor.toml has the findings, by code. messages.toml has the rest, by its English, which stays in
the code that raises or prints it. A message is recognised when it is shown, so one that comes from
`billing`, from `dcp_protocol` or over HTTP from the service needs to know of no language.
"""

import re
import tomllib
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

_VALUE = re.compile(r"\{(\w+\*?)\}")
# A plain value lies within one clause, unless it is quoted. A starred one is a message itself.
_PLAIN, _MESSAGE = r"""('.*?'|".*?"|(?:(?![:;] ).)+?)""", r"(.+?)"
_LONGEST, _DEEPEST = 1000, 8


class _Reading(NamedTuple):
    understood: int  # how many characters were words of a template, and not values
    chinese: str


@cache
def load(name: str) -> dict[str, Any]:
    from importlib.resources import files

    return tomllib.loads(files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8"))


def translate(english: str, language: str) -> str:
    """What has no Chinese, such as the words of the operating system, stays as it is."""
    if language != "zh" or len(english) > _LONGEST:
        return english
    return _read(english, _DEEPEST).chinese


def _read(english: str, depth: int) -> _Reading:
    if whole := load("messages").get(english):
        return _Reading(len(english), whole)
    readings = _readings(english, depth) if depth else ()
    return max(readings, key=lambda each: each.understood, default=_Reading(0, english))


def _readings(english: str, depth: int) -> Iterator[_Reading]:
    for words, names, chinese in _templates():
        if all(each in english for each in words) and (match := _match(words, names, english)):
            values = {
                name: _read(value, depth - 1) if name.endswith("*") else _Reading(0, value)
                for name, value in zip(names, match.groups(), strict=True)
            }
            yield _Reading(
                sum(map(len, words)) + sum(each.understood for each in values.values()),
                chinese.format_map({name: each.chinese for name, each in values.items()}),
            )


def _match(words: list[str], names: list[str], english: str) -> re.Match[str] | None:
    # Or "{start} to {end}" would be found in any sentence with "to".
    plain = r"(\S+)" if len(re.findall(r"[A-Za-z]+", " ".join(words))) == 1 else _PLAIN
    slots = [_MESSAGE if name.endswith("*") else plain for name in names]
    parts = (re.escape(word) + slot for word, slot in zip(words, [*slots, ""], strict=True))
    return re.fullmatch("".join(parts), english)


@cache
def _templates() -> list[tuple[list[str], list[str], str]]:
    split = ((_VALUE.split(english), chinese) for english, chinese in load("messages").items())
    return [(parts[::2], parts[1::2], chinese) for parts, chinese in split if len(parts) > 1]
