"""`chargecard decode`."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chargecard.cli.common import AsJson, print_json
from chargecard.errors import UsageError

if TYPE_CHECKING:
    from chargecard.diagnose.decode import Frame

_RUNS_SHOWN = 20


class _Direction(StrEnum):
    COMMAND = "command"
    RESPONSE = "response"


def decode(
    protocol: Annotated[
        str | None,
        typer.Option(
            help="dcp, zlg-classic, zlg-addressed, sam8, apdu or atr. A trace file needs none.",
            metavar="P",
        ),
    ] = None,
    file: Annotated[
        Path | None, typer.Argument(help="Hex text. Without it, standard input.", metavar="FILE")
    ] = None,
    direction: Annotated[
        _Direction | None,
        typer.Option(help="For bytes with no Tx or Rx mark. Else it is inferred."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Explain captured frames, field by field. Keys and PINs are hidden."""
    from chargecard.diagnose.decode import PROTOCOLS, decode_text
    from chargecard.diagnose.decode.hextext import MAX_TEXT_BYTES, to_text

    if protocol not in (None, *PROTOCOLS):
        raise UsageError(f"--protocol: {protocol!r} is unknown; use one of {', '.join(PROTOCOLS)}")
    path = None if file == Path("-") else file
    skipped: list[int] = []
    try:
        text = to_text(_read(path, MAX_TEXT_BYTES + 1))
        if protocol:
            frames = decode_text(
                text, protocol, direction.value if direction else None, skipped=skipped.append
            )
        else:
            frames = _decode_trace_file(text)
    except UsageError as error:
        raise UsageError(f"{path or 'standard input'}: {error}") from None
    for frame in frames:
        if as_json:
            print_json(frame.as_json())
        else:
            print(_report(frame))
    if skipped:  # not on standard output, where --json gives frames alone
        print(f"Lines skipped, as they hold no frame: {_count(skipped)}", file=sys.stderr)


def _count(numbers: list[int]) -> str:
    """Such as `4 (lines 1-3, 7)`."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    shown = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:_RUNS_SHOWN]]
    rest = ", ..." if runs[_RUNS_SHOWN:] else ""
    return f"{len(numbers)} ({'lines' if numbers[1:] else 'line'} {', '.join(shown)}{rest})"


def _decode_trace_file(text: str) -> Iterator["Frame"]:
    from chargecard.diagnose.decode import PROTOCOLS, decode_trace
    from chargecard.rig.trace import is_trace, parse_trace

    if not is_trace(text):
        raise UsageError(f"this is no trace file, so give --protocol: {', '.join(PROTOCOLS)}")
    recording = parse_trace(text)
    frames = decode_trace(recording.events, recording.driver)
    return (replace(frame, line=line) for frame, line in zip(frames, recording.lines, strict=True))


def _read(path: Path | None, most: int) -> bytes:
    try:
        if path is None:
            return sys.stdin.buffer.read(most)
        with path.open("rb") as stream:
            return stream.read(most)
    except OSError as error:
        raise UsageError(f"{error.strerror}; name a file of hex, or pipe the hex in") from None


def _report(frame: "Frame") -> str:
    from chargecard.cli.display import printable

    way = f" ({frame.direction})" if frame.direction else ""
    rows = [("bytes", frame.hex()), *frame.fields, *(("WRONG", text) for text in frame.problems)]
    width = max(len(name) for name, _ in rows)
    body = "".join(f"  {name:{width}}  {printable(value)}".rstrip() + "\n" for name, value in rows)
    return f"line {frame.line}: {frame.name}{way}{'' if frame.valid else ', invalid'}\n{body}"
