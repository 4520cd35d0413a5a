"""Streams a table as people save it: text or .xlsx, a title, blank rows, columns in any order."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TextIO, TypeVar

from billing.errors import InputError
from billing.money import quoted
from billing.spelling import nearest
from billing.textfiles import OLD_WORKBOOK_MARK, ZIP_MARK, open_bytes, open_text

if TYPE_CHECKING:
    from billing.workbooks import Workbook

T = TypeVar("T")
Progress = Callable[[int, int], None]  # work done, and work in all

_MAX_LINE = 1 << 16
_HEADER_WITHIN_LINES = 50
_ROW_START = re.compile(r"\n(?!# )[ \t,;|]*+[^\n]")


@dataclass(frozen=True)
class Layout:
    # For each column, a pattern for its headings in lower case, with only letters and digits left.
    headings: Mapping[str, str]
    # The columns that must be there. A file without a header has just these, in this order.
    required: tuple[str, ...]
    # Matches the start of a line of data, which must never be passed over as a title.
    data: str
    example: str
    max_bytes: int


class Table:
    _DELIMITERS = ",;\t|，；"

    def __init__(self, path: Path, file: TextIO, layout: Layout) -> None:
        self._path, self._file, self._layout = path, file, layout
        self.header_line, self.delimiter, header = self._find_header()
        self._header = [cell.strip() for cell in header]
        self._names = self._match(header) if header else list(layout.required)
        for name in layout.headings:
            if name in layout.required and name not in self._names:
                typo = nearest(name, self.ignored)
                cure = (
                    f"if {quoted(typo)} is, correct its name" if typo else f"use {layout.example}"
                )
                raise self._error(self.header_line, f"no column is {name}; {cure}")
            if self._names.count(name) > 1:
                both = " and ".join(quoted(cell) for cell in self._headings_of(name)[:2])
                raise self._error(self.header_line, f"{both} both mean {name}; keep one")

    @property
    def ignored(self) -> list[str]:
        """The headings that mean nothing here."""
        return [cell for cell in self._headings_of(None) if cell]

    def heading(self, name: str) -> str | None:
        """A column's heading, folded as `Layout.headings` sees it."""
        return next(map(_fold, self._headings_of(name)), None)

    def rows(
        self, parse: Callable[[dict[str, str]], T], progress: Progress | None = None
    ) -> Iterator[tuple[int, T]]:
        """Each row's line number, and what `parse` makes of its trimmed cells by column name."""
        wanted = [(name, index) for index, name in enumerate(self._names) if name]
        width = len(self._names)
        for count, (line, cells) in enumerate(self._records()):
            if progress and not count % 4096:
                progress(*self._position(line))
            try:
                if len(cells) != width:
                    cells = self._fit(cells)
                row = parse({name: cells[index] for name, index in wanted})
            except InputError as error:
                hint = "" if self._header or count else f" (or start with {self._layout.example})"
                raise self._error(line, f"{error}{hint}") from None
            yield line, row
        if progress:
            _, size = self._position(0)
            progress(size, size)

    def _position(self, line: int) -> tuple[int, int]:
        return self._file.buffer.tell(), self._path.stat().st_size

    def _holds_data(self, cells: list[str]) -> bool:
        return any(cells) and cells != self._header and not cells[0].startswith("# ")

    def _fit(self, cells: list[str]) -> list[str]:
        width = len(self._names)
        if not any(cells[width:]):
            return cells + [""] * (width - len(cells))
        if self._header:
            cure = f"put quotes round a cell that holds {self.delimiter!r}"
            raise InputError(f"it has more cells than the header; {cure}")
        raise InputError(f"no header names its {len(cells)} columns; add one")

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        lines = islice(self._lines(), self.header_line, None)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        line = self.header_line + 1
        try:
            for record in reader:
                cells = [cell.strip() for cell in record]
                end = self.header_line + reader.line_num
                if end > line and self._swallows_rows(record):
                    raise csv.Error
                if self._holds_data(cells):
                    yield line, cells
                line = end + 1
        except csv.Error:
            raise self._error(line, "a quote opens here and is not closed; remove it") from None

    def _swallows_rows(self, record: list[str]) -> bool:
        """Whether a cell of several lines is really a stray quote and the rows below it."""
        continued = (line for cell in record for line in cell.split("\n")[1:])
        starts = (part for line in continued for part in line.split(self.delimiter))
        return any(re.match(self._layout.data, start) for start in starts)

    def _lines(self) -> Iterator[str]:
        self._file.seek(0)
        for number, line in enumerate(iter(lambda: self._file.readline(_MAX_LINE), ""), 1):
            if len(line) == _MAX_LINE:
                raise self._error(number, f"it is over {_MAX_LINE} characters long; shorten it")
            yield line.lstrip("\ufeff")  # files that were joined keep their marks

    def _find_header(self) -> tuple[int, str, list[str]]:
        """The line above the data that names most columns. Line 0 means that there is none."""
        best: tuple[int, str, list[str]] = (0, ",", [])
        most = 0
        for number, line in enumerate(islice(self._lines(), _HEADER_WITHIN_LINES), 1):
            splits = {each: _split(line, each) for each in self._DELIMITERS}
            if re.match(self._layout.data, line):
                if not most:
                    best = (0, max(splits, key=lambda each: len(splits[each])), [])
                break
            for delimiter, cells in splits.items():
                names = set(self._match(cells)) - {None}
                score = len(names) + 100 * names.issuperset(self._layout.required)
                if score > most:
                    best, most = (number, delimiter, cells), score
        return best

    def _match(self, header: list[str]) -> list[str | None]:
        patterns = self._layout.headings.items()
        return [
            next((name for name, pattern in patterns if re.fullmatch(pattern, heading)), None)
            for heading in map(_fold, header)
        ]

    def _headings_of(self, name: str | None) -> list[str]:
        return [cell for cell, each in zip(self._header, self._names, strict=False) if each == name]

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._path}, row {line}: {cause}")


class _Sheet(Table):
    """Its header is found as a text file's is, in its first rows written out as CSV."""

    _DELIMITERS = ","

    def __init__(self, path: Path, book: "Workbook", name: str, layout: Layout) -> None:
        self._book, self._name = book, name
        super().__init__(path, io.StringIO(_head(book, name)), layout)

    def _position(self, line: int) -> tuple[int, int]:
        return line, max(line, self._book.height(self._name), 1)

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        from billing.workbooks import Unusable, cell_name

        wanted = [column for column, name in enumerate(self._names) if name]
        for line, cells in enumerate(self._book.rows(self._name), 1):
            if line <= self.header_line or not self._holds_data(cells):
                continue
            for column in wanted:
                if column < len(cells) and isinstance(cell := cells[column], Unusable):
                    raise self._error(line, f"cell {cell_name(column, line)} {cell.cause}")
            # Here no stray delimiter can have moved a cell, so one with no heading is a remark.
            yield line, cells[: len(self._header) or None]

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._path}, sheet {quoted(self._name)}, row {line}: {cause}")


@contextmanager
def open_table(path: Path, layout: Layout, sheet: str | None = None) -> Iterator[Table]:
    """`sheet` names one of a workbook's. It is needed only where several hold something."""
    with open_bytes(path, layout.max_bytes) as file:
        mark = file.read(len(ZIP_MARK))
        if mark == OLD_WORKBOOK_MARK:
            raise InputError(
                f"{path} is an old .xls workbook, or has a password; save it as plain .xlsx or CSV"
            )
        if mark == ZIP_MARK:
            from billing.workbooks import Workbook

            # openpyxl warns of each feature that it leaves out, such as a drop-down list.
            with warnings.catch_warnings(action="ignore"), Workbook(path, file) as book:
                yield _Sheet(path, book, _choose_sheet(path, book, sheet), layout)
            return
    if sheet is not None:
        raise InputError(f"{path} is no workbook; leave out --sheet")
    with open_text(path, layout.max_bytes) as text:
        yield Table(path, text, layout)


def is_longer_than(path: Path, layout: Layout, rows: int) -> bool:
    """Far quicker than reading the rows of a text file. After a stray quote it may miss some.

    A workbook, or a file that is no sound table, is left to `open_table`.
    """
    try:
        with open_text(path, layout.max_bytes, glance=True) as head:
            header_line = Table(path, head, layout).header_line
    except InputError:
        return False
    # Quotes and line ends are the same bytes in UTF-8 and GBK, so those need no decoding.
    wide = head.encoding.startswith(("utf-16", "utf-32"))
    count = in_quotes = 0
    with path.open(encoding=head.encoding if wide else "latin-1", errors="replace") as file:
        for _ in range(header_line):
            file.readline()
        while count <= rows and (text := file.read(1 << 16) + file.readline(_MAX_LINE)):
            parts = (text.replace('""', "") if '"' in text else text).split('"')
            outside = "x".join(parts[in_quotes::2])  # a quoted cell may hold line ends
            count += len(_ROW_START.findall(outside if in_quotes else f"\n{outside}"))
            in_quotes = (in_quotes + len(parts) - 1) % 2
    return count > rows


def _choose_sheet(path: Path, book: "Workbook", wanted: str | None) -> str:
    if wanted in book.sheets:
        return wanted
    filled = [name for name in book.sheets if any(book.rows(name))]
    if not filled:
        raise InputError(f"{path} is an empty workbook; check the path")
    if wanted is None and len(filled) == 1:
        return filled[0]
    cause = "several sheets" if wanted is None else f"no sheet {quoted(wanted)}"
    raise InputError(f"{path} has {cause}; pass --sheet with {' or '.join(map(quoted, filled))}")


def _head(book: "Workbook", sheet: str) -> str:
    head = io.StringIO()
    for cells in islice(book.rows(sheet), _HEADER_WITHIN_LINES):
        csv.writer(head, lineterminator="\n").writerow(" ".join(cell.split()) for cell in cells)
    return head.getvalue()


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _fold(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())
