"""How a protocol plugs into the decoder.

A family's module has a function `decoder(protocol: str) -> Decoder`, called once for each capture.
Reading hex, cutting it into frames and printing are done for it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import chain, count
from typing import Any, Literal, Protocol

from dcp_protocol.layout import Layout, Values
from dcp_protocol.secrets import apdu_answer, apdu_command

Direction = Literal["command", "response"]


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
        from chargecard.diagnose.decode import apdu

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
                apdu.add_command(self, first, last)
            elif span.field.secret is apdu_answer:
                apdu.add_answer(self, first, last)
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
