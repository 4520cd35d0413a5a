"""What the `reader` commands share: reading their input, and reaching a card."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from chargecard.errors import Failure, UsageError

if TYPE_CHECKING:
    from chargecard.cards.apdu import Command
    from chargecard.readers.contract import Card, Reader

_MOST_FILE_BYTES = 1 << 16
_RUINOUS_INSTRUCTIONS = {
    0x0E: "erases a directory or file",
    0x16: "blocks the card",
    0x1E: "blocks the application",
    0xD4: "writes a key",
    0xD8: "writes a key",
    0xE4: "deletes a file",
    0xE6: "terminates a directory",
    0xE8: "terminates a file",
}


class Counter(Protocol):
    def increment(self, block: int, amount: int) -> None: ...

    def decrement(self, block: int, amount: int) -> None: ...


def _place(source: Path | str) -> str:
    return str(source) if isinstance(source, Path) else "the argument"


def _lines(source: Path | str) -> list[tuple[int, bytes]]:
    """The numbered lines of hex in a file or an argument."""
    from chargecard.diagnose.decode.hextext import read_lines, to_text

    try:
        if isinstance(source, Path):
            with source.open("rb") as file:
                raw = file.read(_MOST_FILE_BYTES + 1)
            if len(raw) > _MOST_FILE_BYTES:
                raise UsageError("more than 64 KiB; check the path")
        lines = list(read_lines(to_text(raw) if isinstance(source, Path) else source))
        if any(line.hidden for line in lines):
            raise UsageError("** stands for a hidden byte; put the real one in its place")
    except OSError as error:
        raise UsageError(f"{source}: {error.strerror}; check the path") from None
    except UsageError as error:
        raise UsageError(f"{_place(source)}: {error}") from None
    return [(line.number, line.data) for line in lines if line.direction != "response"]


def read_bytes(source: Path | str, size: int) -> bytes:
    data = b"".join(data for _, data in _lines(source))
    if len(data) != size:
        raise UsageError(f"{_place(source)} holds {len(data)} bytes; give {2 * size} hex digits")
    return data


def read_apdus(arguments: list[str], file: Path | None) -> list["Command"]:
    """All are checked before any is sent."""
    from chargecard.cards.apdu import parse_command
    from chargecard.cards.errors import BadApdu
    from dcp_protocol.secrets import command_secrets

    if bool(arguments) == bool(file):
        raise UsageError("give APDUs either as arguments or with --file")
    if file:
        apdus = [(f"{file}, line {number}", data) for number, data in _lines(file)]
        if not apdus:
            raise UsageError(f"{file}: no APDUs; write one a line, in hex")
    else:
        apdus = [
            (f"APDU {number}", b"".join(data for _, data in _lines(argument)))
            for number, argument in enumerate(arguments, 1)
        ]
    commands = []
    for place, apdu in apdus:
        if not file and command_secrets(apdu):
            raise UsageError(f"{place} holds a key or PIN, which others could see; use --file")
        try:
            commands.append(parse_command(apdu))
        except BadApdu as error:
            raise UsageError(f"{place}: {error}; give each APDU whole, as one item") from None
    return commands


def refuse_ruinous(commands: list["Command"]) -> None:
    for number, command in enumerate(commands, 1):
        if harm := _RUINOUS_INSTRUCTIONS.get(command.ins):
            raise UsageError(f"APDU {number} {harm}, which can ruin the card; add --irreversible")


@contextmanager
def as_usage(place: str = "") -> Iterator[None]:
    """A guard's refusal is the user's mistake."""
    from dcp_protocol.errors import ParameterError

    try:
        yield
    except ParameterError as error:
        raise UsageError(f"{place}{error}") from None


def check_data_block(block: int) -> None:
    from dcp_protocol.guards import check_value_block

    with as_usage():
        check_value_block(block)


def find_card(reader: "Reader", wait_ms: int, *kinds: str) -> "Card":
    card = reader.find_card(wait_ms)
    if card is None:
        raise Failure(f"no card came in {wait_ms} ms; put one on the reader, or raise --wait-ms")
    if kinds and card.kind not in kinds:
        raise Failure(f"this card's kind is {card.kind}; the command needs {' or '.join(kinds)}")
    return card


def counter(reader: "Reader") -> Counter:
    """The card's own value operations, which the Reader contract leaves out."""
    from chargecard.readers.dcp import DcpReader
    from chargecard.readers.pcsc.driver import PcscReader
    from chargecard.readers.sam8.driver import Sam8Reader
    from chargecard.readers.zlg.driver import ZlgReader

    if isinstance(reader, DcpReader):
        return reader.device
    if isinstance(reader, PcscReader):
        return reader.storage
    if isinstance(reader, Sam8Reader):
        return reader
    assert isinstance(reader, ZlgReader)
    mifare: Counter = reader.device.mifare
    return mifare


def set_field(reader: "Reader", on: bool) -> None:
    from chargecard.readers.dcp import DcpReader
    from chargecard.readers.sam8.driver import Sam8Reader
    from chargecard.readers.zlg.driver import ZlgReader

    if isinstance(reader, DcpReader):
        (reader.device.rf_on if on else reader.device.rf_off)()
    elif isinstance(reader, ZlgReader):
        # The field comes back after a pause of any length but 0.
        reader.device.mifare.reset_field(off_ms=1 if on else 0)
    else:
        assert isinstance(reader, Sam8Reader) and not on
        reader.channel.rf_off()


def set_baud(reader: "Reader", rate: int) -> None:
    """Move the reader, and see that it answers there."""
    from chargecard.readers.dcp import DcpReader
    from chargecard.readers.sam8.driver import Sam8Reader
    from chargecard.readers.zlg.driver import ZlgReader, move_to_baud

    assert isinstance(reader, DcpReader | ZlgReader | Sam8Reader)
    if isinstance(reader, ZlgReader):
        move_to_baud(reader.device, rate)
    else:
        reader.device.set_baud(rate)
    reader.version()
    # The others' links look for a reader that has stayed behind.
    if not isinstance(reader, Sam8Reader) and reader.device.baud != rate:
        raise Failure(f"the reader does not answer at {rate} baud, and is at {reader.device.baud}")


def value_report(reader: "Reader", block: int, already: str = "") -> dict[str, int]:
    """`already` says what has happened, so that a failure here does not invite a repeat."""
    from dcp_protocol.mifare import decode_value

    try:
        value = decode_value(reader.read_block(block))
    except Failure as error:
        raise Failure(f"block {block}: {already}it cannot be read: {error}") from error
    if value is None:
        raise Failure(f"block {block} is no value block; make it one with write-value")
    return {"block": block, "value": value}
