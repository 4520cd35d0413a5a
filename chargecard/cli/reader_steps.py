"""What the `reader` commands share: reading their input, and reaching a card."""

from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from chargecard.errors import Failure, UsageError

if TYPE_CHECKING:
    from chargecard.cards.apdu import Command
    from chargecard.readers.contract import Card, Reader

_MOST_FILE_BYTES = 1 << 16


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


def check_data_block(block: int) -> None:
    from dcp_protocol.secrets import is_trailer

    if block == 0 or is_trailer(block):
        raise UsageError(f"block {block} holds keys or the UID, not a value; use a data block")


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
    from chargecard.readers.zlg.driver import ZlgReader

    if isinstance(reader, DcpReader):
        return reader.device
    if isinstance(reader, PcscReader):
        return reader.storage
    if isinstance(reader, ZlgReader):
        mifare: Counter = reader.device.mifare
        return mifare
    raise Failure("this driver offers no increment or decrement here; use write-value")


def value_report(reader: "Reader", block: int, already: str = "") -> dict[str, int]:
    """`already` says what has happened, so that a failure here does not invite a repeat."""
    from chargecard.sim.mifare import decode_value

    try:
        value = decode_value(reader.read_block(block))
    except Failure as error:
        raise Failure(f"block {block}: {already}it cannot be read: {error}") from error
    if value is None:
        raise Failure(f"block {block} is no value block; make it one with write-value")
    return {"block": block, "value": value}
