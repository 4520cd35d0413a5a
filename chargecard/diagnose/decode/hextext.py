"""Hex as people paste it from terminals, logs, manuals and source code.

No message quotes the text: it may hold a key.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from typing import Self

from chargecard.diagnose.decode.family import Direction
from chargecard.errors import UsageError

MAX_TEXT_BYTES = 4 << 20

_COMMENT = re.compile(r"(?:^|\s)(?:#|//).*")
_DUMP = re.compile(
    r"[0-9a-f]{7,8}(?::( [0-9a-f ]{1,47}?)(?:  .*)?|  ([0-9a-f ]{1,50}?) +\|.*\|)$", re.I
)
_NOT_DATA = re.compile(
    r"""
      (?<![\w-]) \d{4}[-/]\d\d?[-/]\d\d? (?:T|(?![\w-]))                         # date
    | (?<![\w/]) \d\d?/\d\d?/\d{2,4} \b
    | \b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec) \ {1,2} \d\d? (?=\ \d\d:)
    | (?<![\da-f]) (?<![\da-f]:) \d\d?:\d\d:\d\d (?:[.,:]\d{3,9}|\.\d\d?)?       # time of day
        (?:Z|[+-]\d\d:?\d\d|\ ?[ap]m)? (?!:?[\da-f])
    | (?<![\w.]) \d{1,12}\.\d{1,9} (?:\ ?m?s)? (?![\w.])                         # seconds
    | \bb(?=['"])                                                               # bytes literal
    | \b(?:len|length|size) \ ?[=:]\ ?\d+ | \b\d{1,5} \ ?(?:bytes?\b|字节)
    """,
    re.I | re.X,
)
_WORD_MARK = re.compile(
    r"(?<![a-z])(?:(txd?|send(?:ing)?|sent)|(?:rxd?|recv|received?|noise))(?![a-z])|(发送?)|接?收",
    re.I,
)
# What may stand beside a mark in a heading over bytes, as in "Sent command".
_HEADING = re.compile(
    r"\d*|data|frame|command|response|reply|apdu|到?(?:数据帧?|帧|命令|指令|报文|应答|响应)?", re.I
)
_ARROW = re.compile(r"\s*(?:([-=]*>+|→)|<+[-=]*|←)")
_BRACKETS = re.compile(r"[\[(【]([^\[\]()【】]*)[\])】]")
_TOKEN = re.compile(r"""[^\s,;:|=<>{}\[\]()'"“”‘’\-→←◇◆□、。\ufeff\u200b]+""")
_HEX = re.compile(r"(?:[0-9a-f]{2}|\*\*)+", re.I)
_PREFIXED = re.compile(r"(?:0x|\\x|\$)([0-9a-f]{1,2})(?=0x|\\x|\$|$)|^([0-9a-f]{2})h$", re.I)
_LABEL = re.compile(r"[a-f]*[^\da-f*$\\].*", re.I)
_ROW_NUMBER = re.compile(
    r"^\s*(\d{1,7})(?:[.:)]?\s++|[,;|、])(?=.*\b(?:0x)?(?:[0-9a-f]{2})+\b)", re.I
)
_LONG_HEX = re.compile(r"[0-9a-f]{6}", re.I)
_FEW_BYTES = 3  # fewer than these in a row, among words, may be numbers in a sentence


@dataclass(frozen=True, slots=True)
class Line:
    """`direction` is the line's own mark. `hidden` are the offsets of `**`, which read as 00.

    `label` has the words round bytes that may be something else, such as a card's number.
    `spaced` says that they are written one by one. `more` counts further lines that hold them.
    In `prose` the mark may be a mere word, as in "bill sent" or 发现卡片.
    """

    number: int
    direction: Direction | None
    data: bytes = field(repr=False)
    hidden: frozenset[int]
    more: int = 0
    label: str = field(default="", repr=False)
    spaced: bool = True
    prose: bool = False

    @classmethod
    def of(cls, number: int, direction: Direction | None, digits: str, more: int = 0) -> Self:
        hidden = frozenset(match.start() // 2 for match in re.finditer(r"\*\*", digits))
        return cls(number, direction, bytes.fromhex(digits.replace("*", "0")), hidden, more)


def to_text(raw: bytes) -> str:
    """Hex is ASCII in every encoding, so a wrong guess can cost no more than a Chinese mark."""
    if len(raw) > MAX_TEXT_BYTES:
        raise UsageError(f"more than {MAX_TEXT_BYTES >> 20} MiB; cut out the part that matters")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if raw.count(0) * 4 > len(raw):
        little = raw[1::2].count(0) > raw[::2].count(0)
        return raw.decode("utf-16-le" if little else "utf-16-be", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        pass
    # A no-break space of a Western code page would take the digit after it for half a character.
    return re.sub(rb"(?<![\x80-\xff])\xa0", b" ", raw).decode("gb18030", "replace")


def plain_lines(text: str) -> list[str]:
    """Without a terminal's colours, and with full-width characters made plain."""
    return unicodedata.normalize("NFKC", re.sub(r"\x1b\[[\d;]*m|\x1a", "", text)).splitlines()


def read_lines(text: str, *, mixed: bool = False) -> Iterator[Line]:
    """The lines that hold bytes or a mark. Titles, labels, remarks and times are left out.

    A `mixed` log may hold any sentence. Bytes that will be sent to a card are never read so.
    """
    for number, line in enumerate(plain_lines(text), 1):
        dump = _DUMP.match(line)
        line = dump[1] or dump[2] if dump else _NOT_DATA.sub(" ", _COMMENT.sub("", line))
        for direction, part in _marked_parts(line):
            tokens = _TOKEN.findall(part)
            if not mixed:
                items, label = _digits(tokens, number), ""
            else:
                items, label = _among_words(tokens, number, marked=bool(direction))
            if items:
                read = Line.of(number, direction, "".join(items))
                yield replace(read, label=label, spaced=len(items) > 1) if label else read
            elif direction:
                yield Line(number, direction, b"", frozenset(), prose=not _is_heading(line))


def without_row_numbers(lines: Sequence[str]) -> str | None:
    """The text without its first column, if that counts upwards. It might still be bytes."""
    matches = [match for match in map(_ROW_NUMBER.match, lines) if match]
    numbers = [int(match[1]) for match in matches]
    if all(re.fullmatch(r"\s*(?:\d\d)+ ", match[0]) for match in matches):  # written as bytes are
        rises = sum(0 < before == after - 1 for before, after in pairwise(numbers))
    else:
        rises = sum(before < after for before, after in pairwise(numbers))
    if numbers != [1] and not 0 < rises >= 0.8 * (len(numbers) - 1):
        return None
    return "\n".join(_ROW_NUMBER.sub("", line) for line in lines)


def _marked_parts(line: str) -> Iterator[tuple[Direction | None, str]]:
    marks = list(_WORD_MARK.finditer(line))
    if not marks:
        line = _without_asides(line)
        arrow = _ARROW.match(line)
        yield (("command" if arrow[1] else "response") if arrow else None), line
        return
    # What precedes a mark is a log's prefix, unless the mark ends the line.
    if len(marks) == 1 and not _TOKEN.search(line, marks[0].end()):
        before = _without_asides(line[: marks[0].start()])
        whole = all(map(_as_hex, _TOKEN.findall(before)))
        yield _direction(marks[0]), before if whole else ""
        return
    for mark, end in zip(marks, [*(m.start() for m in marks[1:]), len(line)], strict=True):
        yield _direction(mark), _without_asides(line[mark.end() : end])


def _is_heading(line: str) -> bool:
    words = _TOKEN.findall(_WORD_MARK.sub(" ", _BRACKETS.sub(" ", line)))
    return line.rstrip().endswith(":") or all(map(_HEADING.fullmatch, words))


def _direction(mark: re.Match[str]) -> Direction:
    return "command" if mark[1] or mark[2] else "response"


def _without_asides(text: str) -> str:
    """Drop brackets such as [COM3] or (7), but not those round the bytes themselves."""
    bare = _BRACKETS.sub(" ", text)
    if bare == text or any(map(_as_hex, _TOKEN.findall(bare))):
        return bare
    return _BRACKETS.sub(lambda m: m[0] if all(map(_as_hex, _TOKEN.findall(m[1]))) else " ", text)


def _as_hex(token: str) -> str:
    if _HEX.fullmatch(token):
        return token
    digits = _PREFIXED.sub(lambda m: (m[1] or m[2]).zfill(2), token)
    digits = digits[2:] if digits[:2] in ("0x", "0X") else digits
    return digits if _HEX.fullmatch(digits) else ""


def _digits(tokens: list[str], number: int) -> list[str]:
    digits = [_as_hex(token) for token in tokens]
    found = [at for at, value in enumerate(digits) if value]
    words = sum(map(_is_word, tokens))
    if words and _is_word(tokens[0]) and (not found or words - 1 > len(found) < _FEW_BYTES):
        return []  # prose, perhaps with a number in it
    first, last = (found[0], found[-1]) if found else (0, -1)
    for at, token in enumerate(tokens):
        if not digits[at] and (first < at < last or not _is_word(token)):
            raise _mistyped(tokens, at, number)
    return [digits[at] for at in found]


def _among_words(tokens: list[str], number: int, *, marked: bool) -> tuple[list[str], str]:
    """A line's bytes, and their label. A sentence has none, and a mistyped byte is an error."""
    digits = [_as_hex(token) for token in tokens]
    if all(digits):
        return digits, ""
    # Between bytes, two letters such as zz are a slip of the hand, and no word.
    found = [at for at, value in enumerate(digits) if value]
    words = {
        at
        for at, token in enumerate(tokens)
        if not digits[at]
        and _is_word(token)
        and (len(token) > 2 or not token.isascii() or not (found and found[0] < at < found[-1]))
    }
    groups = groupby(range(len(tokens)), words.__contains__)
    runs = [list(run) for is_word, run in groups if not is_word]
    if not runs:
        return [], ""
    run = max(runs, key=lambda each: sum(len(digits[at]) for at in each))
    items = [digits[at] for at in run if digits[at]]
    wrong = [at for at in run if not digits[at]]
    if sum(len(value) for value in digits[run[-1] + 1 :]) > 2:
        wrong.append(run[-1] + 1)  # the word stands among bytes
    if sum(len(value) == 2 for value in digits[: run[0]]) >= _FEW_BYTES:
        wrong.append(run[0] - 1)
    if not wrong:
        labelled = run[0] > 0 or (len(items) == 1 and tokens[-1].upper() != "OK")
        return items, " ".join(tokens[at] for at in sorted(words)) if labelled else ""
    meant_as_hex = not words and (items or any(map(_LONG_HEX.search, tokens)))
    named_values = not marked and 0 in words and words.issuperset(wrong)  # UID A1 B2 C3 D4 SAK 0800
    if named_values or (len(items) < _FEW_BYTES and not meant_as_hex):
        return [], ""
    raise _mistyped(tokens, min(wrong), number)


def _mistyped(tokens: list[str], at: int, number: int) -> UsageError:
    odd = re.fullmatch(r"(?:0x)?[0-9a-f]+", tokens[at], re.I)
    cause = "has an odd number of hex digits" if odd else "is not hex"
    return UsageError(
        f"line {number}: item {at + 1} {cause}; write two digits for each byte, "
        "and put # before remarks"
    )


def _is_word(token: str) -> bool:
    """Whether this is a label such as COM3 or OK, rather than a mistyped byte such as O2."""
    return bool(_LABEL.fullmatch(token)) and 2 * sum(map(str.isdigit, token)) < len(token)
