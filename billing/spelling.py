"""What to say about a name that is not known: a key, a column, an option or a choice."""

from collections.abc import Iterable

_LONGEST_NAME = 40


def nearest(written: object, known: Iterable[str]) -> str | None:
    """The name that was probably meant, in any letter case."""
    from difflib import get_close_matches

    names = {name.lower(): name for name in known}
    close = get_close_matches(str(written)[:_LONGEST_NAME].strip().lower(), names, n=1)
    return names[close[0]] if close else None


def suggest(written: object, known: Iterable[str]) -> str:
    """The cure: the nearest name, or else all of them. It never repeats what was written."""
    names = list(known)
    if meant := nearest(written, names):
        return f"did you mean {meant}?"
    return f"use one of {', '.join(names)}" if names else "remove it"
