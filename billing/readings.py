"""Meter readings from a file, put through the same metering as a live session."""

import re
import unicodedata
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from billing.errors import InputError
from billing.metering import MeterRules, Usage
from billing.money import parse_wh, quoted
from billing.tables import Layout, Table, open_table
from billing.tariff import Tariff
from billing.timeline import RECORDED_MS
from billing.times import parse_time

_LAYOUT = Layout(
    headings={
        "time": "time|timestamp|datetime|readingtime|(日期|采集|抄表|记录|读数)?时间戳?|时刻",
        "date": "(reading)?date|(采集|抄表|记录|读数)?日期",
        "meter": "(meter(reading|value)?|reading|(电能?表|表计)?(读数|示数|示值)|电表|表底|表码"
        "|(累计|总)电[量能])(k?wh|千?瓦时|度)?|(energy|电量|电能)?(k?wh|千?瓦时)",
        "elapsed": "elapseds(econds)?",
    },
    required=("time", "meter"),
    data=r"\W*\d{4}[-/.年]\d+[-/.月]\d+日?[ T]+\d+:\d+[\d:.+Z-]*\W*($|\d)",
    example="the header time,meter_wh",
    max_bytes=64 << 20,
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?P<mark>[,. '’])\d{3}((?P=mark)\d{3})*(?P<rest>[.,]\d+)?")
_HAS_YEAR = re.compile(r"\d{4}[-/.年]|\d{8}")
_ONE_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class _Reading(NamedTuple):
    at_ms: int
    meter_dwh: int
    monotonic_ms: int


def measure_file(path: Path, tariff: Tariff, rules: MeterRules, sheet: str | None = None) -> Usage:
    """The usage of one session whose readings are the rows of `time,meter_wh`."""
    with open_table(path, _LAYOUT, sheet) as table:
        rows = table.rows(lambda cells: _reading(cells, table, tariff))
        _, last = next(rows, (0, None))
        if last is None:
            raise InputError(f"{path} holds no readings; give rows of time,meter_wh")
        usage = Usage.begin(last.meter_dwh, last.at_ms, plausible_ms=RECORDED_MS)
        for line, reading in rows:
            elapsed_ms = reading.monotonic_ms - last.monotonic_ms
            if elapsed_ms < 0:
                raise InputError(
                    f"{path}, row {line}: it is earlier than the row above; sort the rows oldest "
                    "first, or if the clock was set back, count real seconds in a column elapsed_s"
                )
            usage = usage.advance(reading.meter_dwh, reading.at_ms, elapsed_ms, tariff, rules)
            last = reading
    return usage


def _reading(cells: dict[str, str], table: Table, tariff: Tariff) -> _Reading:
    at_ms = parse_time(_moment(cells), tariff.zone)
    monotonic_ms = at_ms
    if "elapsed" in cells:
        monotonic_ms = int(_number(cells["elapsed"], table.delimiter) * 1000)
    heading = table.heading("meter") or "wh"
    meter = _number(cells["meter"], table.delimiter)
    if heading.endswith(("kwh", "千瓦时", "度")):
        meter *= 1000
    elif not heading.endswith(("wh", "瓦时")) and meter * 10 % 1:
        raise InputError(f"{meter} may be Wh or kWh; head the column meter_wh or meter_kwh")
    return _Reading(at_ms, parse_wh(meter), monotonic_ms)


def _moment(cells: dict[str, str]) -> str:
    """The date may have a column of its own. A spreadsheet may have given that a midnight."""
    if not cells.get("date") or not cells["time"] or _HAS_YEAR.match(cells["time"]):
        return cells["time"]
    return f"{re.sub(r'[ T]0?0:00(:00)?$', '', cells['date'])} {cells['time']}"


def _number(written: str, delimiter: str) -> Decimal:
    """A number with a decimal point or comma, and perhaps with its thousands marked."""
    text = unicodedata.normalize("NFKC", written)
    # Only where commas part the cells is a point surely a decimal point.
    if delimiter != "," and _ONE_MARK.fullmatch(text):
        raise InputError(
            f"in {quoted(written)} the mark may be for thousands or decimals; leave it out, or "
            "write another number of decimals"
        )
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped["mark"] != "." or not _ONE_MARK.fullmatch(text)):
        text = text.replace(grouped["mark"], "")
    text = text.replace(",", ".")
    if re.fullmatch(r"[0-9.]+[Ee][+-]?[0-9]+", text):
        raise InputError(f"{quoted(written)} may have lost digits; format the column as a number")
    if not re.fullmatch(r"\+?[0-9]{1,13}(\.[0-9]{0,20})?", text):
        raise InputError(f"{quoted(written)} is not a reading; give a number such as 1200.5")
    return Decimal(text)
