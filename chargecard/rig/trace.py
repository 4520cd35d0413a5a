"""The trace file: a header for each run, then one frame a line, with secrets as `**`.

    # chargecard-trace 1 driver=dcp started=2026-03-01T13:40:00Z
    0.000 tx 02 00 02 31 11 20 03

A line has the seconds since `started`, then `tx`, `rx` or `noise`, then the bytes.
"""

import logging
import os
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, TextIO, cast

from billing.textfiles import open_text
from chargecard.clock import Clock, SystemClock
from chargecard.errors import UsageError
from dcp_protocol.trace import Trace, TraceEvent

log = logging.getLogger(__name__)

FORMAT = 1
MAX_FILE_BYTES = 4_000_000
_MAX_READ_BYTES = 16 << 20
_MARK = "# chargecard-trace "
_HEADER = re.compile(r"#\s*chargecard-trace\s+([0-9]{1,6})\b(?:.*?\bdriver=(\w+))?", re.I)
_EVENT = re.compile(r"([0-9]{1,12}\.[0-9]{1,9}) (tx|rx|noise)((?: (?:[0-9a-f]{2}|\*\*))*)")
# The ledger may share the disk, and must get what is left of it.
_SPARE_BYTES = 64 << 20
_CHECK_S = 10.0
_MAX_OPENING = 40
_DCP_ACTIVATE = b"\x32\x24"


@dataclass(frozen=True, slots=True)
class Recording:
    """`lines` has the line number of each event."""

    driver: str
    events: list[TraceEvent]
    lines: list[int]


def is_trace(text: str) -> bool:
    return bool(_HEADER.match(text.lstrip()))


def read_trace(path: Path) -> Recording:
    with open_text(path, _MAX_READ_BYTES) as file:
        text = file.read()
    try:
        return parse_trace(text)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def parse_trace(text: str) -> Recording:
    if not is_trace(text):
        raise UsageError("this is not a trace; record one with `chargecard serve --trace FILE`")
    driver, events, numbers = "", [], []
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, line in enumerate(lines, 1):
        plain = " ".join(line.partition("#")[0].lower().split())
        if header := _HEADER.match(line.strip()):
            driver = _driver_of(header, driver, number)
        elif event := _EVENT.fullmatch(plain):
            events.append(_event(event))
            numbers.append(number)
        elif plain and number < len(lines):  # a power cut may have torn the last line
            raise UsageError(
                f"line {number}: write seconds, tx, rx or noise, and bytes, as in 0.120 tx 02 00"
            )
    return Recording(driver, events, numbers)


def _driver_of(header: re.Match[str], earlier: str, number: int) -> str:
    if int(header[1]) != FORMAT:
        raise UsageError(f"line {number}: format {header[1]} is not known; upgrade chargecard")
    driver = (header[2] or "").lower()
    if not driver or earlier not in ("", driver):
        raise UsageError(f"line {number}: every header must name the same driver, as driver=dcp")
    return driver


def _event(match: re.Match[str]) -> TraceEvent:
    hidden = frozenset(at for at, byte in enumerate(match[3].split()) if byte == "**")
    direction = cast(Literal["tx", "rx", "noise"], match[2])
    return TraceEvent(float(match[1]), direction, bytes.fromhex(match[3].replace("*", "0")), hidden)


def _header(driver: str, clock: Clock) -> str:
    started = datetime.fromtimestamp(clock.wall_ms() // 1000, UTC)
    return f"{_MARK}{FORMAT} driver={driver} started={started:%Y-%m-%dT%H:%M:%SZ}\n"


def _line(event: TraceEvent, origin_s: float) -> str:
    return f"{max(event.at_s - origin_s, 0):.3f} {event.direction} {event.hex()}\n"


def trace_to(stream: TextIO, driver: str, clock: Clock) -> Trace:
    """Begin a trace on a stream, in the file's format."""
    origin_s = clock.monotonic()
    stream.write(_header(driver, clock))
    return lambda event: print(_line(event, origin_s), end="", file=stream)


class TraceFile:
    """A `Trace` that appends to a file, and never raises once it is made.

    A full file becomes FILE.1, in place of the one before. Nothing is written until the first
    frame, or while the disk is nearly full.
    """

    def __init__(
        self, path: Path, driver: str, clock: Clock | None = None, max_bytes: int = MAX_FILE_BYTES
    ) -> None:
        if not path.name or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise UsageError(f"{path}: cannot write a trace there; choose a folder that you own")
        self._path, self._older = path, path.with_name(f"{path.name}.1")
        for each in (self._path, self._older):
            _refuse_other_file(each)
        clock = clock or SystemClock()
        self._header = _header(driver, clock)
        self._origin_s = clock.monotonic()
        self._max_bytes = max_bytes
        self._file: int | None = None
        self._size = 0
        self._check_at_s = self._origin_s
        self._paused = False
        # How the host opened a DCP reader. Each later file repeats it, so that it replays alone.
        self._opening: list[str] = []
        self._opened = driver != "dcp"
        self._command = ""  # the line that the next one answers, so that no file begins mid-way

    def __call__(self, event: TraceEvent) -> None:
        line = _line(event, self._origin_s)
        if event.direction == "tx":
            self._command = ""
        due = event.at_s >= self._check_at_s
        if due:
            self._check_at_s = event.at_s + _CHECK_S
        try:
            if due and shutil.disk_usage(self._path.parent).free < _SPARE_BYTES:
                raise OSError(0, "the disk is nearly full")
            if due or not self._paused:
                self._append(line)
                self._paused = False
        except OSError as error:
            if not self._paused:
                log.warning("the trace %s is paused: %s", self._path, error.strerror)
            self._paused = True
            self.close()
        self._keep_opening(event, line)
        if event.direction == "tx":
            self._command = line

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                os.close(self._file)
            self._file = None

    def _keep_opening(self, event: TraceEvent, line: str) -> None:
        polls = event.direction == "tx" and event.data[3:5] == _DCP_ACTIVATE
        self._opened = self._opened or polls
        if not self._opened:
            self._opening = [*self._opening, line][-_MAX_OPENING:]

    def _append(self, line: str) -> None:
        header = ""
        if self._file is None:
            self._open()
            header = self._header + "# frames are missing here\n" * self._paused
        if self._size + len(header) + len(line) > self._max_bytes:
            self.close()
            self._path.replace(self._older)
            self._open()
            header = f"{self._header}{''.join(self._opening)}# goes on from the older file\n"
            header += self._command
        assert self._file is not None
        data = (header + line).encode()
        if os.write(self._file, data) < len(data):
            os.ftruncate(self._file, self._size)
            raise OSError(0, "the disk is full")
        self._size += len(data)

    def _open(self) -> None:
        self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        # Drop a line that a power cut tore.
        self._size = self._path.read_bytes().rfind(b"\n") + 1
        os.ftruncate(self._file, self._size)


def _refuse_other_file(path: Path) -> None:
    try:
        if not path.exists():
            return
        if path.is_file():
            with path.open("rb") as file:
                if _MARK.encode().startswith(file.read(len(_MARK))):
                    return
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}; name another file for the trace") from None
    raise UsageError(f"{path} exists and is not a trace; name another file")
