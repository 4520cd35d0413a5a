"""The language in which the running command speaks to people. JSON has none."""

import locale
import os
import sys
from collections.abc import Sequence
from contextvars import ContextVar
from itertools import pairwise
from typing import Annotated

import typer

from billing.columns import Language

_SPOKEN = ContextVar("language", default=Language.EN)


def say(english: object) -> str:
    if spoken() is Language.EN:
        return str(english)
    from chargecard.texts import translate

    return translate(str(english), spoken())


def spoken() -> Language:
    return _SPOKEN.get()


def speak(language: Language) -> None:
    _SPOKEN.set(language)


def of_locale() -> Language:
    named = next(filter(None, map(os.environ.get, ("LC_ALL", "LC_MESSAGES", "LANG"))), None)
    # Windows sets none of those, and spells it "Chinese (Simplified)_China".
    name = named or locale.setlocale(locale.LC_CTYPE)
    return Language.ZH if name.lower().startswith(("zh", "chinese")) else Language.EN


def choose(asked: str | None) -> str | None:
    """The locale counts only at a terminal, so that a script keeps getting English."""
    if asked is not None:
        speak(Language(asked))
    elif all(each and each.isatty() for each in (sys.stdout, sys.stderr)):
        speak(of_locale())
    return asked


def asked_in(arguments: Sequence[str]) -> str | None:
    """The value of --lang, from a command line that cannot be parsed."""
    words = [word for each in arguments for word in each.lower().split("=", 1)]
    after = (value for word, value in pairwise(words) if word == "--lang")
    return next((value for value in after if value in tuple(Language)), None)


# A command has only to declare it.
Lang = Annotated[
    Language | None,
    typer.Option(
        "--lang",
        case_sensitive=False,
        is_eager=True,
        callback=choose,
        help="The language. Without it, the locale's at a terminal, and else English.",
    ),
]
