"""`chargecard reader`: single commands to a reader."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chargecard.cli import reader_options as shared
from chargecard.cli import reader_steps as steps
from chargecard.cli.common import AsJson, print_json
from chargecard.cli.display import format_table, printable
from chargecard.errors import Failure, UsageError

if TYPE_CHECKING:
    from chargecard.readers.contract import Reader

app = typer.Typer(help="Send single commands to a reader.", no_args_is_help=True)

_TRANSPORT_KEY = b"\xff" * 6
_INT32 = 2**31
_Report = dict[str, Any]


class _Switch(StrEnum):
    ON = "on"
    OFF = "off"


_Wait = Annotated[int, typer.Option(min=0, max=60000, help="How long to wait for a card.")]
_Block = Annotated[int, typer.Argument(min=0, max=255)]
_Amount = Annotated[int, typer.Argument(min=0, max=_INT32 - 1)]
_KeyFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Holds the key as 12 hex digits. Default: the transport key."
    ),
]
_KeyB = Annotated[bool, typer.Option("--key-b", help="The key is key B, not key A.")]


@dataclass(frozen=True)
class _Target:
    """The options that every command here takes."""

    port: shared.PortOption
    driver: shared.DriverOption = "dcp"
    baud: shared.BaudOption = None
    option: shared.DriverOptions = None
    trace: shared.TraceOption = False
    as_json: AsJson = False

    def open(self, *needs: str) -> "Reader":
        config = shared.reader_config(self.port, self.driver, self.baud, self.option)
        reader = shared.connect(config, trace=self.trace)
        for need in needs:
            if need not in reader.capabilities:
                reader.close()
                has = ", ".join(sorted(reader.capabilities))
                raise Failure(f"{self.port}: this reader lacks {need}; it has {has}")
        return reader


@dataclass(frozen=True)
class _MifareTarget(_Target):
    key_file: _KeyFile = None
    key_b: _KeyB = False
    wait_ms: _Wait = 3000

    @contextmanager
    def open_sector(self, block: int) -> Iterator["Reader"]:
        from chargecard.readers.contract import AuthenticationFailed

        key = steps.read_bytes(self.key_file, 6) if self.key_file else _TRANSPORT_KEY
        with self.open("mifare") as reader:
            steps.find_card(reader, self.wait_ms, "mifare")
            try:
                reader.authenticate(block, key, "B" if self.key_b else "A")
            except AuthenticationFailed:
                raise Failure(
                    f"the card refused the key for block {block}, or left; "
                    "check --key-file and --key-b"
                ) from None
            yield reader


def _command(body: Callable[..., _Report]) -> Callable[..., _Report]:
    """Register a command whose first parameter, a `_Target`, stands for that class's options."""
    first, *own = inspect.signature(body).parameters.values()
    common = inspect.signature(first.annotation).parameters
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *common.values())]

    def run(**arguments: Any) -> None:
        target = first.annotation(**{name: arguments.pop(name) for name in common})
        report = body(target, **arguments)
        if target.as_json:
            print_json(report)
        else:
            _print_plain(report)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    app.command(body.__name__.replace("_", "-"), help=body.__doc__)(run)
    return body


def _hex(data: bytes) -> str:
    return data.hex().upper()


def _print_plain(report: _Report) -> None:
    for rows in report.get("answers", [report]):
        cells = [(key, ", ".join(v) if isinstance(v, list) else v) for key, v in rows.items()]
        print(format_table(cells, "<<"))


@_command
def version(target: _Target) -> _Report:
    """Show what the reader is, and what it can do."""
    with target.open() as reader:
        return {
            "version": printable(reader.version()),
            "capabilities": sorted(reader.capabilities),
            "sam_slots": reader.sam_slots,
        }


@_command
def beep(
    target: _Target,
    duration_ms: Annotated[int, typer.Option(min=1, max=2500)] = 100,
    times: Annotated[int, typer.Option(min=1, max=20)] = 1,
) -> _Report:
    """Sound the buzzer."""
    with target.open("buzzer") as reader:
        reader.beep(duration_ms, times)
    return {"duration_ms": duration_ms, "times": times}


@_command
def led(
    target: _Target,
    green: Annotated[bool, typer.Option("--green")] = False,
    red: Annotated[bool, typer.Option("--red")] = False,
) -> _Report:
    """Switch on the lights named, and the others off."""
    with target.open("lights") as reader:
        reader.set_lights(green=green, red=red)
    return {"green": green, "red": red}


@_command
def rf(target: _Target, state: _Switch) -> _Report:
    """Switch the RF field. A SAM8's can only be switched off."""
    if target.driver == "pcsc":
        raise UsageError("a PC/SC reader runs its RF field by itself, and has no command for it")
    if target.driver == "sam8" and state is _Switch.ON:
        raise UsageError("a SAM8 switches its field on only for a card; use reader activate")
    with target.open() as reader:
        steps.set_field(reader, state is _Switch.ON)
    return {"rf": state}


@_command
def baud(target: _Target, rate: int) -> _Report:
    """Change the baud rate; --baud is the present one. Only a ZLG600A or ZSN603 stores it."""
    from chargecard.readers.registry import check_reader
    from chargecard.readers.zlg.i2c import is_bus

    if target.driver == "pcsc" or is_bus(target.port):
        raise UsageError(f"{target.port} is on no serial line, so it has no baud rate to change")
    check_reader(shared.reader_config(target.port, target.driver, rate, target.option))
    with target.open() as reader:
        steps.set_baud(reader, rate)
    return {"baud": rate}


@_command
def activate(target: _Target, wait_ms: _Wait = 3000) -> _Report:
    """Find a card, and show its UID in wire order."""
    with target.open() as reader:
        card = steps.find_card(reader, wait_ms)
    return {"uid": _hex(card.uid), "kind": card.kind, "atr": _hex(card.atr)}


@_command
def sam(target: _Target, state: _Switch, slot: Annotated[int, typer.Option(min=1)] = 1) -> _Report:
    """Power a SAM on, which resets it, or off."""
    with target.open("sam") as reader:
        if state is _Switch.OFF:
            reader.sam_power_off(slot)
            return {"slot": slot, "power": state}
        return {"slot": slot, "power": state, "atr": _hex(reader.sam_power_on(slot))}


@_command
def apdu(
    target: _Target,
    apdus: Annotated[
        list[str] | None, typer.Argument(metavar="HEX...", help="One APDU each.")
    ] = None,
    file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="APDUs, one a line. For keys and PINs.")
    ] = None,
    sam: Annotated[
        int | None, typer.Option(min=1, metavar="SLOT", help="Address a SAM, not the card.")
    ] = None,
    wait_ms: _Wait = 3000,
    irreversible: Annotated[
        bool, typer.Option("--irreversible", help="Allow APDUs that block, erase or change keys.")
    ] = False,
) -> _Report:
    """Send APDUs to the card or a SAM, following 61xx and 6Cxx."""
    from chargecard.cards.apdu import describe_status, transmit
    from chargecard.diagnose.decode import Frame
    from chargecard.readers.contract import SamNotPowered
    from dcp_protocol.secrets import ApduHistory, answer_secrets

    def exchange(data: bytes, *, harmless: bool = False) -> bytes:
        if sam is None:
            return reader.card_apdu(data, harmless=harmless)
        try:
            return reader.sam_apdu(sam, data, harmless=harmless)
        except SamNotPowered:  # a SAM that has power is not reset: it may hold an open lock
            reader.sam_power_on(sam)
            return reader.sam_apdu(sam, data, harmless=harmless)

    commands, history, answers = steps.read_apdus(apdus or [], file), ApduHistory(), []
    if not irreversible:
        steps.refuse_ruinous(commands)
    with target.open("cpu_card" if sam is None else "sam") as reader:
        if sam is None:
            steps.find_card(reader, wait_ms, "type_a", "type_b")
        for command in commands:
            data, status = transmit(exchange, command)
            secret = answer_secrets(history.answered(sam, bytes(command)), data + bytes(2))
            answers.append(
                {
                    "command": command.name,
                    "data": Frame(data, hidden=set(secret)).hex().replace(" ", ""),
                    "status": f"{status:04X}",
                    "meaning": describe_status(status),
                }
            )
    return {"answers": answers}


@_command
def read(target: _MifareTarget, block: _Block) -> _Report:
    """Read a block of a Mifare Classic card. Of a sector trailer, the keys are hidden."""
    from dcp_protocol.mifare import is_trailer

    with target.open_sector(block) as reader:
        data = _hex(reader.read_block(block))
    keys = "*" * 12
    return {"block": block, "data": keys + data[12:20] + keys if is_trailer(block) else data}


@_command
def write(
    target: _MifareTarget,
    block: _Block,
    data: Annotated[str | None, typer.Argument(help="16 bytes of hex.")] = None,
    data_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds the data. For a trailer's keys.")
    ] = None,
    irreversible: Annotated[
        bool, typer.Option("--irreversible", help="Allow block 0 and sector trailers.")
    ] = False,
) -> _Report:
    """Write a block of a Mifare Classic card."""
    from dcp_protocol.frames import bcc
    from dcp_protocol.guards import check_access_bits
    from dcp_protocol.mifare import is_data_block, is_trailer

    if (data is None) == (data_file is None):
        raise UsageError("give the data either as an argument or with --data-file")
    if is_trailer(block) and data_file is None:
        raise UsageError(
            f"block {block} holds keys, which stay off the command line; use --data-file"
        )
    content = steps.read_bytes(data_file or data or "", 16)
    with steps.as_usage(f"{data_file}: "):
        check_access_bits(block, content)
    if not is_data_block(block) and not irreversible:
        raise UsageError(f"a mistake in block {block} can ruin the card; add --irreversible")
    with target.open_sector(block) as reader:
        # Only a 4-byte UID is followed by a checksum, as the old block shows.
        if block == 0 and bcc(content[:5]) and not bcc(reader.read_block(0)[:5]):
            raise UsageError("byte 4 of block 0 must be the XOR of the four UID bytes; correct it")
        reader.write_block(block, content)
    return {"block": block, "written": True}


@_command
def read_value(target: _MifareTarget, block: _Block) -> _Report:
    """Read a Mifare value block."""
    steps.check_data_block(block)
    with target.open_sector(block) as reader:
        return steps.value_report(reader, block)


@_command
def write_value(
    target: _MifareTarget,
    block: _Block,
    value: Annotated[int, typer.Argument(min=-_INT32, max=_INT32 - 1)],
) -> _Report:
    """Make a block into a Mifare value block. Put -- before a negative value."""
    from dcp_protocol.mifare import encode_value

    steps.check_data_block(block)
    with target.open_sector(block) as reader:
        reader.write_block(block, encode_value(value, block))
    return {"block": block, "value": value}


@_command
def increment(target: _MifareTarget, block: _Block, amount: _Amount) -> _Report:
    """Add to a Mifare value block."""
    steps.check_data_block(block)
    with target.open_sector(block) as reader:
        steps.counter(reader).increment(block, amount)
        return steps.value_report(reader, block, "it was increased, but ")


@_command
def decrement(target: _MifareTarget, block: _Block, amount: _Amount) -> _Report:
    """Subtract from a Mifare value block."""
    steps.check_data_block(block)
    with target.open_sector(block) as reader:
        steps.counter(reader).decrement(block, amount)
        return steps.value_report(reader, block, "it was decreased, but ")
