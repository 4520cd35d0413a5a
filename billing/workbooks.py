"""The cells of an .xlsx workbook as the text that they show, within limits on its size."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from copy import copy
from datetime import datetime, time, timedelta
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

from billing.errors import InputError
from billing.money import quoted

MAX_UNPACKED_BYTES = 64 << 20
_MAX_STYLES_BYTES = 4 << 20  # unlike a sheet, these are parsed whole
_MAX_PARTS = 2000
_MAX_ROWS = 1 << 20
_MAX_CELLS = 20_000_000  # with the empty ones, which take no room in the file
_EXACT_DIGITS = 15


class Unusable(str):
    """A cell that has lost its value. That is an error only in a column that is read."""

    cause: str


class Workbook(ExitStack):
    def __init__(self, path: Path, file: IO[bytes]) -> None:
        super().__init__()
        self._path, self._file = path, file
        require_within_limits(path, file)
        self._written = self._load(results=False)

    @property
    def sheets(self) -> list[str]:
        return [each.title for each in self._written.worksheets if each.sheet_state == "visible"]

    def height(self, sheet: str) -> int:
        """As the workbook says, which may be wrong."""
        return int(self._written[sheet].max_row or 0)

    def rows(self, sheet: str) -> Iterator[list[str]]:
        """Every row from the first, without its last empty cells."""
        results: Iterator[tuple[int, Any]] | None = None
        with _reading(self._path):
            for number, cells in self._cells(self._written, sheet):
                if any(cell.data_type == "f" for cell in cells):
                    results = results or self._cells(self._results, sheet)
                    values = next(row for at, row in results if at == number)
                    texts = list(map(_result, cells, values))
                else:
                    texts = list(map(_text, cells))
                while texts and not texts[-1]:
                    texts.pop()
                yield texts

    @cached_property
    def _results(self) -> Any:
        """openpyxl gives a cell's formula or its result, and only both tell a missing result."""
        return self._load(results=True)

    def _load(self, *, results: bool) -> Any:
        from openpyxl import load_workbook

        with _reading(self._path):
            book = load_workbook(self._file, read_only=True, data_only=results, keep_links=False)
        return self.enter_context(closing(book))

    def _cells(self, book: Any, name: str) -> Iterator[tuple[int, Any]]:
        sheet, count = copy(book[name]), 0
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
        for number, cells in enumerate(sheet.iter_rows(), 1):
            count += len(cells)
            if number > _MAX_ROWS or count > _MAX_CELLS:
                raise InputError(
                    f"{self._path}: sheet {quoted(name)} spans more than {_MAX_ROWS:,} rows or "
                    f"{_MAX_CELLS:,} cells; save it as CSV"
                )
            yield number, cells


def cell_name(column: int, row: int) -> str:
    """Such as B3. Columns count from 0, and rows from 1."""
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{row}"


def require_within_limits(path: Path, file: IO[bytes]) -> None:
    """The sizes that an archive declares can be trusted, since `zipfile` reads no further."""
    with _reading(path), zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
        styles = sum(part.file_size for part in parts if part.filename == "xl/styles.xml")
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            limit = f"unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB"
        elif styles > _MAX_STYLES_BYTES or len(parts) > _MAX_PARTS:
            limit = f"has more than {_MAX_STYLES_BYTES >> 20} MiB of styles or {_MAX_PARTS} parts"
        elif any(_has_doctype(archive.open(part)) for part in parts):
            limit = "declares XML entities, which could unpack to any size"
        else:
            return
    raise InputError(f"{path} {limit}; use CSV for it")


def _has_doctype(part: IO[bytes]) -> bool:
    met: list[bool] = []

    def stop(*, doctype: bool) -> None:
        met.append(doctype)
        raise expat.ExpatError

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = lambda *_: stop(doctype=True)
    parser.StartElementHandler = lambda *_: stop(doctype=False)
    with part, suppress(expat.ExpatError):
        while chunk := part.read(1 << 20):
            parser.Parse(chunk)
    return any(met)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # a damaged file makes openpyxl raise errors of every kind
        raise InputError(
            f"{path} is damaged, or is no .xlsx workbook; save it again as .xlsx or CSV"
        ) from error


def _result(written: Any, result: Any) -> str:
    if written.data_type == "f" and result.value is None and result.data_type == "n":
        cause = "is a formula with no saved result; open and save the file in a spreadsheet"
        return _unusable("=", cause)
    return _text(result)


def _text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case str() if cell.data_type == "e":
            return _unusable(value, f"holds the error {quoted(value)}; correct it")
        case str() | bool():
            return str(value).strip()
        case int() | float():
            return _number(value, cell.number_format)
        case datetime() if value.time() == time() and "h" not in _codes(cell.number_format):
            return value.date().isoformat()
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)


def _number(value: float, number_format: str) -> str:
    number = Decimal(f"{Decimal(value):.{_EXACT_DIGITS - 1}E}").normalize()
    # A spreadsheet takes the UID 12345E03 for 12345000, and then shows it with an exponent.
    if (
        not number.is_finite()
        or number.adjusted() >= _EXACT_DIGITS
        or "e+" in _codes(number_format)
    ):
        return _unusable(
            shown := f"{number:.5E}",
            f"holds {shown} as a rounded number, so digits may be lost; format the column as "
            "text, and enter it again",
        )
    digits = f"{number:f}"
    return digits.zfill(len(number_format)) if set(number_format) == {"0"} else digits


def _codes(number_format: str) -> str:
    """A format without its locale and its literal text."""
    return re.sub(r'\[[^]]*]|"[^"]*"|\\.', "", number_format).lower()


def _unusable(shown: str, cause: str) -> Unusable:
    cell = Unusable(shown)
    cell.cause = cause
    return cell
