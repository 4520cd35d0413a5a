"""The one place that decodes users' files: UTF-8 with or without a mark, UTF-16 and GBK."""

import codecs
import io
import re
import stat
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from billing.errors import InputError

MAX_TOML_BYTES = 1 << 20

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ZIP_MARK, OLD_WORKBOOK_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TOML_PLACE = re.compile(r"(.*) \(at (?:line (\d+)|end of document).*\)", re.DOTALL)


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the place in front of any complaint about the input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def open_text(path: Path, max_bytes: int, *, glance: bool = False) -> Iterator[TextIO]:
    """Open a user's file as text with its line ends made `\\n`, whatever it was saved as.

    A `glance` judges the encoding by the first lines alone, so later ones may be garbled.
    """
    with open_bytes(path, max_bytes) as file:
        sample = io.BytesIO(_first_lines(file)) if glance else file
        encoding = _find_encoding(sample, path)
        file.seek(0)
        with io.TextIOWrapper(file, encoding, "replace" if glance else "strict") as text:
            yield text


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file, with its floats as Decimal."""
    with open_text(path, MAX_TOML_BYTES) as file:
        text = file.read()
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        match = _TOML_PLACE.fullmatch(str(error))
        cause, line = match.groups() if match else (str(error), None)
        lines = text.split("\n")
        number = int(line or len(text.rstrip().split("\n")))
        hint = _toml_hint(cause, lines[number - 1])
        raise InputError(f"{path}, line {number}: not valid TOML; {hint}") from None
    except (ValueError, ArithmeticError, RecursionError):
        raise InputError(f"{path}: a value is too long or too deeply nested; shorten it") from None


def _toml_hint(cause: str, line: str) -> str:
    """The line itself is never shown: it may hold a key or a password."""
    if cause.startswith(("Cannot", "Duplicate")):
        return "this key or section is there already, so keep one"
    if re.search("[“”‘’＝，：\u3000\u00a0]", line):
        return "replace curly quotes, full-width punctuation and special spaces with plain ones"
    if "\\" in line:
        return "put a Windows path in single quotes"
    if line.lstrip().startswith("["):
        return "write a section's name as [name], on a line of its own"
    if cause.startswith(("Unclosed", "Unterminated", "Illegal character")):
        return "close each quote and bracket, and put commas between a list's entries"
    return 'write key = "value", with text in quotes'


def open_bytes(path: Path, max_bytes: int) -> BinaryIO:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file; give the path of a saved file")
        if status.st_size > max_bytes:
            raise InputError(
                f"{path} is larger than the limit of {_size(max_bytes)}; check the path"
            )
        return path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def _size(count: int) -> str:
    return f"{count >> 20} MiB" if count >> 20 else f"{count >> 10} KiB"


def _first_lines(file: BinaryIO) -> bytes:
    """UTF-16 is cut at an even byte instead: its line end has two."""
    head = file.read(1 << 16)
    return head if 0 in head else head + file.readline(1 << 16)


def _find_encoding(file: BinaryIO, path: Path) -> str:
    head = file.read(4096)
    if head.startswith((ZIP_MARK, OLD_WORKBOOK_MARK)):
        raise InputError(f"{path} is a workbook or an archive; save it as CSV or plain text")
    for encoding in _likely_encodings(head):
        if _decodes(file, encoding):
            return encoding
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or GBK; save it as UTF-8")


def _likely_encodings(head: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return (encoding,)
    if 0 in head:  # UTF-16 without a mark: the high bytes of digits and punctuation
        return ("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be",)
    return ("utf-8", "gb18030")


def _decodes(file: BinaryIO, encoding: str) -> bool:
    """Try the whole file, since its only Chinese may be in the last row."""
    decoder = codecs.getincrementaldecoder(encoding)()
    file.seek(0)
    try:
        while chunk := file.read(1 << 16):
            if "\0" in decoder.decode(chunk):
                return False
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True
