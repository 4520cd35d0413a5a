"""The logs of pcscd, of opensc-tool, and of OpenSC's debug output.

Their other lines are full of hex that is no APDU, so only lines of a known form are read.
"""

import re
from collections.abc import Iterator, Sequence

from chargecard.diagnose.decode.family import Direction
from chargecard.diagnose.decode.hextext import Line

_BYTE = r"(?:[0-9A-Fa-f]{2}|\*\*)"
_BYTES = rf"(?P<bytes>{_BYTE}(?:[ :]{_BYTE})*)\s*$"
# pcscd begins a line with the microseconds since the last, and perhaps the thread.
_PCSCD = r"(?:(?<!\S)\d{8}|\bpcscd(?:\[\d+\])?:) +(?:\[\w+\] +)?"
_PCSCD_APDU = re.compile(rf"{_PCSCD}(?P<mark>APDU|SW): +{_BYTES}")
_SENDING = re.compile(rf"\bSending: +{_BYTES}")
_RECEIVED = re.compile(rf"\bReceived \(SW1=0x({_BYTE}), SW2=0x({_BYTE})\)")
_DEBUG = re.compile(r"\b(?P<mark>Outgoing|Incoming) APDU (?:\(|data \[ *)(?P<size>\d{1,5}) bytes")
_ATR = re.compile(rf"\bATR *: +{_BYTES}")
_DUMP = re.compile(rf"\s*(?:[0-9A-Fa-f]{{8}}: )?(?P<bytes>(?:{_BYTE}(?: |$)){{1,17}})")
_MARKS: dict[str, Direction] = {
    "APDU": "command",
    "SW": "response",
    "Outgoing": "command",
    "Incoming": "response",
}
_SIGNS = (_PCSCD_APDU, _RECEIVED, _DEBUG, re.compile(rf"{_PCSCD}\S+\.c:\d+:"))


def is_tool_log(lines: Sequence[str]) -> bool:
    return any(sign.search(line) for sign in _SIGNS for line in lines)


def read_atrs(lines: Sequence[str]) -> Iterator[Line]:
    for number, line in enumerate(lines, 1):
        if match := _ATR.search(line):
            yield Line.of(number, "response", _digits(match["bytes"]))


def read_apdus(lines: Sequence[str]) -> Iterator[Line]:
    number = 0
    while (number := number + 1) <= len(lines):
        if apdu := _apdu_at(lines, number):
            yield apdu
            number += apdu.more


def _apdu_at(lines: Sequence[str], number: int) -> Line | None:
    line = lines[number - 1]
    if match := _PCSCD_APDU.search(line):
        return Line.of(number, _MARKS[match["mark"]], _digits(match["bytes"]))
    if match := _SENDING.search(line):
        dump = _dump(lines, number)
        return Line.of(number, "command", _digits(match["bytes"]) + "".join(dump), len(dump))
    if match := _RECEIVED.search(line):  # the status word is printed before the data
        dump = _dump(lines, number)
        return Line.of(number, "response", "".join(dump) + match[1] + match[2], len(dump))
    if (match := _DEBUG.search(line)) and (dump := _dump(lines, number)):
        digits = "".join(dump)[: 2 * int(match["size"])]
        return Line.of(number, _MARKS[match["mark"]], digits, len(dump))
    return None


def _dump(lines: Sequence[str], start: int) -> list[str]:
    """The hex digits of each line of the dump that begins at this index."""
    rows = []
    for at in range(start, len(lines)):
        if not (match := _DUMP.match(lines[at])):
            break
        rows.append(_digits(_without_text(lines[at][match.start("bytes") :], match["bytes"])))
    return rows


def _without_text(row: str, pairs: str) -> str:
    """A row ends with its bytes as text, which may itself look like bytes: `41 42 AB`."""
    data = bytes.fromhex(pairs.replace("*", "0"))
    text = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in data)
    for count in range(len(data), 0, -1):
        if row[3 * count :].strip() == text[:count].strip():
            return row[: 3 * count]
    return row if re.fullmatch(rf"(?:{_BYTE}\s*)+", row) else pairs


def _digits(pairs: str) -> str:
    return re.sub(r"[\s:]", "", pairs)
