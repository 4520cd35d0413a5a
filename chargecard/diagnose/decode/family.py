"""How a protocol plugs into the decoder.

A family's module has a function `decoder(protocol: str) -> Decoder`, called once for each capture.
Reading hex, cutting it into frames, explaining fields and APDUs, and printing are done for it.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import chain, count
from typing import Any, Literal, Protocol

from chargecard.cards.apdu import Command, describe_status, parse_command
from chargecard.cards.errors import BadApdu, BadTlv
from chargecard.cards.tlv import Tlv, parse_tlv
from dcp_protocol.layout import Layout, Values
from dcp_protocol.secrets import apdu_answer, apdu_command, command_secrets

Direction = Literal["command", "response"]

_TEMPLATES = (0x6F, 0x70, 0x77)
_TAGS = {0x50: "label", 0x84: "df_name", 0x88: "directory_sfi", 0x9F08: "version", 0x9F0C: "issuer"}


@dataclass(slots=True)
class Frame:
    """Captured bytes, and what a `Decoder` makes of them.

    `direction` is None until known. `hidden` starts as the offsets that were `**` in the capture
    (zeros in `data`), and grows as secrets are found. A frame with no `problems` is valid.
    """

    data: bytes = field(repr=False)
    direction: Direction | None = None
    hidden: set[int] = field(default_factory=set)
    line: int = 0
    name: str = ""
    fields: list[tuple[str, str]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @property
    def valid(self) -> bool:
        return not self.problems

    def hex(self, start: int = 0, end: int | None = None) -> str:
        offsets = range(len(self.data))[start:end]
        return " ".join("**" if i in self.hidden else f"{self.data[i]:02X}" for i in offsets)

    def hides(self, start: int, end: int) -> bool:
        return not self.hidden.isdisjoint(range(start, end))

    def hide(self, offsets: Iterable[int], base: int = 0) -> None:
        self.hidden.update(base + offset for offset in offsets)

    def add(self, name: str, value: object) -> None:
        """A name that is taken gets a number, as in `data_2`."""
        taken = {known for known, _ in self.fields}
        names = chain([name], (f"{name}_{number}" for number in count(2)))
        self.fields.append((next(free for free in names if free not in taken), str(value)))

    def add_layout(
        self, layout: Layout, start: int, end: int, request: Values | None = None
    ) -> dict[str, Any]:
        """Name the fields of `data[start:end]`, hide their secrets and note what is wrong.

        Returns the values: pass a command's as the `request` of its reply. Fields whose secret
        rule is `apdu_command` or `apdu_answer` are also explained as APDUs.
        """
        data = self.data[start:end]
        self.hide(layout.secret_offsets(data, request), start)
        values, reached = {}, 0
        for span in layout.spans(data):
            name, first, last = span.field.name, start + span.start, start + span.end
            values[name], reached = span.value, span.end
            masked = self.hides(first, last)
            self.add(name, self.hex(first, last) if masked else _shown(span.value))
            if span.problem:
                self.problems.append(f"{name} {'is not valid' if masked else span.problem}")
            elif span.field.secret is apdu_command:
                add_command(self, first, last)
            elif span.field.secret is apdu_answer:
                add_answer(self, first, last)
        if reached < len(data):
            if layout.has_secrets:  # a slipped byte pushes a secret past its field
                self.hide(range(reached, len(data)), start)
            self.problems.append(f"{len(data) - reached} bytes follow the last field")
        return values

    def as_json(self) -> dict[str, Any]:
        return {
            "line": self.line,
            "direction": self.direction,
            "valid": self.valid,
            "name": self.name,
            "hex": self.hex(),
            "fields": dict(self.fields),
            "problems": self.problems,
        }


def _shown(value: object) -> str:
    if isinstance(value, IntEnum):
        return f"{value.name} ({value.value:02X})"
    return value.hex(" ").upper() if isinstance(value, bytes) else str(value)


def add_command(frame: Frame, start: int, end: int) -> None:
    """Explain the command APDU at `frame.data[start:end]`."""
    apdu = frame.data[start:end]
    frame.hide(command_secrets(apdu), start)
    if len(apdu) < 4 or frame.hides(start, start + 4):
        return
    frame.add("instruction", command_name(frame, start, end))
    for at, name in enumerate(("cla", "ins", "p1", "p2"), start):
        frame.add(name, frame.hex(at, at + 1))
    if fault := command_fault(apdu):
        if fault not in frame.problems:  # the frame round it may be sound all the same
            frame.add("note", fault)
        return
    command = parse_command(apdu)
    if command.data:
        frame.add("lc", len(command.data))
        frame.add("data", frame.hex(start + 5, start + 5 + len(command.data)))
    if command.le is not None:
        frame.add("le", frame.hex(end - 1, end))


def add_answer(frame: Frame, start: int, end: int) -> None:
    """Explain the response APDU at `frame.data[start:end]`."""
    if end - start < 2 or frame.hides(end - 2, end):
        return
    if frame.data[start] in _TEMPLATES and not frame.hides(start, end):
        with suppress(BadTlv):  # data need not be TLV, whatever its first byte
            _add_objects(frame, parse_tlv(frame.data[start : end - 2]))
    status = int.from_bytes(frame.data[end - 2 : end])
    frame.add("status_word", f"{status:04X} ({describe_status(status)})")


def _add_objects(frame: Frame, objects: Iterable[Tlv]) -> None:
    for item in objects:
        if item.children:
            _add_objects(frame, item.children)
        else:
            frame.add(_TAGS.get(item.tag, f"tag_{item.tag:02X}"), item.value.hex(" ").upper())


def command_name(frame: Frame, start: int, end: int) -> str:
    if end - start < 4 or frame.hides(start, start + 4):
        return "command"
    cla, ins, p1, p2 = frame.data[start : start + 4]
    return Command(cla, ins, p1, p2).name


def command_fault(data: bytes) -> str | None:
    try:
        parse_command(data)
    except BadApdu as error:
        return str(error)
    return None


class Decoder(Protocol):
    """Reads one capture in order, so it may remember the last command. Never raises."""

    def length(self, data: bytes) -> int:
        """How long the frame that starts `data` says it is, or 0 if none can start so.

        `data` runs to the next Tx/Rx mark, or for 4,096 bytes. The answer may exceed it.
        """

    def fault(self, frame: Frame) -> str | None:
        """What is wrong with the start, length, end or checksum, if anything. Changes nothing.

        A checksum cannot be checked over `hidden` bytes, nor be quoted: it may cover a secret.
        """

    def describe(self, frame: Frame) -> None:
        """Fill in `direction` if it is None, `name`, `fields` and any further `problems`.

        Also called for faulty frames and plain noise, with the fault already in `problems`: name
        what can be named. Hide every secret, and any checksum over one.
        """
