"""Rows to an .xlsx workbook, as a stream."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import IO, Any

MAX_ROWS = 1_048_575  # of one sheet, under its heading

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FORMATS = {str: "@", Decimal: "0.00###", date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm:ss"}
_WIDTH = 22


def write_workbook(
    file: IO[bytes],
    columns: Sequence[str],
    rows: Iterable[Mapping[str, Any]],
    headings: Sequence[str] | None = None,
) -> int:
    """Returns how many rows there were. A `str` is always text, and never a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    workbook = Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        if type(value) not in _FORMATS:
            return value
        if isinstance(value, str):
            value = _NOT_XML.sub("\ufffd", value)
        made = WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            made.data_type = "s"
        made.number_format = _FORMATS[type(value)]
        return made

    def new_sheet() -> Any:
        sheet = workbook.create_sheet()
        sheet.freeze_panes = "A2"
        for number in range(1, len(columns) + 1):
            sheet.column_dimensions[get_column_letter(number)].width = _WIDTH
        sheet.append([cell(sheet, heading) for heading in headings or columns])
        return sheet

    sheet, count = new_sheet(), 0
    try:
        for row in rows:
            if count and count % MAX_ROWS == 0:
                sheet = new_sheet()
            sheet.append([cell(sheet, row.get(name)) for name in columns])
            count += 1
    finally:  # only saving ends the sheets' writers, and removes their temporary files
        workbook.save(file)
    return count
