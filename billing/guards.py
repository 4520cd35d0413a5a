"""The apostrophe that keeps a person's text as text in a spreadsheet, and its removal on import."""

import re

# How databases export a missing value.
MISSING = ("", "null", r"\n")

# Words that a spreadsheet would make into a truth value or a date.
_NOT_TEXT = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d+", re.I
)
# Where the list separator is a semicolon, one inside a cell begins a new cell.
_FORMULA = r"""(?=[ '"]*[=+@-])"""


def guard(text: str) -> str:
    """For a cell of a CSV file."""
    text = re.sub(f";{_FORMULA}", ";'", text)
    return f"'{text}" if _needs_guard(text) else text


def literal(text: str) -> str:
    """For where text stays text anyway: guarded only if `unguard` would change it."""
    return text if unguard(text) == text else guard(text)


def unguard(cell: str) -> str:
    """The text that `guard` was given. A missing value is empty."""
    if cell.casefold() in MISSING:
        return ""
    if cell.startswith("'") and _needs_guard(cell[1:]):
        cell = cell[1:]
    return re.sub(f";'{_FORMULA}", ";", cell) if ";'" in cell else cell


def _needs_guard(text: str) -> bool:
    special = text.casefold() in MISSING or _NOT_TEXT.fullmatch(text)
    return bool(text and (special or not text[0].isalpha()))
